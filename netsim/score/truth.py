"""What the filter in use achieves on the field's exact covariances, beside the best there is."""

import numpy as np

from fusion.arrays import Array
from fusion.center.filterbank import Filter
from fusion.center.layout import Layout
from fusion.center.tracker import Filtered
from fusion.gevd import decibels
from fusion.results.trace import Trace
from fusion.selection import select
from fusion.settings import Tuning
from netsim.world.field import Field


def achieved(weights: Array, target: Array, noise: Array) -> float:
    """The GRQ, in dB, of the K outputs once they are decorrelated in the noise."""
    live = weights[:, weights.any(axis=0)]
    ratio = np.linalg.solve(live.T @ noise @ live, live.T @ target @ live)
    return decibels(np.trace(ratio) / weights.shape[1])


class Truth:
    def __init__(self, field: Field, layout: Layout, tuning: Tuning) -> None:
        self._layout, self._rate = layout, field.rate
        self.snr, self.optimum = Trace(tuning.block), Trace(tuning.block)
        self._pair = field.scene.covariances(tuning.lags)
        best = select(*self._pair, tuning.budget, lags=tuning.lags, filters=tuning.filters)
        self.proved, self._optimum_db = best.optimal, best.grq_db
        self._scored: tuple[Filter | None, float] = (None, 0.0)

    def powers(self) -> tuple[Array, Array]:
        """Each sensor's target power and noise power, as they are now."""
        target, noise = (r.diagonal()[:: self._layout.lags] for r in self._pair)
        return target, noise

    def add(self, output: Filtered) -> None:
        used = output.filter
        if used is not self._scored[0]:
            index = np.ix_(*[self._layout.rows_of(used.layout)] * 2)
            self._scored = used, achieved(used.weights, *(r[index] for r in self._pair))
        time, count = output.index / self._rate, output.y.shape[1]
        self.snr.add(time, self._scored[1], count)
        self.optimum.add(time, self._optimum_db, count)
