"""Delays from nothing: those under which each node is best predicted from the others.

Nodes join one at a time, the most strongly correlated first. Each one's delay is searched over the
whole range, for the least residual of a regression on its nearest neighbours. Then all that
share a signal are refined together, for the least log det of the covariance.
"""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize

from fusion.arrays import Array, Indices
from fusion.signals.evidence import NOTICEABLE
from fusion.signals.models.delay_lines import delay_lines

NEIGHBOURS = 6  # channels that predict a node: enough for a few sources, and few enough to fit
FINE = 4  # steps of the search to a sample, so that a parabola fits each minimum
WORTH = 10 ** (NOTICEABLE / 10)  # times the residual power: what a move must gain
WORTH_A_TAP = 0.6  # more in log det for each moved node and further tap, which gain by chance
AS_GOOD = 0.8  # of the best delay's dB: the peaks of a periodic signal differ by less
BEYOND_CHANCE = 3.0  # times what the best delay would gain between unrelated signals
REFINED_ROWS = 256  # past this, the joint refinement would cost more than it gives
PARTS = 10  # of a search's window that may differ in loudness, each still with a few samples
FLOOR = 1e-6  # of a residual's power: no null is deeper than the interpolation's error


def quiet_stressed(samples: Array) -> Array:
    """`(channels, count)`, weighted toward the times at which the deepest null is deepest.

    A target that comes and goes otherwise hides what a small delay costs while it is away.
    """
    samples = _standardised(samples)
    inverse = np.linalg.inv(samples @ samples.T / samples.shape[1] + FLOOR * np.eye(len(samples)))
    residual = inverse[inverse.diagonal().argmax()] @ samples
    power = scipy.ndimage.uniform_filter1d(residual**2, samples.shape[1] // PARTS)
    return samples / np.maximum(power, max(np.quantile(power, 0.25), FLOOR**2))


class Search:
    """Delays are in samples, and read `samples` that much later."""

    def __init__(self, samples: Array, owners: Indices, reach: int) -> None:
        """samples: `(channels, count)`. owners: each channel's node. reach: the largest delay."""
        samples = _standardised(samples)
        self._owners, self._reach, count = owners, reach, samples.shape[1]
        # Mirrored ends keep a shift in the frequency domain from ringing into the middle.
        self._size = scipy.fft.next_fast_len(count + 32, real=True)
        padded = np.pad(samples, ((0, 0), (0, self._size - count)), "symmetric")
        fade = np.linspace(0, 1, self._size - count)
        padded[:, count:] += fade * (samples[:, : len(fade)][:, ::-1] - padded[:, count:])
        self._spectra = scipy.fft.rfft(padded)
        self._omega = 2 * np.pi * scipy.fft.rfftfreq(self._size)
        self._with_slopes = np.vstack([self._spectra, 1j * self._omega * self._spectra])
        self.shares = np.zeros(owners[-1] + 1, bool)  # nodes that hear something that others hear
        self._groups = np.arange(len(self.shares))  # the same number for those that hear one thing
        self._inner = slice(reach + 4, count - reach - 4)
        self._steps = np.arange(-reach * FINE, reach * FINE + 1)
        power = np.abs(self._spectra) ** 2
        self._colour = power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)

    @property
    def together(self) -> Array:
        """`(nodes,)`, after `delays`: the largest group of nodes that the signals tie together."""
        return self._groups == np.bincount(self._groups).argmax()

    def delays(self, settled: Array, lags: int) -> Array:
        """`(nodes,)`. Nodes that are `settled` keep 0, and so does a node that gains nothing."""
        affinity, delays = self._affinity(), np.zeros(len(settled))
        nodes = np.arange(len(settled))
        starts = np.searchsorted(self._owners, nodes)
        pull = np.maximum.reduceat(np.maximum.reduceat(affinity, starts), starts, axis=1)
        joined, order = settled.copy(), []
        root = np.argmax(pull.max(axis=1) + 2 * settled)
        joined[root] = True
        self._groups[joined] = root
        while not joined.all():
            node = int(np.where(joined, -1, pull[:, joined].max(axis=1)).argmax())
            delays[node] = self._best(node, joined, delays, affinity)
            if self.shares[node]:
                self._groups[node] = self._groups[np.where(joined, pull[node], -1).argmax()]
            joined[node] = True
            order.append(node)
        self.shares[root] = self.shares.any()
        for node in order if delays.any() else ():
            delays[node] = self._best(node, nodes != node, delays, affinity)
        if not delays.any() or len(self._owners) * min(lags, 3) > REFINED_ROWS:
            return delays
        taps, sharing = min(lags, 3), np.flatnonzero(self.shares & ~settled)
        price = np.log(WORTH) * np.count_nonzero(delays)
        to_beat = self._log_det(0 * delays, 1)[0] - price
        plain = self._refined(delays, np.flatnonzero(delays), 1)
        full = self._refined(plain, sharing, taps)
        # A filter of several taps makes up for a few whole samples by itself, not for fractions.
        whole = full.round()
        fractions = self._refined(full - whole, sharing, taps) if whole.any() else full
        more = WORTH_A_TAP * (taps - 1) * np.count_nonzero(whole)
        options = [(fractions, price), (full, price + more)]
        # On oversampled signals, scattered delays lower the log det of several taps by themselves.
        options = [option for option in options if self._log_det(option[0], 1)[0] < to_beat]
        options = [(0 * full, 0), *(options or [(plain, taps * price)])]
        return min(options, key=lambda option: self._log_det(option[0], taps)[0] + option[1])[0]

    def _read(self, spectra: Array, delays: Array) -> Array:
        turned = spectra * np.exp(1j * np.outer(delays, self._omega))
        return scipy.fft.irfft(turned, self._size)[:, self._inner]

    def _affinity(self) -> Array:
        """`(channels, channels)`: the largest correlation at any delay, and 0 within a node."""
        near = np.arange(-self._reach, self._reach + 1)
        peaks = np.empty((len(self._owners),) * 2)
        for row, own in enumerate(self._spectra):
            correlations = scipy.fft.irfft(self._spectra[row:] * own.conj(), self._size)
            peaks[row, row:] = peaks[row:, row] = np.abs(correlations[:, near]).max(axis=1)
        return peaks / self._size * (self._owners != self._owners[:, np.newaxis])

    def _best(self, node: int, others: Array, delays: Array, affinity: Array) -> float:
        """The delay nearest to the present one, among those that are as good as any."""
        own = np.flatnonzero(self._owners == node)
        rest = np.flatnonzero(others[self._owners])
        rest = rest[np.argsort(-affinity[np.ix_(own, rest)].max(axis=0))[:NEIGHBOURS]]
        basis = np.zeros((len(rest) + 1, self._size))
        neighbours = self._read(self._spectra[rest], delays[self._owners[rest]])
        basis[1:, self._inner], basis[0, self._inner] = np.linalg.qr(neighbours.T)[0].T, 1
        spectra = scipy.fft.rfft(basis[1:]).conj()
        size = FINE * self._size
        cost = np.zeros(len(self._steps))
        for row in own:
            along = scipy.fft.irfft(spectra * self._spectra[row], size)[:, self._steps] * FINE
            squares = scipy.fft.rfft((FINE * scipy.fft.irfft(self._spectra[row], size)) ** 2)
            comb = np.zeros(size)
            comb[::FINE] = basis[0]
            energy = scipy.fft.irfft(squares * scipy.fft.rfft(comb).conj(), size)[self._steps]
            residual = 1 - (along**2).sum(axis=0) / np.maximum(energy, 1e-300)
            cost += np.log(np.maximum(residual, FLOOR)) / len(own)
        # Unrelated signals of these colours correlate by chance as if there were so few samples.
        overlap = (self._colour[rest] @ self._colour[own].T).max() / 2
        chance = BEYOND_CHANCE * overlap * (len(rest) + 2 * np.log(2 + self._reach))
        places, depths = _minima(np.exp(cost))
        now = cost[np.abs(self._steps - FINE * delays[node]).argmin()]
        gain = now - np.log(max(depths.min(), FLOOR))
        self.shares[node] |= (shares := -cost.min() > min(chance, 3))
        if gain < np.log(WORTH) or not shares:
            return float(delays[node])
        good = (
            places[depths <= max(depths.min() ** AS_GOOD, depths.min() * WORTH**0.5)]
            + self._steps[0]
        ) / FINE
        return float(good[np.abs(good - delays[node]).argmin()])

    def _log_det(self, delays: Array, lags: int) -> tuple[float, Array]:
        """Of the delay lines' covariance, with its gradient."""
        both = self._read(self._with_slopes, np.tile(delays[self._owners], 2))
        lines, changes = np.split(delay_lines(both, lags), 2)
        r = lines @ lines.T + FLOOR * lines.shape[1] * np.eye(len(lines))
        rows = 2 * np.einsum("ij,ij->i", np.linalg.inv(r), changes @ lines.T)
        return np.linalg.slogdet(r)[1], np.bincount(self._owners.repeat(lags), rows)

    def _refined(self, delays: Array, free: Indices, lags: int) -> Array:
        trial = delays.copy()

        def cost(values: Array) -> tuple[float, Array]:
            trial[free] = values
            value, gradient = self._log_det(trial, lags)
            return value, gradient[free]

        bounds = [(delay - 0.75, delay + 0.75) for delay in delays[free]]
        options = {"maxiter": 40, "ftol": 1e-6}
        trial[free] = scipy.optimize.minimize(
            cost, delays[free], jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        return trial


def _standardised(samples: Array) -> Array:
    """Of a constant channel nothing is left, not even the rounding error of its mean."""
    off = (samples - samples.mean(axis=1, keepdims=True)) * (np.ptp(samples, axis=1) > 0)[:, None]
    return off / np.maximum(off.std(axis=1, keepdims=True), 1e-100)


def _minima(values: Array) -> tuple[Array, Array]:
    """The places and values of the local minima, by a parabola through each and its neighbours."""
    padded = np.pad(values, 1, "reflect")
    places = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    before, at, after = padded[places], values[places], padded[places + 2]
    offsets = (before - after) / 2 / np.maximum(before + after - 2 * at, 1e-300)
    return places + offsets, np.maximum(at - (before - after) * offsets / 4, at / 1000)
