"""A quantity over time, in constant memory however long the run is."""

from typing import Any

import numpy as np

from fusion.arrays import Array

BINS = 1024
ROUNDING = 1e-9  # of a bin: a time this near to its edge is on it


class Trace:
    """Sums in bins of time. When time outgrows the bins, they double in width.

    The values are numbers, or arrays of one shape.
    """

    def __init__(self, width: float, bins: int = BINS) -> None:
        self.width, self._bins = width, bins
        self._sums: list[Any] = [0.0] * bins
        self._weights = [0.0] * bins

    def add(self, time: float, value: float | Array, weight: float = 1.0) -> None:
        while time >= self._bins * self.width:
            self.width *= 2
            for bins in (self._sums, self._weights):
                pairs = [a + b for a, b in zip(bins[::2], bins[1::2], strict=True)]
                bins[:] = pairs + [0.0] * len(pairs)
        place = int(time / self.width)
        self._sums[place] += value * weight
        self._weights[place] += weight

    def hold(self, start: float, stop: float, value: float) -> None:
        """A value that lasts, so that it shows in every bin that it covers."""
        while stop - start > ROUNDING * self.width:
            until = min(stop, (int(start / self.width + ROUNDING) + 1) * self.width)
            self.add((start + until) / 2, value, until - start)
            start = until

    @property
    def total(self) -> Any:
        return sum(self._sums)

    @property
    def mean(self) -> Any:
        """None if nothing was added."""
        weight = sum(self._weights)
        return self.total / weight if weight else None

    def means(self, end: float, points: int = BINS) -> tuple[Array, Array]:
        """Times and weighted means `(..., times)`, NaN where nothing was added."""
        edges, sums, weights = self._merged(end, points)
        return (edges[1:] + edges[:-1]) / 2, sums / np.where(weights > 0, weights, np.nan)

    def rates(self, end: float, points: int = BINS) -> tuple[Array, Array]:
        """Bin edges, and the sum a second in each bin."""
        edges, sums, _ = self._merged(end, points)
        return edges, sums / np.diff(edges)

    def _merged(self, end: float, points: int) -> tuple[Array, Array, Array]:
        used = int(np.clip(np.ceil(end / self.width), 1, self._bins))
        step = -(-used // points)
        starts = np.arange(0, max(used - step + 1, 1), step)
        values = np.stack(np.broadcast_arrays(*self._sums), axis=-1)
        sums, weights = (np.add.reduceat(bins, starts, -1) for bins in (values, self._weights))
        return np.append(starts, used) * self.width, sums, weights
