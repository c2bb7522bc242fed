"""Fractional delays, by a Kaiser-windowed sinc."""

from functools import cache

import numpy as np

from fusion.arrays import Array

REACH = 12  # samples each way: the error is under −50 dB up to 0.43 of the rate
CHUNK = 2 * REACH
STEPS = 4096  # to a sample, so that rounding a shift errs far less than the sinc does
_OFFSETS = np.arange(1 - REACH, REACH + 1)
_LAGS = np.arange(2 * CHUNK)[:, np.newaxis] - np.arange(CHUNK)
_DIAGONALS = np.where((_LAGS >= 0) & (len(_OFFSETS) > _LAGS), _LAGS, len(_OFFSETS))


def shifted(samples: Array, start: int, count: int, shifts: Array) -> Array:
    """`(rows, count)`: each row of `samples` read from `start` plus its own shift on.

    A row with a shift needs `REACH` more samples on either side. One without is copied.
    """
    firsts, fractions = np.divmod(start + shifts, 1)
    chunks = -(-count // CHUNK)
    near = np.zeros((len(shifts), (chunks + 2) * CHUNK))
    for row, (first, fraction) in enumerate(zip(firsts.tolist(), fractions.tolist(), strict=True)):
        before, after = (REACH - 1, REACH) if fraction else (0, 0)
        own = samples[row, int(first) - before : int(first) + count + after]
        near[row, REACH - 1 - before : REACH - 1 + count + after] = own
    # A chunk of outputs is two products with Toeplitz matrices: far quicker than a convolution.
    toeplitz = _taps()[np.rint(fractions * STEPS).astype(int)].take(_DIAGONALS, axis=1)
    inputs = near.reshape(len(shifts), -1, CHUNK)
    out = inputs[:, :chunks] @ toeplitz[:, :CHUNK]
    out += inputs[:, 1 : chunks + 1] @ toeplitz[:, CHUNK:]
    return out.reshape(len(shifts), -1)[:, :count]


def touched(marked: Array, start: int, count: int, shifts: Array) -> Array:
    """Which of the outputs of `shifted` are made from a marked sample."""
    firsts, fractions = np.divmod(start + shifts[:, np.newaxis], 1)
    places = firsts.astype(int) + np.arange(count)
    totals = np.pad(marked.cumsum(axis=1), ((0, 0), (1, 0)))
    low, high = places - (REACH - 1) * (fractions > 0), places + 1 + REACH * (fractions > 0)
    return np.take_along_axis(totals, high, axis=1) > np.take_along_axis(totals, low, axis=1)


@cache
def _taps() -> Array:
    """For each fraction from 0 to 1, and then a zero."""
    places = _OFFSETS - np.linspace(0, 1, STEPS + 1)[:, np.newaxis]
    taps = np.sinc(places) * np.i0(5 * np.sqrt(1 - (places / REACH) ** 2))
    taps[0] = _OFFSETS == 0
    taps /= taps.sum(axis=1, keepdims=True)  # an offset must not vary with the shift
    return np.pad(taps, ((0, 0), (0, 1)))
