"""The delays under which the noise is nulled best, for a filter that has one tap a channel.

The reference mixes both states. For the very nodes that are worth choosing, the target and the
noise then cancel in the cross-spectra, so it may hold an error that costs the null. The noise state
alone shows that error, as a covariance whose log det a small delay lowers.
"""

import numpy as np
import scipy.optimize

from fusion.arrays import Array
from fusion.clocks.reference import Spectra, owners_of, pooled
from fusion.clocks.search import BEYOND_CHANCE, FLOOR, WORTH
from fusion.signals.layout import Layout


class NoiseNulls:
    def __init__(self, least: int, frame: int) -> None:
        """least: the samples of the noise state for one estimate."""
        self._least, self._frame = least, frame
        self._seen: tuple[Layout, Spectra] | None = None

    def errors(self, layout: Layout, aligned: Array) -> dict[str, float]:
        """Takes samples `(channels, count)` of the noise state, and gives delays still to add.

        They are under half a sample. There are none unless they gain as much as a search asks for.
        """
        if aligned.shape[1] < self._frame:
            return {}
        spectra = Spectra.of(aligned, self._frame, self._frame // 2)
        if self._seen and self._seen[0] == layout:
            spectra = pooled(self._seen[1], spectra)
        count = spectra.frames * self._frame
        self._seen = (layout, spectra) if count < self._least else None
        if self._seen:
            return {}
        owners, none = owners_of(layout), np.zeros(len(layout.nodes))
        scale = np.sqrt(np.einsum("fii->i", spectra.matrices).real + 1e-100)
        matrices = spectra.matrices / np.outer(scale, scale)

        def log_det(delays: Array) -> tuple[float, Array]:
            turned = matrices * spectra.turns(delays[owners])
            r = turned.real.sum(axis=0) + FLOOR * np.eye(len(owners))
            slopes = np.linalg.inv(r) * np.tensordot(spectra.omega, turned.imag, 1)
            return np.linalg.slogdet(r)[1], np.bincount(owners, -2 * slopes.sum(axis=1))

        bounds, options = [(-0.5, 0.5)] * len(none), {"maxiter": 20, "ftol": 1e-4}
        best = scipy.optimize.minimize(log_det, none, jac=True, bounds=bounds, options=options)
        if log_det(none)[0] - best.fun < np.log(WORTH) + BEYOND_CHANCE * len(none) / count:
            return {}
        return dict(zip(layout.nodes, (best.x - np.median(best.x)).tolist(), strict=True))
