"""Each node's delay and its rate of change, carried forward between measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.arrays import Array
from fusion.signals.evidence import SURER, SUREST
from fusion.signals.layout import Layout

FIRST_DRIFT = 50e-6  # the spread among crystals
DRIFT_WANDER = 1e-8  # over the square root of seconds, as temperature moves a crystal
LEAST_SHIFT = 0.03  # samples: a null of 25 dB survives less


@dataclass(slots=True)
class Clock:
    """In samples. A delay reads the node's stream that much later."""

    index: int  # the sample for which the rest holds
    delay: float = 0.0
    drift: float = 0.0  # samples a sample
    variance: float = 0.0  # of the delay
    covariance: float = 0.0
    drift_variance: float = FIRST_DRIFT**2
    suspect: float = 0.0  # the last innovation, if it was a surprise
    moved: bool = False  # until it has, its stamps are kept

    def at(self, index: float) -> float:
        return self.delay + self.drift * (index - self.index)

    def shift(self, index: float) -> float:
        return self.at(index) if self.moved else 0.0

    def spread(self, index: int) -> float:
        span = index - self.index
        return (
            max(self.variance + 2 * span * self.covariance + span**2 * self.drift_variance, 0)
            ** 0.5
        )

    def advance(self, index: int, rate: float) -> None:
        span = index - self.index
        wander = DRIFT_WANDER**2 * abs(span) / rate
        self.delay, self.variance = self.at(index), self.spread(index) ** 2 + wander * span**2 / 3
        self.covariance += span * (self.drift_variance + wander / 2)
        self.drift_variance += wander
        self.index = index


class Scatter:
    """On non-stationary signals a fit errs by more than it claims. Clocks wander smoothly."""

    def __init__(self) -> None:
        self.factor = 1.0  # of the variance that the fits claim
        self._last: tuple[Layout, Array] | None = None
        self._fits = 0

    def note(self, layout: Layout, innovations: Array, information: Array) -> None:
        if self._last and self._last[0] == layout and (rank := np.linalg.matrix_rank(information)):
            step = innovations - self._last[1]
            found = min(step @ information @ step / rank / 2, 10 * self.factor)
            self._fits += 1
            self.factor = max(self.factor + (found - self.factor) / min(self._fits, 8), 1)
        self._last = layout, innovations


def update(clocks: Sequence[Clock], measured: Array, information: Array, span: int) -> None:
    """A Kalman filter's update with these delays. Their errors' correlation is not kept.

    span: the samples that the measurement is from.
    """
    variances = np.array([clock.variance for clock in clocks])
    off = measured - [clock.delay for clock in clocks]
    pull, own = information @ off, information.diagonal() + 1e-12
    # Each node's innovation against the rest; only the worst may be to blame for all of them.
    surprise = (pull / own) ** 2 / (variances + 1 / own)
    worst, suspects = int(surprise.argmax()), [clock.suspect for clock in clocks]
    for clock in clocks:
        clock.suspect = 0.0
    if surprise[worst] > SUREST**2:
        jump = clocks[worst].suspect = float(pull[worst] / own[worst])
        # An artefact does not come twice alike. With two nodes, either may be found to blame.
        before = suspects[worst] or (-sum(suspects) if len(clocks) == 2 else 0)
        if not (before and 1 / 3 < jump / before < 3) and variances[worst] < 1:
            return
        variances[worst] += jump**2
        clocks[worst].drift_variance += min((jump / (16 * span)) ** 2, FIRST_DRIFT**2)
    gain = np.linalg.solve(np.eye(len(clocks)) + information * variances, information)
    for clock, variance, push, learned in zip(
        clocks, variances.tolist(), (gain @ off).tolist(), gain.diagonal().tolist(), strict=True
    ):
        clock.delay += variance * push
        clock.drift += clock.covariance * push
        clock.drift_variance -= clock.covariance**2 * learned
        clock.covariance -= clock.covariance * variance * learned
        clock.variance = variance - variance**2 * learned
    # All are shifted or none: the estimates' errors are of the kind that does least harm together.
    informed = [clock for clock, known in zip(clocks, own, strict=True) if known > 1]
    if any(c.moved or abs(c.delay) > max(SURER * c.spread(c.index), LEAST_SHIFT) for c in informed):
        for clock in informed:
            clock.moved = True
