"""What lining the nodes' clocks up wins and costs: on the field, on real EEG, and in time.

python benchmarks/clocks.py [DATA_FOLDER] [--parts simulated recorded eeg time] [--seeds N]

Only eeg needs the folder, which is that of real_signals.py.
"""

import argparse
import tempfile
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import center
import numpy as np
import scipy.signal
from measure import Targets
from real_signals import EEG_CASES, Figures, eeg_case, measure

from fusion import tomlfile
from fusion.recordings.recording import STATES
from fusion.threads import one_blas_thread
from netsim.execute import run_scenario
from netsim.scenario import Scenario
from netsim.world.buffer import SignalBuffer
from netsim.world.clock import Clock
from netsim.world.signals import open_signals

FIELD = {"duration": 240, "field": {"sensors": 16, "rate": 200}}
FUSION = {"budget": 6, "lags": 3}
OFFSET, CLOCK_ERROR = 0.03, 0.1  # seconds; the second is the default for live feeds
CLOCKS: dict[str, tuple[dict[str, float], float]] = {  # [node], and the most dB lost when aligned
    "exact": ({}, 0.2),
    "offsets": ({"clock_offset": OFFSET}, 1.5),
    "drift": ({"clock_offset": OFFSET, "clock_drift": 50}, 3),
}
PIECE = 100  # samples that are recorded with one lateness


def snr_db(clock_error: float | None, **tables: Any) -> float:
    """With a `clock_error` of None, the scenario's default."""
    fusion = FUSION if clock_error is None else FUSION | {"clock_error": clock_error}
    tables |= {"fusion": fusion, "baselines": False}
    return run_scenario(tomlfile.check(Scenario, tables, "benchmark"))["snr_db"]


def simulated_case(seed: int) -> Figures:
    """The SNR on the true covariances."""
    figures = {}
    for name, (node, _) in CLOCKS.items():
        figures[name] = snr_db(0, seed=seed, node=node, **FIELD)
        on = None if node else CLOCK_ERROR
        figures[f"{name} aligned"] = snr_db(on, seed=seed, node=node, **FIELD)
    return figures


def record(path: Path, seed: int, node: dict[str, float]) -> None:
    """The field as nodes with these clocks sample it."""
    tables = {"seed": seed, "node": node, "fusion": FUSION, **FIELD}
    scenario = tomlfile.check(Scenario, tables, "benchmark")
    signals = open_signals(scenario)
    buffer, rate, length = SignalBuffer(signals), signals.rate, signals.length
    data = np.empty((len(signals.channels), length))
    for row, name in enumerate(signals.channels):
        clock = Clock(scenario.node, seed, name)
        for start in range(0, length, PIECE):
            stop = min(start + PIECE, length)
            late = clock.lateness((start + stop) / 2 / rate) * rate
            data[row, start:stop] = buffer.read_late(slice(row, row + 1), start, stop, late)[0]
    labels = np.concatenate([chunk.states for chunk in buffer.pieces(0, length)])
    np.savez(path, data=data, rate=rate, labels=np.take(STATES, labels).astype(str))


def recorded_case(seed: int) -> Figures:
    """A recording has no truth: its figure is the output's power in one state over the other."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (node, _) in CLOCKS.items():
            record(path := Path(folder, f"{name}.npz"), seed, node)
            recording = {"files": [str(path)], "target": "target", "noise": "noise"}
            figures[name] = snr_db(0, seed=seed, recording=recording)
            figures[f"{name} aligned"] = snr_db(CLOCK_ERROR, seed=seed, recording=recording)
    return figures


def on_the_field(targets: Targets, part: str, case: Callable[[int], Figures], seeds: int) -> None:
    found = measure(case, product(range(1, seeds + 1)))
    for name, (_, limit) in CLOCKS.items():
        lost, without = (found["exact"] - found[key] for key in (f"{name} aligned", name))
        targets.at_most(f"{part}, {name}, mean dB lost against exact clocks", lost.mean(), limit)
        print(f"       worst seed {lost.max():.2f} dB; without alignment {without.mean():.2f} dB")


def eeg_pair(*case: Any) -> Figures:
    errors = {"exact": 0, "aligned": CLOCK_ERROR}
    return {name: eeg_case(*case, error, baselines=False)["dB"] for name, error in errors.items()}


def eeg(targets: Targets, data: Path) -> None:
    found = measure(eeg_pair, product([data / "eegmmidb"], *EEG_CASES))
    lost = found["exact"] - found["aligned"]
    targets.at_most("EEG, mean dB lost by turning it on", lost.mean(), 0.2)
    print(f"       worst case {lost.max():.2f} dB")


def time_added(targets: Targets) -> None:
    """On nodes that share an interferer, with clocks that are off."""
    draws, length = np.random.default_rng(0), (center.WARM + center.TIMED + 1) * center.BLOCK
    offsets = draws.uniform(-OFFSET, OFFSET, center.NODES)
    interferer = scipy.signal.lfilter(*scipy.signal.butter(4, 0.7), draws.standard_normal(length))
    spectrum, hertz = np.fft.rfft(interferer), np.fft.rfftfreq(length, 1 / center.RATE)
    heard = [np.fft.irfft(spectrum * np.exp(-2j * np.pi * hertz * late)) for late in offsets]
    signals = 20 * np.array(heard) + draws.standard_normal((center.NODES, length))
    with one_blas_thread():
        off, on = (center.against_numpy(signals, error) for error in (0, CLOCK_ERROR))
    # Each is taken against numpy in its own run, so that the machine's changes of speed cancel.
    added = (on.ours / on.bare) / (off.ours / off.bare) - 1
    targets.at_most("time added, as a share of the center's", added, 0.5)
    found = on.center.clocks(length / center.RATE)
    targets.at_least("nodes measured in that run", len(found), center.NODES)
    errors = [each.offset - offsets[int(name[1:])] for name, each in found.items()] or [np.nan]
    targets.at_most("spread of their errors, in samples", np.ptp(errors) * center.RATE, 0.25)


def main() -> None:
    parts: dict[str, Callable[[Targets], None]] = {
        "simulated": lambda t: on_the_field(t, "simulated", simulated_case, given.seeds),
        "recorded": lambda t: on_the_field(t, "recorded", recorded_case, given.seeds),
        "eeg": lambda t: eeg(t, given.data),
        "time": time_added,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA_FOLDER")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=10, metavar="N", help="of the field")
    given = parser.parse_args()
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    if "eeg" in given.parts and not (given.data and (given.data / "eegmmidb").is_dir()):
        parser.error("give a DATA_FOLDER that holds eegmmidb, or leave eeg out of --parts")
    with Targets() as targets:
        for name in given.parts:
            parts[name](targets)


if __name__ == "__main__":
    main()
