"""Run jobs on local cores. What is stored is not run again, and one failure stops nothing."""

import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from fusion.threads import one_blas_thread
from netsim.study.store import Store

Job = Callable[[], object]  # picklable, with a JSON-able result
Report = tuple[str, Any, str]  # key, result, cause of failure or ""

DIED = "its worker process died, also when it ran alone: out of memory, or a crash"


@dataclass
class Outcome:
    """By key. Failures are not stored, so the next run tries them again."""

    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def run_jobs(
    jobs: Mapping[str, Job],
    store: Store,
    workers: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Outcome:
    """Start the jobs in the order given, and store each result as it arrives.

    workers: processes; None is one a core, and 1 is this process.
    progress: told (done, total) of the jobs that were not stored, first with done = 0.
    """
    outcome, waiting = Outcome(), {}
    for key, job in jobs.items():
        try:
            outcome.results[key] = store.get(key)
        except KeyError:
            waiting[key] = job
    total = len(waiting)

    def record(report: Report) -> None:
        key, result, cause = report
        if cause:
            outcome.failures[key] = cause
        else:
            store.put(key, result)
            outcome.results[key] = result
        del waiting[key]
        progress(total - len(waiting), total)

    progress(0, total)
    workers = min(workers or joblib.cpu_count(), max(total, 2))
    while waiting:
        # A dead worker takes every job under way with it. Only the guilty one dies alone too.
        for key in _run_until_a_death(dict(waiting), workers, record):
            if _run_until_a_death({key: waiting[key]}, workers, record):
                record((key, None, DIED))
    return outcome


def _run_until_a_death(
    jobs: Mapping[str, Job], workers: int, record: Callable[[Report], None]
) -> list[str]:
    """Returns the keys that were under way when a worker died."""
    started: list[str] = []
    finished = set()

    def calls() -> Iterator[object]:
        for key, job in jobs.items():
            started.append(key)
            yield joblib.delayed(_attempt)(key, job, os.getpid())

    with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ tasks ")  # joblib's remark on being interrupted
        parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        try:
            with closing(parallel(calls())) as reports:
                for report in reports:
                    record(report)
                    finished.add(report[0])
        except TerminatedWorkerError:
            return [key for key in started if key not in finished]
    return []


def _attempt(key: str, job: Job, client: int) -> Report:
    if os.getpid() != client:
        _serve_the_client()
    try:
        with one_blas_thread():
            # Through JSON, so that a fresh result is the same as a stored one.
            return key, json.loads(json.dumps(job())), ""
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # as numba passes on a Ctrl-C
            raise KeyboardInterrupt from None
        return key, None, f"{type(error).__name__}: {error}"


@cache
def _serve_the_client() -> None:
    """Leave Ctrl-C to the client, and do not outlive one that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
