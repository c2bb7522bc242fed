"""A causal band-pass that carries its state from block to block."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.signal

from fusion.arrays import Array
from fusion.errors import InputError

ORDER = 4


def design(band: Sequence[float], rate: float, order: int = ORDER) -> Array:
    """Butterworth second-order sections."""
    if not 0 < band[0] < band[1] < rate / 2:
        raise InputError(
            f"the band {band[0]:g} to {band[1]:g} Hz must rise and lie between 0 and half "
            f"the rate, {rate / 2:g} Hz"
        )
    return scipy.signal.butter(order, band, "bandpass", fs=rate, output="sos")


def settling(sections: Array) -> int:
    """The samples after which the error of a filter's start has fallen by 26 dB."""
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
    return math.ceil(-3 / math.log(slowest))


class BandPass:
    def __init__(self, sections: Array) -> None:
        self._sections = sections
        self._state: Array | None = None

    def __call__(self, samples: Array) -> Array:
        """Filter `(channels, count)`. It starts as if the first sample had always been there."""
        if self._state is None:
            rest = scipy.signal.sosfilt_zi(self._sections)
            self._state = rest[:, np.newaxis, :] * samples[np.newaxis, :, :1]
        filtered, self._state = scipy.signal.sosfilt(self._sections, samples, zi=self._state)
        return filtered
