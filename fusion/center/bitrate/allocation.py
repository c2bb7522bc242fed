"""How to share a bitrate among the nodes of one set.

Quantisation noise reaches the output through each node's weights. For a given number of bits, the
least of it gets there if every channel and every frequency adds the same share, or takes no bits
where its signal is under that share (reverse water-filling). So a node's step follows its weights,
and its error feedback moves the noise to the frequencies that they reject. The filter is then
solved again with that noise in R1 and R2, and so on in turn.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy.linalg import solve_toeplitz

from fusion.arrays import Array
from fusion.center.bitrate.stream import Stream, noise_of, octaves_for, shaping
from fusion.protocol.messages import Precision
from fusion.signals.covariance import Covariances
from fusion.signals.models.interface import Filter
from fusion.signals.quantisation import Noise, autocorrelation, stacked

ROUNDS = 4  # twice as many gain under 0.05 dB
SHAPE = 2  # coefficients of the error feedback; eight gain no more, and cost the node time
HEDGE = 0.03  # of a channel's mean weight, at every frequency: the filter will not stay as it is
SURE_SHARE = 0.25  # of the output's noise is left, at least, when finer steps are reckoned with


@dataclass(frozen=True)
class Offer:
    """What the nodes can send."""

    streams: Mapping[str, Stream]  # of those whose precision the center sets
    least: Mapping[str, float]  # the bit/s of each node: the fewest, or those that it always sends
    passband: Array  # the power gain of the center's band-pass

    def noise(self, streams: Mapping[str, Stream]) -> Noise:
        """As it reaches the covariances."""
        return {node: noise_of(each.precision) * self.passband for node, each in streams.items()}


class Allocator:
    def __init__(self, offer: Offer, seen: Covariances, loading: float = 0.0) -> None:
        """seen: of the set, with all of its samples quantised alike."""
        self._offer, self._loading = offer, loading
        self._model, self._layout, self._pair = seen.model, seen.layout, seen.matrices()
        self._held = stacked(seen.noise, seen.layout)
        self._present = {n: offer.streams[n] for n in seen.layout.nodes if n in offer.streams}

    def best(self, bitrate: float) -> dict[str, Stream]:
        fixed = sum(self._offer.least[n] for n in self._layout.nodes if n not in self._present)
        streams = scaled(self._present, bitrate - fixed)
        for _ in range(ROUNDS if streams else 0):
            weights = self._model.sensitivity(self._solve(streams)[0]) * self._offer.passband
            own = {n: weights[self._layout.channels_of(self._layout.only([n]))] for n in streams}
            share = fmean(_share(streams[n], own[n]) for n in streams)
            if not 0 < share < np.inf:  # the filter does not use them
                break
            streams = scaled(
                {n: _suited(streams[n], own[n], share) for n in streams}, bitrate - fixed
            )
        return streams

    def grq_db(self, streams: Mapping[str, Stream]) -> float:
        """Where the steps are finer than those seen, the filter is not yet made for them."""
        model, (used, r1, r2) = self._model, self._solve(streams)
        spared = np.maximum(self._held - stacked(self._offer.noise(streams), self._layout), 0)
        target, noise = model.power(used, r1), model.power(used, r2)
        less = model.power(used, model.covariance(spared, self._layout.lags))
        less = np.minimum(less, (1 - SURE_SHARE) * np.minimum(target, noise))
        return model.level(target - less) - model.level(noise - less)

    def _solve(self, streams: Mapping[str, Stream]) -> tuple[Filter, Array, Array]:
        more = np.maximum(stacked(self._offer.noise(streams), self._layout) - self._held, 0)
        added = self._model.covariance(more, self._layout.lags)
        r1, r2 = (r + added for r in self._pair)
        return self._model.solve(self._layout, r1, r2, self._loading), r1, r2


def scaled(streams: Mapping[str, Stream], bitrate: float) -> dict[str, Stream]:
    """With all steps scaled alike, so that they take this bitrate together, or their least."""
    if not streams:
        return {}
    bitrate = max(bitrate, sum(each.least for each in streams.values()))
    octaves = octaves_for(np.sum([each.costs for each in streams.values()], axis=0), bitrate)
    return {node: each.scaled(octaves) for node, each in streams.items()}


def shaped_for(weights: Array) -> tuple[float, ...]:
    """The error feedback whose noise is least under these weights: their whitening filter."""
    r = autocorrelation(weights / weights.mean(), SHAPE + 1)
    r[0] *= 1 + 1e-4  # which keeps it small enough to round
    return tuple(np.round(-solve_toeplitz(r[:-1], r[1:]), 2).tolist())


def _share(stream: Stream, weights: Array) -> float:
    """The output noise that one more bit would be worth, in the mean of a node's channels."""
    noise = noise_of(stream.precision)
    coded = np.mean(stream.spectrum / (stream.spectrum + noise))
    return float(np.mean(weights * noise) / max(coded, SURE_SHARE))


def _suited(stream: Stream, weights: Array, share: float) -> Stream:
    """Noise harms the output by its weights, and also costs bits where it exceeds the signal."""
    weights = weights + HEDGE * weights.mean(axis=1, keepdims=True)
    weights = weights + share / (stream.spectrum + noise_of(stream.precision))
    shape = shaped_for((weights / weights.mean(axis=1, keepdims=True)).sum(axis=0))
    steps = np.sqrt(12 * share / (weights * shaping(shape)).mean(axis=1))
    return stream.using(Precision(tuple(steps.tolist()), shape))
