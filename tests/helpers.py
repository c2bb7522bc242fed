"""Shared by the tests: scenarios from keywords, a spy on a run, and the commands."""

import csv
import importlib
import io
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from fusion import tomlfile
from fusion.threads import one_blas_thread
from netsim.scenario import Scenario
from netsim.simulation import Simulation
from netsim.transport import Transport

ROOT = Path(__file__).parent.parent
QUICKSTART = ROOT / "scenarios" / "quickstart.toml"


def scenario(**tables):
    return tomlfile.check(Scenario, tables, "test")


class Spy(Simulation, Transport):
    """A run in memory that keeps its outputs, and each message with the time it was carried."""

    def __init__(self, **tables):
        super().__init__(scenario(**tables))
        self.outputs, self.carried = [], []
        with one_blas_thread():
            self.play(self)

    def output(self, output, time):
        super().output(output, time)
        self.outputs.append(output)

    def to_center(self, packets):
        self.carried += [(self.network.env.now / 1e9, self.wire.decode(*p)) for p in packets]
        return packets

    to_nodes = to_center

    def messages(self, kind):
        return [(time, message) for time, message in self.carried if isinstance(message, kind)]

    @property
    def selections(self):
        return list(self.history.selections)


def everything(signals):
    """All samples (channels, count) and all states."""
    chunks = list(signals.chunks())
    return np.hstack([c.samples for c in chunks]), np.hstack([c.states for c in chunks])


def lagged(samples, lags):
    """Delay lines (channels·lags, count), with zeros before the start."""
    padded = np.pad(samples, ((0, 0), (lags, 0)))
    return np.array([row[lags - lag : len(row) - lag] for row in padded for lag in range(lags)])


def program(name, *arguments):
    return [str(Path(sys.executable).with_name(name)), *map(str, arguments)]


def call(name, *arguments, cwd=".", one_stream=False):
    """A command's `main` in this process, which saves the two seconds that imports take.

    `one_stream` sends standard error to standard output. For signals, logging and
    worker processes, use `command`.
    """
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    line, on_terminate = [name, *map(str, arguments)], signal.getsignal(signal.SIGTERM)
    with (
        chdir(cwd),
        patch.object(sys, "argv", line),
        redirect_stdout(out),
        redirect_stderr(out if one_stream else err),
        pytest.raises(SystemExit) as ended,
    ):
        try:
            importlib.import_module(f"{name}.cli").main()
        finally:
            signal.signal(signal.SIGTERM, on_terminate)
    printed = (stream.buffer.getvalue().decode() for stream in (out, err))
    return subprocess.CompletedProcess(line, ended.value.code, *printed)


def command(name, *arguments, **options):
    return subprocess.run(
        program(name, *arguments), capture_output=True, text=True, timeout=240, **options
    )


HELD = """
import time
from netsim.cli import main
from netsim.study.store import Store

def put(*arguments, put=Store.put, stored=[]):
    stored.append(put(*arguments))
    if len(stored) == {results}:
        print("held", flush=True)
        while True:
            time.sleep(0.1)

Store.put = put
main()
"""


@contextmanager
def held_study(results, *arguments):
    """A process of `netsim` that has stored so many results, and goes no further."""
    line = [sys.executable, "-c", HELD.format(results=results), *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as study:
        try:
            assert "held\n" in study.stdout, study.stderr.read()
            yield study
        finally:
            study.kill()


def refused(result, *phrases):
    """Assert one clear line of error, with these phrases in it."""
    assert result.returncode == 1, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    (line,) = [line for line in result.stderr.splitlines() if line.startswith("error: ")]
    for phrase in phrases:
        assert phrase in line


def rows(path, delimiter=","):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def measured_db(table, start=0):
    """Output power in the target state over that in the noise state, from output.csv."""
    power = {
        state: np.mean(
            [
                float(row["y1"]) ** 2
                for row in table
                if row["state"] == state and row["y1"] and float(row["time"]) >= start
            ]
        )
        for state in ("target", "noise")
    }
    return 10 * np.log10(power["target"] / power["noise"])
