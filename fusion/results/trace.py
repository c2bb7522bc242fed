"""A quantity over time, in constant memory however long the run is."""

import numpy as np

from fusion.arrays import Array

BINS = 1024


class Trace:
    """Sums in bins of time. When time outgrows the bins, they double in width."""

    def __init__(self, width: float) -> None:
        self.width = width
        self._sums = [0.0] * BINS
        self._weights = [0.0] * BINS

    def add(self, time: float, value: float, weight: float = 1.0) -> None:
        while time >= BINS * self.width:
            self.width *= 2
            for bins in (self._sums, self._weights):
                bins[:] = np.reshape(bins, (-1, 2)).sum(axis=1).tolist() + [0.0] * (BINS // 2)
        place = int(time / self.width)
        self._sums[place] += value * weight
        self._weights[place] += weight

    @property
    def total(self) -> float:
        return sum(self._sums)

    @property
    def mean(self) -> float | None:
        weight = sum(self._weights)
        return self.total / weight if weight else None

    def means(self, end: float, points: int = BINS) -> tuple[Array, Array]:
        """Times and weighted means, NaN where nothing was added."""
        edges, sums, weights = self._merged(end, points)
        return (edges[1:] + edges[:-1]) / 2, sums / np.where(weights > 0, weights, np.nan)

    def rates(self, end: float, points: int = BINS) -> tuple[Array, Array]:
        """Bin edges, and the sum a second in each bin."""
        edges, sums, _ = self._merged(end, points)
        return edges, sums / np.diff(edges)

    def _merged(self, end: float, points: int) -> tuple[Array, Array, Array]:
        used = int(np.clip(np.ceil(end / self.width), 1, BINS))
        step = -(-used // points)
        starts = np.arange(0, max(used - step + 1, 1), step)
        sums, weights = (np.add.reduceat(bins, starts) for bins in (self._sums, self._weights))
        return np.append(starts, used) * self.width, sums, weights
