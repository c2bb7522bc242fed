"""A run's output, written to its folder with each sample's state, gaps included."""

from collections import deque

from fusion.arrays import Array
from fusion.results.folder import RunFolder
from fusion.signals.models.interface import Filtered
from fusion.signals.states import Span
from netsim.state_runs import StateRuns, runs_of
from netsim.world.buffer import SignalBuffer


class ToldRows:
    """With the states that the center was told."""

    def __init__(self, folder: RunFolder, buffer: SignalBuffer) -> None:
        self._folder, self._buffer = folder, buffer

    def output(self, output: Filtered) -> None:
        self.fill(output.index)
        self._folder.output(output)

    def fill(self, stop: int) -> None:
        """No more output will come before this sample."""
        if self._folder.rows < stop:
            for chunk in self._buffer.pieces(self._folder.rows, stop):
                for _, end, state in runs_of(chunk.states):
                    self._folder.gap(chunk.index + end, state)

    def close(self, stop: int) -> None:
        self.fill(stop)


class FoundRows:
    """With the states that the center has decided, so each row waits for its decision."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._states = folder, StateRuns()
        self._waiting: deque[tuple[int, Array]] = deque()

    def output(self, output: Filtered) -> None:
        self._waiting.append((output.index, output.y))

    def span(self, span: Span) -> None:
        self._states.add(*span)

    def fill(self, stop: int) -> None:
        """No more output will come before this sample."""
        stop, waiting = min(stop, self._states.stop), self._waiting
        while waiting and waiting[0][0] + waiting[0][1].shape[1] <= stop:
            self._write(*waiting.popleft())
        self._gap(min(stop, waiting[0][0]) if waiting else stop)
        self._states.forget(self._folder.rows)

    def close(self, stop: int) -> None:
        """The run ends here. What is still undecided has no state."""
        while self._waiting:
            self._write(*self._waiting.popleft())
        self._gap(stop)

    def _write(self, index: int, y: Array) -> None:
        self._gap(index)
        for start, stop, state in self._states.runs(index, index + y.shape[1]):
            self._folder.samples(start, state, y[:, start - index : stop - index])

    def _gap(self, until: int) -> None:
        for _, stop, state in self._states.runs(self._folder.rows, until):
            self._folder.gap(stop, state)
