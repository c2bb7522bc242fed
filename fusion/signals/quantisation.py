"""The noise that a node's quantiser adds, as a power spectrum for each of its channels.

Spectra are `(channels, len(GRID))`, and their mean is the power. Samples may have been quantised
in several ways. Adding noise to the finer ones makes them all alike, and keeps a covariance
definite, which taking noise away would not.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from fusion.arrays import Array
from fusion.signals.layout import Layout

POINTS = 128  # as many as the frequencies that a set is scored on
GRID = np.pi * (np.arange(POINTS) + 0.5) / POINTS  # radians a sample

Noise = Mapping[str, Array]  # by node; one that is not in it has none
EXACT: Noise = {}


def response(taps: Array) -> Array:
    """`(..., POINTS)`: the power gain of FIR filters `(..., taps)`, of up to 4·POINTS taps."""
    return np.abs(np.fft.rfft(taps, 4 * POINTS)[..., 1::2]) ** 2


def autocorrelation(spectra: Array, lags: int) -> Array:
    """`(..., lags)`."""
    return spectra @ np.cos(np.outer(GRID, np.arange(lags))) / POINTS


def stacked(noise: Noise, layout: Layout) -> Array:
    """The spectra of all channels of a layout."""
    nodes = zip(layout.nodes, layout.channels, strict=True)
    return np.vstack([noise[n] if n in noise else np.zeros((count, POINTS)) for n, count in nodes])


def mixed(old: Noise, new: Noise, share: float) -> Noise:
    """That of samples of which this share is new."""
    if old is new or not (old or new):
        return new
    none = np.zeros(1)
    return {n: (1 - share) * old.get(n, none) + share * new.get(n, none) for n in {*old, *new}}


def loudest(noises: Iterable[Noise], layout: Layout) -> Noise:
    """At each frequency of each channel."""
    distinct = {id(noise): noise for noise in noises}.values()
    found = {node: [noise[node] for noise in distinct if node in noise] for node in layout.nodes}
    return {node: np.max(spectra, axis=0) for node, spectra in found.items() if spectra}
