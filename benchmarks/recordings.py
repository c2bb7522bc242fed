"""`fusion select`: how it scales with a file's length, and beside pyRiemann on real EEG.

pip install pyriemann
python benchmarks/recordings.py [FOLDER WITH S001R06.edf, S001R10.edf AND S001R14.edf]
"""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import edfio
import numpy as np
import soundfile
from measure import Targets, in_child

import fusion
from fusion.arrays import Array
from fusion.cli import app
from fusion.gevd import achieved, max_snr_filters
from fusion.recordings.playlist import Playlist
from fusion.recordings.recording import NOISE, TARGET
from fusion.recordings.source import Source
from fusion.signals.models.delay_lines import delay_lines
from fusion.threads import one_blas_thread

RATE, CHANNELS, SHORT = 250, 16, 100_000
BUDGET, LAGS = 6, 3
Trials = list[tuple[Array, int]]  # (channels, samples) and the state


def write(path: Path, count: int) -> None:
    samples = np.random.default_rng(0).standard_normal((count, CHANNELS)) / 8
    if path.suffix == ".csv":
        header = ",".join(f"s{c}" for c in range(CHANNELS))
        np.savetxt(path, samples, "%.5f", ",", header=header, comments="")
    elif path.suffix == ".edf":
        edfio.Edf([edfio.EdfSignal(x, RATE, label=f"s{c}") for c, x in enumerate(samples.T)]).write(
            path
        )
    elif path.suffix == ".wav":
        soundfile.write(path, samples, RATE)
    else:
        np.save(path, samples)


def select(path: Path, count: int) -> None:
    half = count / RATE / 2
    options = f"--budget 2 --lags 2 --rate {RATE} --target ..{half} --noise {half}.."
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        app(["select", str(path), *options.split()], standalone_mode=False)


def scaling(targets: Targets) -> None:
    for suffix in (".csv", ".edf", ".wav", ".npy"):
        with tempfile.TemporaryDirectory() as folder:
            files = [(Path(folder, f"{n}{suffix}"), n) for n in (2000, SHORT, 10 * SHORT)]
            for file in files:
                write(*file)
            short, long = (in_child(select, *file, warm=files[0]) for file in files[1:])
        targets.at_most(f"{suffix} ten times as long, time", long.seconds / short.seconds, 12)
        targets.at_most(
            f"{suffix} ten times as long, memory", long.megabytes / short.megabytes, 1.5
        )


def start_up(targets: Targets) -> None:
    for name in ("fusion", "netsim"):
        start = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name(name), "--help"], capture_output=True, check=True
        )
        targets.at_most(f"{name} --help, seconds", time.perf_counter() - start, 0.5)


def trials_of(path: Path) -> Trials:
    source = Source(files=[str(path)], target=["T2"], noise=["T1"], band=[8, 30])
    chunks = list(Playlist(source).chunks())
    samples, states = np.hstack([c.samples for c in chunks]), np.hstack([c.states for c in chunks])
    edges = np.flatnonzero(np.diff(states)) + 1
    pieces = zip(np.split(samples, edges, axis=1), states[[0, *edges]], strict=True)
    return [(piece, state) for piece, state in pieces if state]


def covariances(trials: Trials, channels: list[int]) -> list[Array]:
    lines = (
        np.hstack([delay_lines(x[channels], LAGS) for x, state in trials if state == wanted])
        for wanted in (TARGET, NOISE)
    )
    return [x @ x.T / x.shape[1] for x in lines]


def ours(trials: Trials) -> list[int]:
    return fusion.select(*covariances(trials, list(range(64))), BUDGET, lags=LAGS).sensors


def riemann(trials: Trials) -> list[int]:
    from pyriemann.channelselection import ElectrodeSelection

    matrices, labels = np.array([np.cov(x) for x, _ in trials]), np.array([s for _, s in trials])
    return sorted(ElectrodeSelection(nelec=BUDGET).fit(matrices, labels).subelec_)


def eeg(folder: Path) -> None:
    """Each run is left out in turn. Every set gets the same kind of filter."""
    runs = [trials_of(folder / f"S001R{number:02}.edf") for number in (6, 10, 14)]
    methods: dict[str, Callable[[Trials], list[int]]] = {
        "wakeset": ours,
        "pyRiemann": riemann,
        "all 64": lambda trials: list(range(64)),
    }
    for name, method in methods.items():
        method(runs[0])  # loads what it needs
        scores, times = [], []
        for held_out in runs:
            training = [trial for run in runs if run is not held_out for trial in run]
            start = time.perf_counter()
            channels = method(training)
            times.append(time.perf_counter() - start)
            weights = max_snr_filters(*covariances(training, channels), 1)[1]
            scores.append(achieved(weights, *covariances(held_out, channels)))
        print(f"{name:10} {np.mean(scores):.2f} dB {np.round(scores, 2)}, {np.mean(times):.2f} s")


if __name__ == "__main__":
    with Targets() as targets, one_blas_thread():
        if sys.argv[1:]:
            eeg(Path(sys.argv[1]))
        start_up(targets)
        scaling(targets)
