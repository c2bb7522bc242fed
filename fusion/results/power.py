"""Measured power in each state: the only score there is when the truth is not known.

It is the signal model's `level`, so with frames it is a mean of each frequency's dB, which no
band-pass can raise.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fusion.arrays import Array
from fusion.gevd import MOST_DB
from fusion.protocol.messages import Label
from fusion.results.trace import BINS, Trace
from fusion.settings import Tuning
from fusion.signals.models import model_for
from fusion.signals.models.interface import Filtered

SPECTRA = 128  # bins of time with frames, where each holds a whole spectrum


class MedianLevel:
    """The median level of stretches of one length. Rounding to 0.1 dB bounds its memory."""

    def __init__(self, level: Callable[[Any], float], length: int) -> None:
        self._level, self._length = level, length
        self._energy: Any = 0.0
        self._samples = 0
        self._stretches: Counter[float] = Counter()  # by their level

    def add(self, energy: float | Array, samples: int) -> None:
        self._energy, self._samples = self._energy + energy, self._samples + samples
        if self._samples >= self._length:
            self._stretches[round(self._level(self._energy / self._samples), 1)] += 1
            self._energy, self._samples = 0.0, 0

    @property
    def db(self) -> float | None:
        if not (levels := sorted(self._stretches)):
            return None
        below = np.cumsum([self._stretches[level] for level in levels])
        return levels[np.searchsorted(below, below[-1] / 2)]


class Power:
    def __init__(self, tuning: Tuning) -> None:
        self._rate, self._level = tuning.rate, model_for(tuning).level
        bins = SPECTRA if tuning.frame else BINS
        self.traces = {state: Trace(tuning.block, bins) for state in ("target", "noise")}
        self._medians = {
            state: MedianLevel(self._level, tuning.survey_samples) for state in self.traces
        }
        self.estimate = Trace(tuning.block)  # the in-sample GRQ of the filter in use, in dB
        self.samples = 0
        self._history = 0 if tuning.frame else tuning.lags - 1
        self._state: Label | None = None
        self._pure_from = 0  # the first sample whose delay lines lie wholly in that state

    def add(self, output: Filtered) -> list[Filtered]:
        """Returns it in the pieces that were counted, each with its state."""
        pieces = self._unmixed(output)
        for piece in pieces:
            self._count(piece)
        return pieces

    def _unmixed(self, output: Filtered) -> list[Filtered]:
        """Output whose delay lines still hold the state before counts for neither state."""
        if output.state != self._state:
            self._state, self._pure_from = output.state, output.index + self._history
        if (mixed := self._pure_from - output.index) <= 0:
            return [output]
        parts = (0, None, output.y[:, :mixed]), (mixed, output.state, output.y[:, mixed:])
        return [
            replace(
                output, index=output.index + at, state=state, y=y, energy=np.vdot(y, y) / len(y)
            )
            for at, state, y in parts
            if y.size
        ]

    def _count(self, output: Filtered) -> None:
        time, count = output.index / self._rate, output.y.shape[1]
        self.samples += count
        self.estimate.add(time, output.filter.grq_db, count)
        power = output.energy / count
        for state, trace in self.traces.items():
            trace.add(time, power, count if state == output.state else 0)
        if output.state:
            self._medians[output.state].add(output.energy, count)

    def measured(self, end: float, points: int = 12) -> tuple[Array, Array]:
        """Times, and the SNR in dB around each, where both states occur."""
        (times, target), (_, noise) = (trace.means(end, points) for trace in self.traces.values())
        ratios = np.array(
            [self._ratio(*pair) for pair in zip(target.T, noise.T, strict=True)], float
        )
        return times[~np.isnan(ratios)], ratios[~np.isnan(ratios)]

    def _ratio(self, target: Array | None, noise: Array | None) -> float | None:
        """In dB, of two mean powers; None unless there is some of each."""
        if target is None or noise is None or not (np.any(target > 0) and np.any(noise > 0)):
            return None
        return min(self._level(target) - self._level(noise), MOST_DB)

    def typical_snr(self) -> float | None:
        """In dB, between the two states' median levels over time.

        `snr` compares mean powers, so a few seconds in which an interferer is not cancelled can
        outweigh an hour of good output.
        """
        target, noise = (median.db for median in self._medians.values())
        if target is None or noise is None:
            return None
        return min(max(round(target - noise, 1), -MOST_DB), MOST_DB)

    def snr(self) -> tuple[float | None, str]:
        """In dB, and what it rests on. With output in one state only, it is the estimate."""
        if (db := self._ratio(*(trace.mean for trace in self.traces.values()))) is not None:
            return db, "measured"
        return self.estimate.mean, "estimated"
