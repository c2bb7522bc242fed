"""What the benchmarks share: targets that set the exit code, and peak memory."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple, Self


class Targets:
    def __init__(self) -> None:
        self._missed = 0

    def at_most(self, what: str, value: float, limit: float) -> None:
        self._report(what, value, f"at most {limit:g}", value <= limit)

    def at_least(self, what: str, value: float, limit: float) -> None:
        self._report(what, value, f"at least {limit:g}", value >= limit)

    def _report(self, what: str, value: float, target: str, met: bool) -> None:
        self._missed += not met
        print(f"{'ok    ' if met else 'MISSED'} {what}: {value:.3g} ({target})", flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if self._missed and kind is None:
            sys.exit(1)


def peak_megabytes() -> float:
    """Of this process. Linux's own counter is used because `getrusage` survives an exec."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


class Measured(NamedTuple):
    result: Any
    seconds: float
    megabytes: float


def in_child(work: Callable[..., Any], *arguments: Any, warm: tuple | None = None) -> Measured:
    """Run in a fresh process, after an untimed call with the arguments in `warm`."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_measure, work, arguments, warm).result()


def _measure(work: Callable[..., Any], arguments: tuple, warm: tuple | None) -> Measured:
    if warm is not None:
        work(*warm)
    start = time.perf_counter()
    result = work(*arguments)
    return Measured(result, time.perf_counter() - start, peak_megabytes())
