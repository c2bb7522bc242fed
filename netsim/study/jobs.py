"""Run jobs, here or on a cluster. Stored ones do not run again, and a failure stops no other."""

import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path, PureWindowsPath
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from fusion.errors import InputError
from fusion.threads import one_blas_thread
from netsim.study.store import Store

Job = Callable[[], object]  # picklable, with a JSON-able result
Report = tuple[str, Any, str]  # key, result, cause of failure or ""

SHIPPED: list[Path] = []  # on a cluster's worker: the folders with its clients' files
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
    scheduler: str | None = None,
    files: Mapping[str, Path] | None = None,
    note: Callable[[str], None] = lambda line: None,
) -> Outcome:
    """Start the jobs in the order given, and store each result as it arrives.

    workers: processes; None is one a core, and 1 is this process.
    progress: told (done, total) of the jobs that were not stored, first with done = 0.
    scheduler: a Dask address. `files`, by hash, then travel to the workers: see `local_copy`.
    """
    if workers is not None and workers < 1:
        raise InputError(f"jobs is {workers}, but must be at least 1")
    outcome = Outcome(store.known(jobs))
    waiting = {key: job for key, job in jobs.items() if key not in outcome.results}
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
    if scheduler and waiting:
        if not find_spec("distributed"):
            raise InputError("--scheduler needs Dask: install wakeset with its extra, '.[dask]'")
        from netsim.study.cluster import run_on_cluster

        run_on_cluster(scheduler, dict(waiting), files or {}, record, note)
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
            yield joblib.delayed(_attempt_for)(os.getpid(), key, job)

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


def local_copy(path: str, digest: str) -> str:
    """Where a job finds one of the client's files. It keeps its name, which readers go by."""
    for folder in SHIPPED:
        if (content := folder / digest).exists():
            named = folder / f"{digest}.named" / PureWindowsPath(path).name
            named.parent.mkdir(exist_ok=True)
            with suppress(FileExistsError):
                named.hardlink_to(content)
            return str(named)
    return path


def _attempt_for(client: int, key: str, job: Job) -> Report:
    if os.getpid() != client:
        _serve_the_client()
    return attempt(key, job)


def attempt(key: str, job: Job) -> Report:
    try:
        with one_blas_thread():
            # Through JSON, so that a fresh result is the same as a stored one.
            return key, json.loads(json.dumps(job())), ""
    except Exception as error:
        if isinstance(error, InputError):
            return key, None, str(error)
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
