"""The paper's model: each channel's last L samples, and one max-SNR filterbank over all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from fusion.arrays import Array
from fusion.gevd import decibels, floored, loaded, max_snr_filters, whitener
from fusion.selection import Choice, select
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filter, Filtered
from fusion.signals.quantisation import autocorrelation, response
from fusion.signals.segment import Segment


@dataclass(frozen=True)
class DelayLines:
    filters: int
    hop = 1
    directional = False
    weights = np.ones(1)

    def coarse(self) -> tuple["DelayLines", Any]:
        return self, ...

    def analysis(self) -> None:
        return None

    def synthesis(self) -> Callable[[Filtered], Filtered]:
        return lambda output: output

    def vectors(self, segment: Segment, part: Layout) -> Array:
        return self._lines(segment, part)[np.newaxis]

    def scatter(self, segment: Segment, part: Layout) -> Array:
        lines = self._lines(segment, part)
        return lines @ lines.T

    def select(
        self, layout: Layout, r1: Array, r2: Array, loading: float, budget: float, **options: Any
    ) -> Choice:
        filters = min(self.filters, layout.size)  # with nodes lost there may be too few rows
        options |= {"lags": layout.lags, "groups": layout.channels, "filters": filters}
        r2 = floored(r1, r2)
        return select(loaded(r1, r2, loading), loaded(r2, r2, loading), budget, **options)

    def solve(self, layout: Layout, r1: Array, r2: Array, loading: float = 0.0) -> Filter:
        r2 = floored(r1, r2)
        pair = loaded(r1, r2, loading), loaded(r2, r2, loading)
        values, vectors = max_snr_filters(*pair, self.filters)
        if loading:  # the outputs get unit power and no correlation in the real noise
            own = vectors.T @ r1 @ vectors, vectors.T @ r2 @ vectors
            values, mix = max_snr_filters(*own, len(values))
            vectors = vectors @ mix
        weights = np.zeros((layout.size, self.filters))  # outputs past the rank stay zero
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
        weights[:, : len(values)] = vectors * np.where(largest < 0, -1, 1)
        return Filter(layout, weights, decibels(values.sum() / self.filters))

    def power(self, used: Filter, r: Array) -> Array:
        return np.vdot(used.weights, r @ used.weights) / self.filters

    def covariance(self, spectra: Array, lags: int) -> Array:
        channels, apart = np.arange(len(spectra)), toeplitz(np.arange(lags))
        r = np.zeros((len(spectra), lags, len(spectra), lags))
        r[channels, :, channels] = autocorrelation(spectra, lags)[:, apart]
        return r.reshape(len(spectra) * lags, -1)

    def sensitivity(self, used: Filter) -> Array:
        return response(used.weights.T.reshape(self.filters, -1, used.layout.lags)).sum(axis=0)

    def level(self, power: Array) -> float:
        return decibels(float(power))

    def coherence(self, one: Filter, other: Filter, layout: Layout, r: Array) -> float:
        both = np.zeros((2, layout.size))
        for row, used in zip(both, (one, other), strict=True):
            row[layout.rows_of(used.layout)] = used.weights[:, 0]
        (a, ab), (_, b) = both @ r @ both.T
        return min(ab**2 / (a * b), 1) if a * b > 0 else 0

    def match(self, new: Filter, old: Filter, layout: Layout, r1: Array) -> Filter:
        cross = r1[np.ix_(layout.rows_of(new.layout), layout.rows_of(old.layout))]
        agreement = np.einsum("ik,ik->k", new.weights, cross @ old.weights)
        new.weights[:, agreement < 0] *= -1
        return new

    def apply(self, used: Filter, segment: Segment) -> tuple[Array, Array]:
        y = used.weights.T @ self._lines(segment, used.layout)
        return y, np.vdot(y, y) / self.filters

    def probes(self, r: Array, weights: Array) -> Array:
        own = np.diag(1 / np.where(r.diagonal() > np.finfo(float).tiny, r.diagonal(), np.inf))
        return np.stack([whitener(r), weights @ weights.T, own]).reshape(3, -1)

    def _lines(self, segment: Segment, part: Layout) -> Array:
        if part not in segment.cache:
            segment.cache[part] = delay_lines(segment.of(part), part.lags)
        return segment.cache[part]


def delay_lines(samples: Array, lags: int) -> Array:
    """`(channels, lags - 1 + count)` to `(channels·lags, count)`, newest sample first."""
    count = samples.shape[1] - lags + 1
    lines = np.empty((len(samples), lags, count))
    for lag in range(lags):
        lines[:, lag] = samples[:, lags - 1 - lag :][:, :count]
    return lines.reshape(-1, count)
