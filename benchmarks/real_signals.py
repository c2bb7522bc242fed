"""The center with default settings on real EEG, on real EMG, and on noise with no target.

python benchmarks/real_signals.py DATA_FOLDER [--parts eeg emg noise] [--other-cases]

The folder holds eegmmidb/S00{1,2,3}R{03,06,07,10,11,14}.edf and emg/PERSON/{1..7}.txt.
The EEG and EMG scenarios say where to get them.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, product
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.linalg
import scipy.signal
from measure import Targets

from fusion import tomlfile
from fusion.arrays import Array
from fusion.center.verdict import Verdict
from fusion.detection.change.detector import Calibrated
from fusion.recordings.playlist import Playlist
from fusion.recordings.recording import NOISE, TARGET
from fusion.recordings.source import Source
from fusion.signals.models.delay_lines import delay_lines
from fusion.signals.models.interface import Filtered
from netsim.execute import execute
from netsim.scenario import Scenario
from netsim.score.baselines import Baseline, Baselines
from netsim.simulation import Simulation

WORKERS, RANDOM_SETS = 2, 5
EEG_CASES = (1, 2, 3), ((6, 10, 14), (3, 7, 11)), (("T2", "T1"), ("T0", "T1"))
OTHER_EEG_CASES = (1, 2, 3), ((14, 6, 10), (11, 3, 7)), (("T1", "T2"), ("T0", "T2"))
LAST_RUN, WINDOW = 250, 0.5  # seconds
FLAT = 30  # dB under the median; the EEG files end in zeros, whose dB mean nothing
GESTURES = 1, 2, 3, 4, 5, 6, 7
ORDERS = GESTURES, *(tuple(map(int, each)) for each in ("7531642", "2461357", "6374152", "4162735"))
EMG_RATE, SETTLING = 200, 20  # Hz, and the seconds of each gesture that are not scored
NOISE_CASES = (1, 2, 3), (0.5, 0.9, 0.98), ((6, 3), (4, 1))  # seed, pole, (budget, lags)
Figures = dict[str, float]


class Tap:
    """Keeps a filter's output."""

    def __init__(self) -> None:
        self._outputs: list[Filtered] = []

    def add(self, output: Filtered) -> None:
        self._outputs.append(output)

    def figures(self) -> Figures:
        return {}

    def signal(self, length: int) -> Array:
        """`(length,)`, NaN where there was no output."""
        y = np.full(length, np.nan)
        for output in self._outputs:
            y[output.index :][: output.y.shape[1]] = output.y[0]
        return y


class TappedBaselines(Baselines):
    """A scenario's baselines, with more random sets, and with a tap in place of each score."""

    def follow(self, chosen: tuple[str, ...], calibrated: Calibrated) -> None:
        seen, started = self._seen, bool(self.all)
        super().follow(chosen, calibrated)
        if started or not (seen and self.all):
            return
        draws = np.random.default_rng(self._seed)
        for number in range(1, RANDOM_SETS):
            nodes = draws.choice(seen.layout.nodes, int(self._tuning.budget), replace=False)
            part = seen.layout.only(nodes.tolist())
            self.all[f"random_set {number}"] = Baseline(self._tuning, part, seen.only(part), None)
            self.all[f"random_set {number}"].tune(calibrated)
        for baseline in self.all.values():
            baseline.score = Tap()  # type: ignore[assignment]


def play(**tables: Any) -> tuple[Simulation, Array, float]:
    """The finished run, its output and its mean streams."""
    run, tap = Simulation(tomlfile.check(Scenario, tables, "benchmark")), Tap()
    run.listeners.append(tap.add)
    with patch("netsim.score.scores.Baselines", TappedBaselines):
        summary = execute(run)
    return run, tap.signal(run.signals.length), summary["mean_streams"]


def verdict(run: Simulation) -> Verdict:
    return run.center.verdict(run.time)


def window_db(y: Array, states: Array, window: int) -> float:
    """The mean dB of the windows that lie in the target state, less that in the noise state."""
    y, states = (each[: len(y) // window * window].reshape(-1, window) for each in (y, states))
    levels = 10 * np.log10(np.mean(y**2, axis=1) + np.finfo(float).tiny)
    live = levels > np.nanmedian(levels) - FLAT
    target, noise = (levels[live & (states == s).all(axis=1)].mean() for s in (TARGET, NOISE))
    return float(target - noise)


def eeg_case(
    folder: Path,
    subject: int,
    runs: tuple[int, ...],
    labels: tuple[str, str],
    clock_error: float = 0,
    baselines: bool = True,
) -> Figures:
    files = [str(folder / f"S{subject:03}R{number:02}.edf") for number in runs]
    recording = {"files": files, "target": labels[0], "noise": labels[1], "band": [8, 30]}
    fusion = {"budget": 6, "lags": 3, "clock_error": clock_error}
    run, y, streams = play(seed=subject, recording=recording, fusion=fusion, baselines=baselines)
    chunks = list(Playlist(tomlfile.check(Source, recording, "benchmark")).chunks())
    x, states = np.hstack([c.samples for c in chunks]), np.hstack([c.states for c in chunks])
    last, window = round(LAST_RUN * run.tuning.rate), round(WINDOW * run.tuning.rate)

    def score(signal: Array) -> float:
        return window_db(signal[last:], states[last:], window)

    if not run.scores.baselines:
        return {"dB": score(y)}
    taps: dict[str, Any] = {name: each.score for name, each in run.scores.baselines.all.items()}
    others = {name: score(tap.signal(len(y))) for name, tap in taps.items()}
    # The electrode that scores best before the last run, with no filter but the band-pass.
    single = max(x, key=lambda row: window_db(row[:last], states[:last], window))
    expected = verdict(run).expected_db or 0.0
    return {
        "dB": score(y),
        "expected": expected,
        "error": abs(expected - score(y)),
        "no target": verdict(run).kind == "no target",
        "unknown": verdict(run).kind == "unknown",
        "streams": streams,
        "random sets": float(np.mean([db for name, db in others.items() if "random" in name])),
        "all electrodes": others["all_awake"],
        "best single": score(single),
    }


def pairs_db(table: Array, lags: int) -> list[float]:
    """For each pair: a filter from the start of a gesture's table, scored on the rest of it."""
    lines = delay_lines((table[:, :-1] - table[:, :-1].mean(axis=0)).T, lags)
    active, early = table[lags - 1 :, -1] > 0, np.arange(lags - 1, len(table)) < SETTLING * EMG_RATE
    parts = [lines[:, time & state] for time in (early, ~early) for state in (active, ~active)]
    matrices, scores = [part @ part.T / part.shape[1] for part in parts], []
    for pair in combinations(range(table.shape[1] - 1), 2):
        rows = [channel * lags + lag for channel in pair for lag in range(lags)]
        r1, r2, later_r1, later_r2 = (r[np.ix_(rows, rows)] for r in matrices)
        w = scipy.linalg.eigh(r1, r2)[1][:, -1]
        scores.append(10 * np.log10((w @ later_r1 @ w) / (w @ later_r2 @ w)))
    return scores


def emg_case(person: Path, gestures: tuple[int, ...]) -> Figures:
    files = [str(person / f"{gesture}.txt") for gesture in gestures]
    recording = {"files": files, "rate": EMG_RATE, "label_column": "9"}
    labels = {"target": [str(gesture) for gesture in gestures], "noise": "0"}
    run, y, streams = play(baselines=False, recording=recording | labels, fusion={"budget": 2})
    tables, gains, best = [np.loadtxt(file, delimiter=",") for file in files], [], []
    ends = np.cumsum([len(table) for table in tables])
    assert ends[-1] == len(y)
    for table, own in zip(tables, np.split(y, ends[:-1]), strict=True):
        power, active = own[SETTLING * EMG_RATE :] ** 2, table[SETTLING * EMG_RATE :, -1] > 0
        reached = 10 * np.log10(np.nanmean(power[active]) / np.nanmean(power[~active]))
        pairs = pairs_db(table, run.tuning.lags)
        gains.append(reached - np.mean(pairs))
        best.append(max(pairs) - np.mean(pairs))
    return {"dB": np.mean(gains), "streams": streams, "best pair in hindsight": np.mean(best)}


def noise_case(seed: int, pole: float, size: tuple[int, int]) -> Figures:
    """200 s of 16 mixed channels of first-order noise, whose label changes every 4 s."""
    draws, rate, length = np.random.default_rng(seed), 200, 40_000
    sources = scipy.signal.lfilter([1], [1, -pole], draws.standard_normal((16, length)))
    x = (np.eye(16) + 0.3 * draws.standard_normal((16, 16))) @ sources
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "noise.npz")
        np.savez(path, data=x, rate=rate, labels=np.arange(length) // (4 * rate) % 2 + 1)
        recording = {"files": [str(path)], "target": "1", "noise": "2"}
        fusion = {"budget": size[0], "lags": size[1]}
        run, _, streams = play(baselines=False, recording=recording, fusion=fusion)
    expected = [s.expected_db for s in run.history.selections if s.expected_db is not None]
    expected = expected or [np.nan]  # which misses every target
    return {
        "expected": float(np.mean(expected)),
        "highest": max(expected),
        "ends as chance": verdict(run).kind != "target found",
        "streams": streams,
    }


def measure(work: Callable[..., Figures], cases: Iterable[tuple]) -> dict[str, Array]:
    """Prints each case and the means. Returns each figure over the cases."""

    def show(name: str, figures: Figures) -> None:
        print(f"       {name}:", ", ".join(f"{k} {v:.2f}" for k, v in figures.items()), flush=True)

    cases, rows = list(cases), []
    with ProcessPoolExecutor(WORKERS, mp_context=get_context("spawn")) as pool:
        for case, row in zip(cases, pool.map(work, *zip(*cases, strict=True)), strict=True):
            parts = (part for part in case if not isinstance(part, dict))
            show(" ".join(str(getattr(part, "name", part)) for part in parts), row)
            rows.append(row)
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    show("mean", {key: column.mean() for key, column in columns.items()})
    return columns


def eeg(targets: Targets, data: Path, other: bool) -> None:
    found = measure(
        eeg_case, product([data / "eegmmidb"], *OTHER_EEG_CASES if other else EEG_CASES)
    )
    targets.at_least("EEG, dB in the last run", found["dB"].mean(), 2.4)
    targets.at_most("EEG, streams", found["streams"].mean(), 25)
    targets.at_most("EEG, dB between the last expected_db and that", found["error"].mean(), 1.5)


def emg(targets: Targets, data: Path, other: bool) -> None:
    found = measure(emg_case, product(people(data), ORDERS))
    targets.at_least("EMG, dB over a random pair", found["dB"].mean(), 1.7)
    targets.at_most("EMG, streams", found["streams"].mean(), 2.8)


def noise(targets: Targets, data: Path, other: bool) -> None:
    found = measure(noise_case, [(seed + 100 * other, *r) for seed, *r in product(*NOISE_CASES)])
    targets.at_most("noise, mean expected_db", found["expected"].mean(), 1)
    targets.at_most("noise, highest expected_db", found["highest"].max(), 2.5)
    targets.at_least("noise, share of runs that end as chance", found["ends as chance"].mean(), 1)


def people(data: Path) -> list[Path]:
    return sorted(path.parent for path in data.glob("emg/*/1.txt"))


def main() -> None:
    parts = {"eeg": eeg, "emg": emg, "noise": noise}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--other-cases",
        action="store_true",
        help="other orders of runs, other pairs of EEG labels, other noise seeds",
    )
    given = parser.parse_args()
    if "eeg" in given.parts and not (given.data / "eegmmidb").is_dir():
        parser.error(f"{given.data} has no folder eegmmidb: add it, or leave eeg out of --parts")
    if "emg" in given.parts and not people(given.data):
        parser.error(f"{given.data} has no emg/PERSON/1.txt: add it, or leave emg out of --parts")
    with Targets() as targets:
        for name in given.parts:
            parts[name](targets, given.data, given.other_cases)


if __name__ == "__main__":
    main()
