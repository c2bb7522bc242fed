"""The bit/s that one node sends, and that it would send with another precision.

After ideal prediction, a signal of spectrum S with quantisation noise N takes the mean over the
frequencies of ½·log₂(2πe·(S + N) / Δ²) bits a sample, where Δ is the step. What the node really
sends beyond that is measured: headers, and what its short predictor misses.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fusion.arrays import Array
from fusion.protocol.messages import LEAST_STEP, Precision
from fusion.protocol.sizes import LEAST_BITS
from fusion.signals.quantisation import response

RICE = 1.16  # Rice codes on Gaussian numbers take as many bits as this much more power would
FINEST, COARSEST = 2.0**-13, 2.0  # steps, in standard deviations: 15 bits a sample, and 1
OCTAVES = np.arange(-16, 16.5, 0.5)  # by which the steps are tried


def shaping(shape: tuple[float, ...]) -> Array:
    """The power gain that this error feedback gives the quantiser's noise."""
    return response(np.array([1, *shape]))


def noise_of(precision: Precision) -> Array:
    return np.outer(np.square(precision.steps) / 12, shaping(precision.shape))


def bits_of(spectrum: Array, steps: Array, shape: tuple[float, ...]) -> Array:
    """For one sample of all channels, with steps `(..., channels)`."""
    ratios = spectrum / steps[..., np.newaxis] ** 2 + shaping(shape) / 12
    scale = 2 * math.pi * math.e * RICE
    floor = 4 - scale / 12  # silence takes one bit
    return np.log2(scale * np.exp(np.log(ratios).mean(axis=-1)) + floor).sum(axis=-1) / 2


@dataclass(frozen=True, eq=False)
class Stream:
    """Of a node that can send compact blocks."""

    spectrum: Array  # of its signal, as in `quantisation`
    rate: float  # samples a second, with the history that each block repeats
    extra: float  # bit/s
    precision: Precision = field(default_factory=Precision)

    @property
    def least(self) -> float:
        """The bit/s under which it would be of no use."""
        return self.extra + self.rate * len(self.spectrum) * LEAST_BITS

    @cached_property
    def cost(self) -> float:
        return float(self._cost(np.array(self.precision.steps)))

    @cached_property
    def costs(self) -> Array:
        """With the steps larger by each of `OCTAVES`."""
        return self._cost(self._steps(OCTAVES[:, np.newaxis]))

    def scaled(self, octaves: float) -> "Stream":
        steps = tuple(float(f"{step:.3g}") for step in self._steps(octaves))
        return self.using(Precision(steps, self.precision.shape))

    def costing(self, cost: float) -> "Stream":
        """With all steps scaled alike, as near to this cost as they can come."""
        return self.scaled(octaves_for(self.costs, cost))

    def even(self, shape: tuple[float, ...]) -> "Stream":
        """With this shape, and steps that give each channel the same bits."""
        steps = np.exp(np.log(self.spectrum + LEAST_STEP**2).mean(axis=1) / 2)
        return self.using(Precision(tuple(steps.tolist()), shape))

    def using(self, precision: Precision) -> "Stream":
        return Stream(self.spectrum, self.rate, self.extra, precision)

    def _steps(self, octaves: Array | float) -> Array:
        spread = np.sqrt(self.spectrum.mean(axis=1))
        steps = np.multiply(self.precision.steps, np.exp2(octaves))
        return steps.clip(FINEST * spread, COARSEST * spread).clip(LEAST_STEP, 1 / LEAST_STEP)

    def _cost(self, steps: Array) -> Array:
        return self.extra + self.rate * bits_of(self.spectrum, steps, self.precision.shape)


def octaves_for(costs: Array, cost: float) -> float:
    return float(np.interp(-cost, -costs, OCTAVES))
