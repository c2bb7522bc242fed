"""Products of small matrices in every bin, where numpy spends most of its time between them."""

import numba
import numpy as np

from fusion.arrays import Array

SPECTRA = "complex128[:, :, ::1]"


@numba.njit(f"({SPECTRA}, float64)", cache=True, nogil=True)
def scatter(x: Array, scale: float) -> Array:
    """`(bins, rows, rows)`: `scale` times the sum of x·xᴴ, for x `(bins, rows, frames)`."""
    bins, rows, frames = x.shape
    out = np.empty((bins, rows, rows), np.complex128)
    for f in range(bins):
        for i in range(rows):
            left = scale * x[f, i, 0]
            for j in range(rows):
                out[f, i, j] = left * x[f, j, 0].conjugate()
            for t in range(1, frames):
                left = scale * x[f, i, t]
                for j in range(rows):
                    out[f, i, j] += left * x[f, j, t].conjugate()
    return out


@numba.njit(f"({SPECTRA}, {SPECTRA})", cache=True, nogil=True)
def outputs(weights: Array, x: Array) -> tuple[Array, Array]:
    """Wᴴ·x `(bins, filters, frames)` for W `(bins, rows, filters)`, and its energy `(bins,)`."""
    bins, rows, filters = weights.shape
    out, energy = np.empty((bins, filters, x.shape[2]), np.complex128), np.zeros(bins)
    for f in range(bins):
        for k in range(filters):
            for t in range(x.shape[2]):
                y = 0j
                for i in range(rows):
                    y += weights[f, i, k].conjugate() * x[f, i, t]
                out[f, k, t] = y
                energy[f] += y.real**2 + y.imag**2
    return out, energy
