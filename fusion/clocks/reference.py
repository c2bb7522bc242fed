"""Small changes of delay, from the cross-spectra that the nodes had when they were lined up.

The fit is the Gaussian maximum likelihood, so any subset of the nodes gives the same delays. An
estimate made afresh from each subset would not, where sources reach the nodes at different times.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from fusion.arrays import Array, Indices
from fusion.clocks.kalman import LEAST_SHIFT
from fusion.gevd import whitener
from fusion.signals.evidence import LOUDER
from fusion.signals.layout import Layout

MEMORY = 2048  # frames: more would add no accuracy, and keep an old scene for longer
FIRST_LOADING = 0.02  # of the diagonal, with as many frames as channels: they leave false nulls
LEAST_LOADING = 1e-4  # a null past 40 dB is not trusted, however many frames show it
SYSTEMATIC = 0.01  # samples: the error that interpolation leaves, however long a measurement is


class Spectra(NamedTuple):
    matrices: Array  # (bins, channels, channels): the mean of X·Xᴴ
    frames: float

    @classmethod
    def of(cls, samples: Array, size: int, hop: int) -> "Spectra":
        """Of `(channels, count)`, in Hann frames. The bins at 0 and half the rate are left out."""
        frames = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, ::hop]
        frames = (frames - samples.mean(axis=1)[:, None, None]) * np.hanning(size + 2)[1:-1]
        x = np.ascontiguousarray(scipy.fft.rfft(frames)[..., 1:-1].transpose(2, 0, 1))
        return cls(x @ (x.conj().swapaxes(1, 2) / x.shape[2]), samples.shape[1] / size)

    @property
    def omega(self) -> Array:
        """Each bin's frequency, in radians a sample."""
        return np.pi * np.arange(1, len(self.matrices) + 1) / (len(self.matrices) + 1)

    def turns(self, delays: Array) -> Array:
        """What `matrices` is multiplied by if each channel is read this much later."""
        phases = np.exp(1j * np.outer(self.omega, delays))
        return phases[:, :, np.newaxis] * phases.conj()[:, np.newaxis, :]


class Fit(NamedTuple):
    delays: Array  # (nodes,) samples still to add; only their differences are known
    information: Array  # (nodes, nodes), the inverse of their covariance
    misfit: float  # of the shape, after these delays: about 1 if the scene is the same
    stirred: bool  # a node that shared nothing has become far louder


class Reference:
    def __init__(
        self, layout: Layout, spectra: Spectra, sharing: frozenset[str], tied: frozenset[str]
    ) -> None:
        """`sharing`: the nodes that hear something that others hear.

        `tied`: their largest group. Two nodes that agree only with each other may both be wrong.
        """
        self.layout, self.spectra, self.sharing, self.tied = layout, spectra, sharing, tied
        self._pending = Spectra(np.zeros(()), 0)
        self._inverse: tuple[Layout, Array, Array] | None = None

    def fit(self, part: Layout, new: Spectra, steps: int) -> Fit:
        """By so many steps of Gauss and Newton."""
        owners = owners_of(part)
        starts = np.searchsorted(owners, np.arange(len(part.nodes)))
        inverse, unit = self._inverse_of(part)
        powers = np.einsum("fii,fi->i", new.matrices, unit).real / len(unit)
        loudness, used = (
            float(powers.mean()) or 1,
            np.array([n in self.sharing for n in part.nodes]),
        )
        products, omega = inverse.conj() * new.matrices, new.omega
        terms, delays = products, np.zeros(len(starts))
        for step in range(steps):
            terms = products * new.turns(delays[owners]) if step else products
            slope = np.add.reduceat(-2 * omega @ terms.imag.sum(axis=2), starts)
            pairs = -2 * np.tensordot(omega**2, terms.real, 1)
            pairs = np.add.reduceat(np.add.reduceat(pairs, starts), starts, axis=1)
            values, vectors = np.linalg.eigh(np.diag(pairs.sum(axis=1)) - pairs)
            values /= loudness
            # The damping holds what the signals leave open, such as the delay that all share.
            move = vectors @ (vectors.T @ slope / loudness / (np.abs(values) + 4 / new.frames))
            delays -= move / max(2 * np.abs(move).max(), 1)  # by half a sample at most
        if np.abs(move).max() > LEAST_SHIFT:
            terms = products * new.turns(delays[owners])
            if terms.real.sum() > products.real.sum():  # it has gone astray
                terms, delays, values = products, 0 * delays, 0 * values
        values, left = values.clip(0), terms.real.sum() / loudness / unit.size
        known = 1 / (1 / new.frames + 1 / self.spectra.frames) / max(left, 1)
        stirred = bool((powers[~used[owners]] > LOUDER).any())
        values = values * known / (1 + values * known * SYSTEMATIC**2)
        return Fit(delays * used, vectors * values @ vectors.T, left, stirred)

    def learn(self, new: Spectra, delays: Array) -> None:
        """Add spectra of all of its nodes, once there are enough to be worth inverting.

        They are turned by their fit's delays, or it would follow an error that it should show.
        """
        turned = new.matrices * new.turns(delays[owners_of(self.layout)])
        self._pending = pooled(self._pending, Spectra(turned, new.frames))
        if self._pending.frames >= self.spectra.frames / 2:
            matrices, frames = pooled(self.spectra, self._pending)
            self.spectra, self._inverse = Spectra(matrices, min(frames, MEMORY)), None
            self._pending = Spectra(np.zeros(()), 0)

    def turn(self, delays: dict[str, float]) -> None:
        """These nodes are read so much later from now on."""
        own = np.array([delays.get(node, 0.0) for node in self.layout.nodes])
        matrices = self.spectra.matrices * self.spectra.turns(own[owners_of(self.layout)])
        self.spectra, self._inverse = Spectra(matrices, self.spectra.frames), None
        self._pending = Spectra(np.zeros(()), 0)

    def _inverse_of(self, part: Layout) -> tuple[Array, Array]:
        """Of the whole matrices and of their diagonals, each scaled to give 1 a channel on them."""
        if not self._inverse or self._inverse[0] != part:
            rows = self.layout.channels_of(part)
            own = self.spectra.matrices[:, rows[:, np.newaxis], rows]
            owners = owners_of(part)
            used = np.array([node in self.sharing for node in part.nodes])[owners]
            # What the others seem to have in common with anyone is chance.
            own = own * (np.outer(used, used) | (owners == owners[:, np.newaxis]))
            power = np.einsum("fii->fi", own).real
            power = power + LEAST_LOADING * power.mean(axis=0) + 1e-100
            share = max(FIRST_LOADING * (len(rows) / self.spectra.frames) ** 2, LEAST_LOADING)
            inverse = whitener(own + share * power[:, :, np.newaxis] * np.eye(len(rows)))
            self._inverse = part, inverse, 1 / power
        return self._inverse[1:]


@lru_cache(maxsize=64)
def owners_of(layout: Layout) -> Indices:
    """Each channel's node, by number."""
    return np.repeat(np.arange(len(layout.nodes)), layout.channels)


def pooled(one: Spectra, other: Spectra) -> Spectra:
    frames = one.frames + other.frames
    return Spectra(
        one.matrices * (one.frames / frames) + other.matrices * (other.frames / frames), frames
    )
