"""The rate and the gaps, from time stamps or from a packet counter, a batch at a time."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.recordings.recording import Gap
from fusion.recordings.table.cells import DAY, is_unix

UNIT_NAMES = {1.0: "s", 1e-3: "ms", 1e-6: "µs", 1e-9: "ns", 60.0: "minutes", 3600.0: "hours"}
_PAUSE = 10  # usual steps, which is more than rounding or a late stamp gives
# The samples and seconds that a trial has at least. A packet's rows are stamped in a moment.
_TRIAL_SAMPLES, _TRIAL_SECONDS = 16, 0.1
_TICKS = 1e-3, 1 / 64  # seconds, of the usual coarse clocks: whole milliseconds, and Windows' timer


def roundest(rate: float, doubt: float) -> float:
    """The roundest rate within the share `doubt` of this one."""
    rounder = (2.0 ** round(math.log2(rate)), *(round(rate, digits) for digits in range(-1, 4)))
    return next((near for near in rounder if abs(near - rate) <= doubt * rate), rate)


class Clock:
    """Fits one slope to all stretches between jumps, so that rounding in the stamps cancels."""

    def __init__(
        self,
        dated: bool,
        lossy: bool = False,
        exact: bool = False,
        unit: float | None = None,
        rate: float | None = None,
    ) -> None:
        """`lossy`: rows are often lost, so a long step is a loss unless steps are also short.

        `exact`: the sensor stamps its own samples, so every long step is a loss.
        `unit`, the seconds in a stamp, and `rate` are given if the file or the user states them.
        """
        self._dated, self._lossy, self._exact = dated, lossy, exact
        self._unit, self._rate = unit, rate
        self._last: tuple[float, float] | None = None  # a sample and its stamp
        self._usual, self._limit = 0.0, math.inf
        self._now = 0.0  # since the first stamp
        self._jumps: list[tuple[int, float]] = []
        self._count, self._mean = 0, np.zeros(2)  # of (sample, time) in the present stretch
        self._scatter, self._total = np.zeros((2, 2)), 0
        self._first_sample = 0.0
        self.origin = 0.0
        self.uneven = False
        self.restarts = 0

    def add(self, start: int, stamps: Array) -> None:
        known = np.flatnonzero(np.isfinite(stamps))
        if not len(known):
            return
        samples, stamps = known + float(start), stamps[known]
        if self._last is None:
            self._first_sample, self.origin = self._last = samples[0], stamps[0]
        rows, steps = (
            np.diff(samples, prepend=self._last[0]),
            np.diff(stamps, prepend=self._last[1]),
        )
        self._last = samples[-1], stamps[-1]
        if self._dated:
            steps[steps < -DAY / 2] += DAY
        if not self._usual:
            self._calibrate(steps[rows > 0] / rows[rows > 0])
        back = steps < -(self._limit if self.uneven else self._usual / 2)
        jumps = np.flatnonzero(back | (steps - (rows - 1) * self._usual > self._limit))
        if self._usual:
            self.restarts += int(back.sum())
            steps[back] = self._usual
        else:
            jumps = jumps[:0]
        times = self._now + np.cumsum(steps)
        self._now = times[-1]
        for place, points in enumerate(np.split(np.stack([samples, times], axis=1), jumps)):
            if place:
                self._jumps.append((int(points[0, 0]), points[0, 1]))
                self._count = 0
            if len(points):
                self._fit(points)

    def _calibrate(self, steps: Array) -> None:
        forward = steps[steps > 0]
        if not len(forward) or len(forward) < np.sum(steps < 0):
            return
        self._usual = float(np.quantile(forward, 0.1 if self._exact else 0.5, method="lower"))
        self._limit = 1.55 * self._usual
        steps = self._without_pauses(steps)
        long = steps[steps > self._limit]
        if len(long) >= 8 and not self._exact and not self._are_losses(steps):
            self._limit = 2 * float(np.quantile(long, 0.9, method="lower"))
            self.uneven = True
        self.uneven |= bool(np.mean(steps == 0) > 0.1)

    def _without_pauses(self, steps: Array) -> Array:
        """Very long steps lie between trials, or else between packets stamped on arrival."""
        pauses = np.flatnonzero(steps > _PAUSE * self._usual)
        if len(pauses) < 2 or (samples := np.median(np.diff(pauses))) < _TRIAL_SAMPLES:
            return steps
        if self._rate:  # within a trial, a step is a sample's, but for rounding
            units = [self._unit] if self._unit else [1.0, 1e-3, 1e-6, 1e-9]
            trials = any(0.5 < self._rate * self._usual * unit < 1.55 for unit in units)
        else:
            unit = self._unit or self._likely_unit(self._usual) or 1e-6
            trials = samples * self._usual * unit >= _TRIAL_SECONDS
        return np.delete(steps, pauses) if trials else steps

    def _are_losses(self, steps: Array) -> bool:
        """Lost samples leave whole steps. Stamps taken on arrival leave steps of any length."""
        ordinary = steps[(steps > 0) & (steps <= self._limit)]
        long = steps[steps > self._limit] / ordinary.mean()
        in_stamps, steps = steps, steps / ordinary.mean()
        never_short = np.quantile(steps, 0.01) > 0.5
        rounding = np.clip(np.ptp(ordinary) / ordinary.mean(), 0.15, 0.3)  # of a step
        if np.any(np.abs(long - np.round(long)) > rounding) and not (self._lossy and never_short):
            return False
        if np.sum(long) < len(steps) / 4:
            return not self._skips_ticks(in_stamps, np.round(steps))
        # A coarse clock leaves many whole steps too, but in a rhythm, so that any stretch of
        # rows has as many as the next, give or take one. Losses come at random.
        times, lag = np.cumsum(steps), max(len(steps) // 8, 1)
        low, high = np.quantile(times[lag:] - times[:-lag], [0.25, 0.75])
        return bool(never_short and high - low > np.median(long) - 0.5)

    def _skips_ticks(self, steps: Array, ticks: Array) -> bool:
        """Whole milliseconds at 960 Hz, say, skip one at even intervals, though nothing is lost.

        ticks: each step as a whole number of ordinary ones.
        """
        unit = self._unit or self._likely_unit(self._usual) or (1e-3 if self._rate else 1.0)
        long, short = ticks > 1, (ticks == 1) | (ticks == 2)
        seconds = unit * steps[short].sum() / ticks[short].sum()
        tick = next((t for t in _TICKS if math.isclose(seconds, t, rel_tol=1e-3)), None)
        if not tick or np.median(ticks[long]) > 2:
            return False
        if self._rate and not 0.5 < self._rate * tick < 1:
            return False
        apart = np.diff(np.flatnonzero(long), prepend=0, append=len(long))
        return bool(np.mean(np.abs(apart - apart.mean()) <= max(apart.mean() / 4, 1)) > 0.75)

    def _fit(self, points: Array) -> None:
        mean, count = points.mean(axis=0), self._count + len(points)
        centred, shift = points - mean, mean - self._mean
        self._scatter += centred.T @ centred
        self._scatter += np.outer(shift, shift) * self._count * len(points) / count
        self._mean += shift * len(points) / count
        self._count, self._total = count, self._total + len(points)

    @property
    def step(self) -> float:
        """Between samples, in the stamps' unit. 0 if they do not rise."""
        (xx, xy), _ = self._scatter
        return float(xy / xx) if self._usual and xy > 0 else 0.0

    @property
    def first(self) -> float:
        """The first sample's time, in the stamps' unit, even if it has no stamp."""
        return float(self.origin - self._first_sample * self.step)

    def likely_unit(self) -> float | None:
        """Seconds in a stamp, or None if its size leaves two ordinary readings."""
        return self._likely_unit(self.step)

    def _likely_unit(self, step: float) -> float | None:
        if self._dated:
            return 1.0
        for unit in (1.0, 1e-3, 1e-6, 1e-9):
            if is_unix(self.origin * unit) and step * unit >= 1e-6:
                return unit
        if 2e-6 < step < 0.9:
            return 1.0
        return 1e-3 if 1.1 < step < 900 else None

    @property
    def _doubt(self) -> float:
        """The share by which the fitted step may be wrong."""
        (xx, xy), (_, yy) = self._scatter
        return float(min(math.sqrt(max(yy - xy * self.step, 0) / xx) / self.step, 0.02) + 1e-7)

    def rate(self, unit: float) -> float:
        """The roundest rate that the stamps cannot tell from the fitted one."""
        rounding = 0.5 / self.step if self._exact else 0.0  # 120 Hz is 8333 µs, in every row
        return roundest(1 / (self.step * unit), self._doubt + rounding)

    def gaps(self, rate: float) -> list[Gap]:
        if not self.step or not self._jumps:
            return []
        # Counted in samples, so that they agree with whichever rate is used.
        samples, times = zip(*self._jumps, strict=True)
        places = np.array(times) / self.step
        # Between many losses the step is fitted less well, but whole samples can be counted.
        apart = np.diff(places, prepend=0)
        counted = np.cumsum(np.round(apart))
        whole = np.all(np.abs(apart - np.round(apart)) < 1 / 3)
        if whole and abs(counted[-1] - places[-1]) <= self._doubt * places[-1]:
            places = counted
        gaps = [Gap(0, 0.0)]
        for sample, place in zip(samples, places, strict=True):
            soonest = gaps[-1].seconds + (sample - gaps[-1].sample) / rate
            gaps.append(Gap(sample, max(float(place + self._first_sample) / rate, soonest)))
        return gaps[1:]

    @property
    def elapsed(self) -> float:
        """From the first stamp to the last, in their unit."""
        return float(self._now)


class PacketCounter:
    """Gaps in an OpenBCI file. Its stamps tell when packets arrived, so they show only pauses."""

    _PAUSE = 1.0  # seconds

    def __init__(self, ganglion: bool) -> None:
        self._ganglion = ganglion
        self._last: Array | None = None
        self._stride = self._repeats = 0.0
        self._losses: list[tuple[int, float, float]] = []  # sample, samples lost, seconds paused

    def add(self, start: int, index: Array, stamps: Array) -> None:
        now = np.stack([index, stamps])
        before = np.hstack([now[:, :1] if self._last is None else self._last, now[:, :-1]])
        self._last = now[:, -1:]
        steps, waits = now - before
        waits[waits < -DAY / 2] += DAY
        if not self._stride and (steps > 0).any():
            # A Daisy counts in twos, and a Ganglion may give both samples of a packet one number.
            self._stride = float(np.quantile(steps[steps > 0], 0.25, method="lower"))
            self._repeats = 2.0 if np.mean(steps[1:] == 0) > 0.4 else 1.0
        turn = 201 if self._ganglion else 256
        steps = np.where(steps < 0, steps + turn, steps)
        if self._ganglion:
            ended = np.isin(before[0], (99, 100, 199, 200, 255)) & np.isin(index, (0, 1, 100, 101))
            steps[ended] = 0
        lost = np.where(steps > self._stride, steps / (self._stride or 1) - 1, 0) * self._repeats
        for row in np.flatnonzero((lost > 0) | (waits > self._PAUSE)):
            pause = waits[row] if waits[row] > self._PAUSE else 0.0
            self._losses.append((start + int(row), float(lost[row]), float(pause)))

    def gaps(self, rate: float) -> list[Gap]:
        gaps, missed = [], 0.0
        for sample, lost, pause in self._losses:
            missed += max(lost / rate, pause - 1 / rate)
            gaps.append(Gap(sample, sample / rate + missed))
        return gaps
