"""The numbers that a driver gives in place of a reading: the ends of the 32-bit types."""

import numpy as np

from fusion.arrays import Array

# As magnitudes in single precision, in which 2147483647 travels as 2³¹.
ERROR_VALUES = np.array([2**31, 2**32, np.finfo(np.float32).max], np.float32)
LEAST = float(np.nextafter(ERROR_VALUES[0], 0))


def are_errors(values: Array) -> Array:
    size = np.minimum(np.abs(values), ERROR_VALUES[-1])
    return np.isin(size.astype(np.float32), ERROR_VALUES)


def has_error(one: float, other: float) -> bool:
    return max(abs(one), abs(other)) >= LEAST and bool(are_errors(np.array([one, other])).any())


def hold_over_errors(new: Array, last: Array) -> Array:
    """Put the value before in place of each one in `new` `(channels, count)`, and mark where.

    last: `(channels,)`, the value before the first.
    """
    errors = are_errors(new)
    latest = np.maximum.accumulate(~errors * np.arange(1, new.shape[1] + 1), axis=1)
    new[:] = np.take_along_axis(np.column_stack([last, new]), latest, axis=1)
    return errors
