"""A study's progress: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from fusion import console

LOG_EVERY = 30.0  # seconds


@contextmanager
def study_progress(
    what: str, jobs: int, note: Callable[[str], None] = console.note
) -> Iterator[Callable[[int, int], None]]:
    """Gives the `progress` of `run_jobs`, for a study of so many jobs in all."""
    began = logged = time.monotonic()
    with console.progress_bar(what) as bar:

        def show(done: int, total: int) -> None:
            nonlocal logged
            now = time.monotonic()
            bar(done, total)
            if not done:
                note(f"{jobs} jobs: {jobs - total} already done, {total} to run")
            elif now - logged >= LOG_EVERY and not sys.stderr.isatty():
                logged = now
                left = timedelta(seconds=round((now - began) * (total - done) / done))
                note(f"{done} of {total} done, about {left} left")

        yield show
