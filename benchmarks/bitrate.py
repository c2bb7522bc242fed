"""What a narrow link costs, and what a kbit/s buys.

python benchmarks/bitrate.py [DATA_FOLDER] [--parts links field rooms] [--first SEED]

links: fields of 16 nodes with M = 6, L = 3 and 2% loss, for 600 s, on links that carry 1.5 to 2.2
    times what the chosen nodes send. The last third is held against a link without a limit.
field: the paper's field at 1 kHz (C = 25, L = 3) for 120 s with `bitrate = 55000`, against each
    seed's best `budget` and `bits` within that traffic. Those get the same blocks and survey, and
    spend nothing on later surveys.
rooms: those of sound.py, which needs the data folder. Opus codes each microphone on its own, and
    the center takes the best four from the decoded recording.
"""

import argparse
import io
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sound
import soundfile
from measure import Targets

import netsim
from fusion import tomlfile
from fusion.arrays import Array
from fusion.center import Center
from fusion.protocol import blocks
from fusion.protocol.sizes import header_bits
from fusion.protocol.wire import Wire, publish_size
from fusion.threads import one_blas_thread
from netsim.scenario import Scenario
from netsim.simulation import Simulation
from netsim.transport import Transport
from netsim.world.signals import open_signals

SEEDS, ROOMS = 10, 6
WIDTHS = (1.5, 1.7, 1.9, 2.2)
FIELD_BITRATE, ROOM_BITRATES = 55_000, (200_000, 130_000)
Figures = dict[str, float]


class Run(Simulation):
    """Keeps the highest mean traffic since the set-up, and the true SNR of each output."""

    def __init__(self, **tables: Any) -> None:
        super().__init__(tomlfile.check(Scenario, {"baselines": False} | tables, "benchmark"))
        self.means: list[tuple[float, float, float]] = []  # time, set-up seconds, and kbit/s
        self.output_samples = np.full(self.signals.length, np.nan)
        with one_blas_thread():
            self.play(Transport())
        self.figures = self.summary()

    def passed(self, time: float) -> None:
        super().passed(time)
        if self.history.selections:
            costs = self.history.costs(time, False)
            self.means.append((time, costs["setup_seconds"] or 0, costs["running_kbit_per_s"] or 0))

    def output(self, output: Any, time: float) -> None:
        super().output(output, time)
        self.output_samples[output.index :][: output.y.shape[1]] = output.y[0]

    @property
    def highest(self) -> float:
        """Of the mean traffic from the end of the set-up to any time 10 s or more after it."""
        begins = self.figures["setup_seconds"] + 10
        means = [mean for at, _, mean in self.means if at >= begins]
        return 1000 * max([*means, self.figures["running_kbit_per_s"]]) / self.tuning.bitrate

    def last_third(self) -> float:
        """The true SNR in dB. Missing output counts as 0 dB."""
        times, means = self.scores.score.snr.means(self.time)
        late = np.nan_to_num(means[times >= 2 / 3 * self.time])
        return float(late.mean())


def mapped(work: Callable[[int], Figures], seeds: Iterable[int]) -> dict[str, Array]:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(work, seeds))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def link_case(seed: int) -> Figures:
    tables = {"seed": seed, "duration": 600, "field": {"sensors": 16}}
    fusion, link = {"budget": 6, "lags": 3}, {"loss": 0.02}
    free = Run(**tables, fusion=fusion, link=link)
    stream = 8 * free.figures["bytes_by_kind"]["data"] / free.figures["messages"]["data"]
    figures = {"free": free.last_third()}
    for width in WIDTHS:
        narrow = link | {"capacity": (capacity := 6 * width * stream / free.tuning.block)}
        run = Run(**tables, fusion=fusion, link=narrow)
        by_hand = Run(**tables, fusion=fusion | {"peak": int(0.85 * 6 * width)}, link=narrow)
        sizes, found = run.figures["bytes_by_kind"], run.figures["link"]
        figures |= {
            f"lost {width}": figures["free"] - run.last_third(),
            f"by hand {width}": figures["free"] - by_hand.last_third(),
            f"control {width}": (sizes["command"] + sizes["status"]) / run.figures["bytes"],
            f"found {width}": 1000 * found["kbit_per_s"] / capacity if found else np.nan,
        }
    return figures


def links(targets: Targets, first: int) -> None:
    found = mapped(link_case, range(first, first + SEEDS))
    lost, by_hand, control, capacity = (
        np.array([found[f"{name} {width}"] for width in WIDTHS])
        for name in ("lost", "by hand", "control", "found")
    )
    targets.at_most("links, mean dB under a free link", lost.mean(), 1.5)
    targets.at_most("links, most dB under a free link", lost.max(), 4)
    targets.at_most("links, highest share of commands and statuses", control.max(), 0.15)
    print(f"       a free link gives {found['free'].mean():.1f} dB")
    print(f"       lost at {WIDTHS}: {lost.mean(axis=1).round(2)}; control {control.mean():.3f}")
    print(f"       with peak set by hand: {by_hand.mean():.2f} dB, at most {by_hand.max():.2f}")
    print(f"       capacity found over the true one: {capacity.min():.2f} to {capacity.max():.2f}")


def field_case(seed: int) -> Figures:
    tables = {"seed": seed, "duration": 120, "field": {"sensors": 25, "rate": 1000}}
    run = Run(**tables, fusion={"lags": 3, "bitrate": FIELD_BITRATE})
    figures = {"snr": run.figures["snr_db"], "highest": run.highest}
    figures |= {"expected": run.figures["expected_db"], "nodes": len(run.figures["sensors"])}
    figures |= {"traffic": run.figures["running_kbit_per_s"], "decoding": decoding(run.scenario)}
    room = FIELD_BITRATE - 8 * run.figures["bytes_by_kind"]["state"] / run.time
    same = {"block": run.tuning.block, "survey": run.tuning.survey, "overhead": 0}
    for name, keys in (("same blocks", same), ("default blocks", {"overhead": 0})):
        snrs = []
        for budget in range(1, 9):
            fusion = {"lags": 3, "budget": budget} | keys
            plan = Simulation(tomlfile.check(Scenario, tables | {"fusion": fusion}, "benchmark"))
            fitting = [b for b in (*range(1, 25), 32) if budget * stream_rate(plan, b) <= room]
            for bits in reversed(fitting):  # commands and statuses may take it over the bitrate
                other = Run(**tables, fusion=fusion, node={"bits": bits}).figures
                if other["running_kbit_per_s"] <= FIELD_BITRATE / 1000:
                    snrs.append(other["snr_db"])
                    break
        figures[name] = max(snrs)
    return figures


def stream_rate(plan: Simulation, bits: int) -> float:
    payload = blocks.size(1, plan.tuning.block_samples + plan.tuning.history, bits)
    packet = publish_size(plan.wire.node_topic("n00", "data"), payload) + plan.wire.header
    return 8 * packet / plan.tuning.block


def decoding(scenario: Scenario) -> float:
    """The time that compact codes take to decode, over the center's other time but selections."""
    seconds = Counter[str]()
    timed = [(blocks, "_expand"), (Wire, "decode"), (Center, "receive"), (Center, "poll")]
    originals = [getattr(*each) for each in timed]

    def wrapped(key: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.perf_counter(), original(*arguments)
            seconds[key] += time.perf_counter() - start
            return result

        return call

    for (owner, name), original in zip(timed, originals, strict=True):
        setattr(owner, name, wrapped("codes" if owner is blocks else "all", original))
    try:
        Run(**scenario.model_dump(exclude_unset=True))
    finally:
        for each, original in zip(timed, originals, strict=True):
            setattr(*each, original)
    return seconds["codes"] / (seconds["all"] - seconds["codes"])


def field(targets: Targets, first: int) -> None:
    found = mapped(field_case, range(first, first + SEEDS))
    gain = found["snr"] - found["same blocks"]
    targets.at_least("field, mean dB over the best budget and bits", gain.mean(), 0.5)
    targets.at_most("field, highest mean traffic from 10 s on", found["highest"].max(), 1.02)
    targets.at_most("field, decoding over the center's time", found["decoding"].mean(), 0.2)
    print(f"       the gain is {gain.min():.2f} to {gain.max():.2f} dB")
    for name in ("snr", "expected", "same blocks", "default blocks", "nodes", "traffic"):
        print(f"       {name}: {found[name].mean():.2f}")


def opus(samples: Array, bitrate: float) -> tuple[Array, float]:
    """One channel after coding and decoding, and its bit/s. libsndfile takes 6 to 256 kbit/s."""
    file, level = io.BytesIO(), (256_000 - bitrate) / 250_000
    soundfile.write(file, samples, sound.RATE, "OPUS", format="OGG", compression_level=level)
    size, _ = file.tell(), file.seek(0)
    return soundfile.read(file)[0][: len(samples)], 8 * size * sound.RATE / len(samples)


def room_case(rooms: sound.Rooms, seed: int) -> Figures:
    tables = rooms.tables(seed)
    signals = open_signals(tomlfile.check(Scenario, tables, "benchmark"))
    chunks, dry = list(signals.chunks()), np.concatenate(list(signals.clean()))
    mixture = np.hstack([chunk.samples for chunk in chunks])
    figures = {"best microphone STOI": max(sound.intelligibility(dry, row) for row in mixture)}
    cases: dict[str, dict[str, Any]] = {"floats": {}, "4 bits": {"node": {"bits": 4}}}
    cases |= {str(rate): {"fusion": {"bitrate": rate, "frame": 0.128}} for rate in ROOM_BITRATES}
    for name, changes in cases.items():
        run = Run(**tables | changes)
        figures[f"{name} STOI"] = sound.intelligibility(dry, run.output_samples)
        figures[f"{name} SI-SDR"] = run.figures["si_sdr_db"]
        figures[f"{name} kbit/s"] = run.figures["running_kbit_per_s"]
        figures[f"{name} nodes"] = len(run.figures["sensors"])
        if not (bitrate := run.tuning.bitrate):
            continue
        figures[f"{name} highest"], headers = run.highest, header_bits(0) / run.tuning.block
        figures[f"{name} decoding"] = decoding(run.scenario)
        each = 1000 * run.figures["running_kbit_per_s"] / 4 - headers
        coded = [opus(row * 0.5 / np.abs(mixture).max(), each) for row in mixture]
        with tempfile.TemporaryDirectory() as folder:
            states = np.concatenate([chunk.states for chunk in chunks])
            recording = sound.record(Path(folder), np.array([row for row, _ in coded]), states)
            result = netsim.simulate(tables | {"room": None, "recording": recording})
        figures[f"Opus {bitrate:g} STOI"] = sound.intelligibility(dry, result.y[:, 0])
        figures[f"Opus {bitrate:g} kbit/s"] = 4e-3 * (
            np.mean([rate for _, rate in coded]) + headers
        )
    return figures


def in_rooms(targets: Targets, rooms: sound.Rooms) -> None:
    found = mapped(partial(room_case, rooms), range(1, ROOMS + 1))
    for bitrate in ROOM_BITRATES:
        stoi, si_sdr = (found[f"{bitrate} {n}"] - found[f"4 bits {n}"] for n in ("STOI", "SI-SDR"))
        name = f"rooms at {bitrate // 1000} kbit/s"
        targets.at_least(f"{name}, STOI over four microphones at 4 bits", stoi.mean(), 0)
        targets.at_least(f"{name}, dB of SI-SDR over theirs", si_sdr.mean(), -1)
        targets.at_most(
            f"{name}, highest mean traffic from 10 s on", found[f"{bitrate} highest"].max(), 1.02
        )
        targets.at_most(f"{name}, decoding", found[f"{bitrate} decoding"].mean(), 0.2)
        print(f"       in the worst room, {stoi.min():+.3f} and {si_sdr.min():+.1f} dB")
    for name, values in found.items():
        print(f"       {name}: {values.mean():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA_FOLDER")
    parser.add_argument("--parts", nargs="+", choices=("links", "field", "rooms"))
    parser.add_argument("--first", type=int, default=501, metavar="SEED", help="of the fields")
    given = parser.parse_args()
    parts = given.parts or ["links", "field", *["rooms"] * bool(given.data)]
    sounds = (given.data or Path()) / "sound"
    voice, noises = sorted(sounds.glob("*arctic*.wav")), [sounds / name for name in sound.NOISES]
    if "rooms" in parts and not (voice and all(noise.is_file() for noise in noises)):
        parser.error(f"{sounds} should hold *arctic*.wav, {' and '.join(sound.NOISES)}")
    with Targets() as targets:
        if "links" in parts:
            links(targets, given.first)
        if "field" in parts:
            field(targets, given.first)
        if "rooms" in parts:
            in_rooms(targets, sound.Rooms(voice, noises, [6, 5, 2.8], 0.3, 0, None))


if __name__ == "__main__":
    main()
