"""Steady signals: short windows, held against the covariance by the ratios' running spread."""

import numpy as np

from fusion.arrays import Array
from fusion.detection.change.detector import (
    DOUBT,
    MOST,
    SLACK,
    Calibrated,
    ChangeDetector,
)
from fusion.protocol.messages import LABELS, Label
from fusion.signals.covariance import Covariances
from fusion.signals.evidence import FEW_SAMPLES, FIRST_SPREAD, NOTICEABLE, SUREST, USUAL_WINDOWS
from fusion.signals.segment import Segment

WINDOWS = 12  # to a survey, so that an alarm takes a small part of the time that the cure does
FIRST_WINDOWS = 4  # that the assumed spread counts for, so that the first windows cannot undo it
LEAST_BURST = 10.0  # dB; a lesser burst does little harm before the alarm that it raises


class StationaryDetector(ChangeDetector):
    def __init__(self, calibrated: Calibrated) -> None:
        super().__init__(calibrated)
        self._means = {state: np.zeros(self.RATIOS) for state in LABELS}
        self._variances = {state: np.full(self.RATIOS, FIRST_SPREAD**2) for state in LABELS}
        self._seen = dict.fromkeys(LABELS, FIRST_WINDOWS)

    def reset(self) -> None:
        super().reset()
        self._windows: dict[Label, tuple[Array, int]] = {}  # scatter and samples

    def is_burst(self, state: Label, scatter: Array, count: int) -> bool:
        limit = self._means[state][0] + (SLACK + MOST) * self._variances[state][0] ** 0.5
        whitened = (self._probes[state][0] @ scatter.ravel()).real
        return bool(whitened > count * 10 ** (max(limit, LEAST_BURST) / 10))

    def add(self, state: Label, scatter: Array, segment: Segment) -> bool:
        count = segment.count
        if before := self._windows.pop(state, None):
            scatter, count = scatter + before[0], count + before[1]
        if count < max(FEW_SAMPLES, self.calibrated.survey // WINDOWS):
            self._windows[state] = scatter, count
            return False
        spread = np.maximum(np.sqrt(self._variances[state]), NOTICEABLE)
        off = (self._decibels(state, scatter / count) - self._means[state]) / spread
        if not self.doubts:
            seen = self._seen[state] = min(self._seen[state] + 1, USUAL_WINDOWS)
            step = spread * off.clip(-SUREST, SUREST)
            self._means[state] += step / seen
            self._variances[state] += (step**2 - self._variances[state]) / seen
        self._accumulate(state, off)
        return True

    def alarmed(self, state: Label, former: Covariances) -> Covariances:
        """A window says little, so the other state needs a few that fit before it is cleared."""
        for sums in self._sums.values():
            np.maximum(sums, DOUBT + SLACK, out=sums)
        return former.empty()
