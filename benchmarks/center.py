"""The center's cost beside bare numpy, and how a run scales with its length and its nodes.

python benchmarks/center.py [--parts lags frames]
"""

import argparse
import time
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.fft
import scipy.signal
from measure import Targets, in_child

from fusion import tomlfile
from fusion.arrays import Array
from fusion.center import Center, Event
from fusion.center.planning.request import Request
from fusion.protocol.messages import LABELS, Block, Command, State, Status
from fusion.protocol.wire import Packet, Wire
from fusion.settings import Fusion
from fusion.signals.models.delay_lines import delay_lines
from fusion.signals.models.frames import Frames
from fusion.threads import one_blas_thread
from netsim.execute import run_scenario
from netsim.scenario import Scenario

RATE, NODES, LAGS, BLOCK = 16_000, 16, 8, 1024
WARM, TIMED = 300, 600  # blocks


class Timed(NamedTuple):
    ours: float  # seconds of the center, from encoded bytes to output
    bare: float  # seconds of numpy alone, for the same blocks
    center: Center


def answer(center: Center, events: list[Event], now: float) -> None:
    for event in events:
        if isinstance(event, Request):
            center.decide(event, event.solve())
        elif isinstance(event, Command):
            center.receive(Status(node=event.node, boot=1, awake=True, version=event.version), now)


def against_numpy(signals: Array | None = None, clock_error: float = 0) -> Timed:
    """`signals` is `(NODES, samples)`, and by default white noise."""
    names = [f"n{c:02}" for c in range(NODES)]
    settings = Fusion(budget=NODES, lags=LAGS, block=BLOCK / RATE, clock_error=clock_error)
    center, wire = Center(settings.resolved(RATE, dict.fromkeys(names, 1))), Wire("default")
    rng = np.random.default_rng(0)
    weights, sums = rng.standard_normal((NODES * LAGS, 1)), np.zeros((NODES * LAGS,) * 2)
    ours, bare = 0.0, 0.0
    for name in names:
        center.receive(Status(node=name, boot=1, awake=True), 0)
    for number in range(1, WARM + TIMED + 1):
        index, now = number * BLOCK, (number + 1) * BLOCK / RATE
        if signals is None:
            samples = rng.standard_normal((NODES, LAGS - 1 + BLOCK)).astype(np.float32)
        else:
            samples = signals[:, index - LAGS + 1 : index + BLOCK].astype(np.float32)
        packets: list[Packet] = [
            wire.encode(Block(name, 1, index, LAGS - 1, row[np.newaxis]))
            for name, row in zip(names, samples, strict=True)
        ]
        if number % 16 == 1:
            packets.append(
                wire.encode(State(state="noise" if number % 32 > 1 else "target", index=index))
            )

        start = time.perf_counter()
        for packet in packets:
            center.receive(wire.decode(*packet), now)
        events = center.poll(now)
        middle = time.perf_counter()
        lines = delay_lines(samples, LAGS)
        sums *= 0.999
        sums += lines @ lines.T
        weights.T @ lines
        if number > WARM:
            ours, bare = ours + middle - start, bare + time.perf_counter() - middle

        answer(center, events, now)
    assert center.filter and not +center.counts
    return Timed(ours, bare, center)


class BareFrames:
    """The transforms, products and decompositions of the frame model, and nothing else."""

    def __init__(self, nodes: int) -> None:
        self.window = scipy.signal.get_window("hann", 2 * BLOCK)
        self.last, self.tail = np.zeros((nodes, BLOCK)), np.zeros(BLOCK)
        self.sums = np.tile(np.eye(nodes, dtype=complex), (2, BLOCK + 1, 1, 1))
        self.weights = np.ones((BLOCK + 1, nodes), complex)

    def take(self, samples: Array, state: int) -> Array:
        x = scipy.fft.rfft(np.hstack([self.last, samples]) * self.window).T.copy()
        self.sums[state] *= 0.999
        self.sums[state] += x[:, :, np.newaxis] * x.conj()[:, np.newaxis]
        frame = scipy.fft.irfft(np.einsum("fi,fi->f", self.weights, x)) * self.window
        output, self.last, self.tail = self.tail + frame[:BLOCK], samples, frame[BLOCK:]
        return output

    def solve(self, bins: int) -> None:
        inverse = np.linalg.inv(np.linalg.cholesky(self.sums[1, :bins]))
        back = inverse.conj().swapaxes(1, 2)
        vectors = np.linalg.eigh(inverse @ self.sums[0, :bins] @ back)[1]
        self.weights[:bins] = (back @ vectors[..., -1:])[..., 0].conj()


def frames_against_numpy(nodes: int, blocks: int) -> tuple[float, float]:
    """CPU seconds of the center and of `BareFrames`, with as many GEVDs, after the first survey."""
    names = [f"n{c:02}" for c in range(nodes)]
    settings = Fusion(budget=nodes, frame=2 * BLOCK / RATE, block=BLOCK / RATE)
    center, wire = Center(settings.resolved(RATE, dict.fromkeys(names, 1))), Wire("default")
    rng, numpy, seconds = np.random.default_rng(0), BareFrames(nodes), np.zeros(2)
    paths, solve, solves, number = rng.standard_normal((nodes, 1)), Frames.solve, [], 0
    for name in names:
        center.receive(Status(node=name, boot=1, awake=True), 0)
    with (
        one_blas_thread(),
        mock.patch.object(Frames, "solve", lambda *a: solves.append(len(a[2])) or solve(*a)),
    ):
        while blocks:
            index, now, state = number * BLOCK, (number + 1) * BLOCK / RATE, number // 40 % 2
            samples = rng.standard_normal((nodes, BLOCK), np.float32)
            if not state:
                samples += paths * rng.standard_normal(BLOCK)
            rows = zip(names, samples[:, np.newaxis], strict=True)
            packets = [wire.encode(Block(name, 1, index, 0, row)) for name, row in rows]
            if number % 40 == 0:
                packets.append(wire.encode(State(state=LABELS[state], index=index)))
            solves.clear()

            start = time.process_time()
            for packet in packets:
                center.receive(wire.decode(*packet), now)
            events = center.poll(now)
            middle = time.process_time()
            numpy.take(samples, state)
            for bins in solves:
                numpy.solve(bins)
            if center.filter and not center.calibrating:
                seconds += middle - start, time.process_time() - middle
                blocks -= 1
            answer(center, events, now)
            number += 1
    assert not +center.counts
    return seconds[0], seconds[1]


def simulate(sensors: int, duration: float) -> float:
    tables = {
        "duration": duration,
        "field": {"sensors": sensors},
        "fusion": {"budget": 6, "lags": 3},
    }
    return run_scenario(tomlfile.check(Scenario, tables, "benchmark"))["regret_db"]


def lags(targets: Targets) -> None:
    with one_blas_thread():
        ours, bare, _ = against_numpy()
    print(f"the center takes {ours / (TIMED * BLOCK / RATE):.2%} of real time")
    targets.at_most("center / bare numpy", ours / bare, 2)
    short, long = (in_child(simulate, 25, seconds, warm=(25, 60)) for seconds in (1200, 12_000))
    targets.at_most("ten times as long, time", long.seconds / short.seconds, 12)
    targets.at_most("ten times as long, memory", long.megabytes / short.megabytes, 1.2)
    many = in_child(simulate, 256, 300, warm=(25, 60))
    print(f"256 nodes for 300 s: {many.seconds:.0f} s, {many.megabytes:.0f} MB")
    print(f"its regret against the best set known: {many.result:.1f} dB")


def frames(targets: Targets) -> None:
    for nodes in (4, 12):
        ours, bare = frames_against_numpy(nodes, TIMED)
        print(f"frames of {nodes} nodes take {ours / (TIMED * BLOCK / RATE):.2%} of real time")
        targets.at_most(f"center / bare scipy, {nodes} nodes", ours / bare, 1.5)
    short, long = (in_child(frames_against_numpy, 4, blocks) for blocks in (TIMED, 10 * TIMED))
    targets.at_most("frames ten times as long, memory", long.megabytes / short.megabytes, 1.2)


def main() -> None:
    parts = {"lags": lags, "frames": frames}
    parser = argparse.ArgumentParser()
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    with Targets() as targets:
        for part in parser.parse_args().parts:
            parts[part](targets)


if __name__ == "__main__":
    main()
