"""The newest samples of every node that has been seen, with NaN where one sent none."""

import numpy as np

from fusion.arrays import Array, Indices
from fusion.signals.layout import Layout


class SampleBuffer:
    def __init__(self, kept: int) -> None:
        """It holds at least the `kept` samples before the newest write."""
        self._kept = kept
        self._layout = Layout((), (), 1)
        self._samples = np.empty((0, 0))
        self._first = 0  # the index of the first column

    def write(self, layout: Layout, start: int, samples: Array) -> None:
        known, stop = self._layout, start + samples.shape[1]
        if (new := layout.only(layout.names - known.names)).nodes:
            self._layout = Layout(known.nodes + new.nodes, known.channels + new.channels, 1)
            self._samples = np.pad(
                self._samples, ((0, sum(new.channels)), (0, 0)), constant_values=np.nan
            )
        if not self._first <= start <= stop <= self._first + self._samples.shape[1]:
            first = start - self._kept
            self._samples = self.read(
                self._layout, first, stop + max(self._kept, 2 * (stop - start))
            )
            self._first = first
        self._samples[
            self._layout.channels_of(layout), start - self._first : stop - self._first
        ] = samples

    def read(self, layout: Layout, start: int, stop: int) -> Array:
        """A copy, `(channels, stop - start)`."""
        rows, first = self._layout.channels_of(layout), self._first
        begin, end = max(start, first), min(stop, first + self._samples.shape[1])
        if (begin, end) == (start, stop):
            return self._samples[rows, start - first : stop - first]
        out = np.full((len(rows), stop - start), np.nan)
        if begin < end:
            out[:, begin - start : end - start] = self._samples[rows, begin - first : end - first]
        return out

    def clear(self, node: str | None = None) -> None:
        """The samples of one node, or of all."""
        if node is None or node in self._layout.names:
            self._samples[self._rows_of(node) if node else ...] = np.nan

    def forget(self, node: str) -> None:
        if node in self._layout.names:
            self._samples = np.delete(self._samples, self._rows_of(node), axis=0)
            self._layout = self._layout.without(node)

    def _rows_of(self, node: str) -> Indices:
        return self._layout.channels_of(self._layout.only([node]))
