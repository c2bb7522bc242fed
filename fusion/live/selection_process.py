"""Selections in a process of their own, so that they take nothing from the stream."""

import asyncio
import multiprocessing
import signal
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np

from fusion.center.planning.request import Answer, Request
from fusion.selection import select
from fusion.settings import Fusion


class SelectionFailed(Exception):
    """The process has died or hung, and another has been started."""


class SelectionProcess:
    def __init__(self, settings: Fusion) -> None:
        self._settings = settings
        self._start()

    async def solve(self, request: Request) -> Answer | None:
        try:
            return await asyncio.wait_for(asyncio.to_thread(self._ask, request), request.patience)
        except (EOFError, OSError) as error:
            self.close()
            self._start()
            late = f"gave no answer in {request.patience:.0f} s"
            raise SelectionFailed(late if isinstance(error, TimeoutError) else "died") from None

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs, self._settings), daemon=True)
        # A child inherits an ignored signal, so Ctrl-C cannot reach it even while it starts.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()

    def _ask(self, request: Request) -> Answer | None:
        """Ends with an error once the process is killed."""
        pipe = self._pipe
        pipe.send(request)
        return pipe.recv()


def _work(pipe: Connection, settings: Fusion) -> None:
    """Ends when the other end of the pipe does, however the center went."""
    # Compile the kernels while the first survey is still under way.
    r1, r2, filters = np.diag(np.arange(1.0, 7)), np.eye(6), min(settings.filters, 2)
    if settings.frame:
        from fusion.selection.bins import select_bins  # numba is slow to load

        select_bins([r1, r1], [r2, r2], [1, 1], 3, filters=filters, method=settings.method)
    else:
        select(r1, r2, 3, filters=filters, method=settings.method)
    with suppress(EOFError, OSError):
        while True:
            pipe.send(pipe.recv().solve())
