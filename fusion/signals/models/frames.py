"""A filterbank for each frequency, whose output is the target as one node hears it.

Each bin has its own R1, R2 and GEVD. A set's GRQ is a weighted mean of the bins' GRQ in dB, so no
narrow band can carry it and no band-pass can raise it. The output is the rank-K GEVD Wiener
estimate of the target.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from fusion.arrays import Array
from fusion.gevd import floored, hermitian, loaded, whitener
from fusion.selection import Choice
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filter, Filtered, FrameFilter
from fusion.signals.models.stft import Analysis, Synthesis
from fusion.signals.quantisation import POINTS
from fusion.signals.segment import Segment

# Above the lower of these, each octave counts alike. In Hz, it is where the band of speech begins.
KNEE, KNEE_SHARE = 300.0, 0.02  # the second is that share of 16 kHz, for slower signals
SCORED_BINS = 128  # evenly spaced; more would hardly change which set is best
FLOOR = 1e-9  # of R2's diagonal: just enough for a Cholesky factor to exist
TINY = 1e-30  # keeps the logarithm of silence finite


class Frames:
    directional = True

    def __init__(
        self, rate: float, frame_samples: int, filters: int, band: Sequence[float] | None
    ) -> None:
        _kernels()  # now, so that the stream never waits for the compiler
        self._rate, self._filters, self.hop = rate, filters, frame_samples // 2
        hertz = np.fft.rfftfreq(frame_samples, 1 / rate)
        self._passed = (band[0] <= hertz) & (hertz <= band[1]) if band else hertz >= 0
        knee = min(KNEE, KNEE_SHARE * rate)
        scored = self._passed if band else (knee / 2 <= hertz) & (hertz < rate / 2)
        weights = scored / np.maximum(hertz, knee)
        self.weights = weights / weights.sum()  # of each bin in a score
        self._angles = 2 * np.pi * hertz / rate

    def coarse(self) -> tuple["Frames", Any]:
        scored, model = np.flatnonzero(self.weights), copy(self)
        bins = slice(scored[0], scored[-1] + 1, -(-len(scored) // SCORED_BINS))
        model.weights = self.weights[bins] / self.weights[bins].sum()
        model._passed, model._angles = self._passed[bins], self._angles[bins]
        return model, bins

    def analysis(self) -> Analysis:
        return Analysis(self.hop)

    def synthesis(self) -> Callable[[Filtered], Filtered]:
        return Synthesis(self.hop, self._rate)

    def vectors(self, segment: Segment, part: Layout) -> Array:
        return segment.of(part)

    def scatter(self, segment: Segment, part: Layout) -> Array:
        return _kernels().scatter(np.ascontiguousarray(segment.of(part)), self.hop)

    def select(
        self, layout: Layout, r1: Array, r2: Array, loading: float, budget: float, **options: Any
    ) -> Choice:
        from fusion.selection.bins import select_bins  # numba is slow to load

        model, bins = self.coarse()
        r1, r2, weights = r1[bins], floored(r1[bins], r2[bins]), model.weights
        options |= {"groups": layout.channels, "filters": min(self._filters, layout.size)}
        pair = loaded(r1, r2, loading), loaded(r2, r2, loading)
        return select_bins(*pair, weights, budget, **options)

    def solve(self, layout: Layout, r1: Array, r2: Array, loading: float = 0.0) -> Filter:
        r2 = floored(r1, r2)
        target, noise = (np.einsum("fii->fi", r).real for r in (r1, r2))
        scale = np.where(noise > TINY, noise, np.inf)[..., np.newaxis] ** -0.5
        extra = (loading + FLOOR) * np.eye(layout.size)
        scales = scale * hermitian(scale)
        lower = np.linalg.cholesky(r2 * scales + extra)
        inverse = _lower_inverse(lower)
        back = hermitian(inverse)
        values, vectors = np.linalg.eigh(inverse @ (r1 * scales + extra) @ back)
        values, vectors = (
            values[:, : -self._filters - 1 : -1],
            vectors[..., : -self._filters - 1 : -1],
        )
        weights = scale * (back @ vectors)
        # R2·w is how each output's source reaches the rows, and 1 − 1/λ its share of target.
        shares = (1 - 1 / np.maximum(values, 1)) * self._passed[:, np.newaxis]
        images = np.sqrt(noise)[..., np.newaxis] * (lower @ vectors) * shares[:, np.newaxis]
        if loading:  # the outputs get unit power in the real noise
            units = np.sqrt(np.maximum(_powers(weights, r2), TINY))[:, np.newaxis]
            weights, images = weights / units, images * units
            values = _powers(weights, r1)
        firsts = np.cumsum([0, *layout.channels[:-1]])
        snrs = self.weights @ np.log((target + TINY) / (noise + TINY))[:, firsts]
        grq_db = self.level(values.sum(axis=1) / self._filters)
        reference = layout.nodes[int(snrs.argmax())]
        return FrameFilter(layout, weights, grq_db, images[:, firsts], values, reference)

    def power(self, used: Filter, r: Array) -> Array:
        return _powers(used.weights, r).sum(axis=1) / self._filters

    def covariance(self, spectra: Array, lags: int) -> Array:
        nearest = np.minimum(self._angles / np.pi * POINTS, POINTS - 1).astype(int)
        return spectra.T[nearest, :, np.newaxis] * np.eye(len(spectra))

    def sensitivity(self, used: Filter) -> Array:
        """Noise does no harm at a frequency where there is no target to lose."""
        assert isinstance(used, FrameFilter)
        shares = self.weights[:, np.newaxis] * (1 - 1 / np.maximum(used.values, 1))
        gains = np.einsum("fik,fk->if", np.abs(used.weights) ** 2, shares)
        step = (self._angles[1] - self._angles[0]) / 2 if len(self._angles) > 1 else np.pi
        edges = np.append(self._angles - step, self._angles[-1] + step)
        totals = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))
        borders = np.linspace(0, np.pi, POINTS + 1)
        return np.diff([np.interp(borders, edges, total) for total in totals])

    def level(self, power: Array) -> float:
        return 10 * float(self.weights @ np.log10(np.maximum(power, TINY)))

    def coherence(self, one: Filter, other: Filter, layout: Layout, r: Array) -> float:
        both = np.zeros((len(r), layout.size, 2), complex)
        for column, used in enumerate((one, other)):
            both[:, layout.rows_of(used.layout), column] = used.weights[..., 0]
        (a, ab), (_, b) = np.abs(hermitian(both) @ r @ both).transpose(1, 2, 0)
        return min(float(self.weights @ (ab**2 / np.maximum(a * b, TINY))), 1)

    def match(self, new: Filter, old: Filter, layout: Layout, r1: Array) -> Filter:
        """The reference stays for as long as it is in the set."""
        assert isinstance(new, FrameFilter)
        if isinstance(old, FrameFilter) and old.reference in new.layout.names:
            return replace(new, reference=old.reference)
        return new

    def apply(self, used: Filter, segment: Segment) -> tuple[Array, Array]:
        assert isinstance(used, FrameFilter)
        weights, x = map(np.ascontiguousarray, (used.weights, segment.of(used.layout)))
        outputs, energy = _kernels().outputs(weights, x)
        return np.einsum("fk,fkt->ft", used.gains, outputs), energy * (self.hop / self._filters)

    def probes(self, r: Array, weights: Array) -> Array:
        power = np.einsum("fii->fi", r).real[..., np.newaxis]
        output = weights / np.sqrt(np.maximum(_powers(weights, r), TINY))[:, np.newaxis]
        share, probes = self.weights[:, np.newaxis, np.newaxis], np.zeros((3, *r.shape), complex)
        np.multiply(whitener(r).conj(), share, out=probes[0])
        np.matmul(share * output.conj(), output.swapaxes(1, 2), out=probes[1])
        np.einsum("fii->fi", probes[2])[:] = (share / np.where(power > TINY, power, np.inf))[..., 0]
        return probes.reshape(3, -1)


@cache
def _kernels() -> ModuleType:
    return import_module("fusion.signals.models.bin_products")  # numba is slow to load


def _lower_inverse(lower: Array) -> Array:
    """By forward substitution in all bins at once, which is faster than LAPACK bin by bin."""
    lower = np.ascontiguousarray(lower.transpose(1, 2, 0))
    inverse = np.zeros_like(lower)
    for i, row in enumerate(lower):
        inverse[i, i] = 1
        for j in range(i):
            inverse[i, : j + 1] -= row[j] * inverse[j, : j + 1]
        inverse[i, : i + 1] *= 1 / row[i].real
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def _powers(weights: Array, r: Array) -> Array:
    """`(bins, filters)`: each output's."""
    return np.einsum("fik,fik->fk", weights.conj(), r @ weights).real
