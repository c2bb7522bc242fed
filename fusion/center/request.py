"""A selection that the center asks its driver to compute."""

from dataclasses import dataclass

from fusion.center.covariance import Covariances
from fusion.selection import Choice, select
from fusion.settings import Tuning


@dataclass(frozen=True, eq=False)
class Request:
    """Owns its data, so `solve` may run on another thread while the center goes on."""

    tuning: Tuning
    seen: Covariances

    def solve(self) -> Choice:
        tuning = self.tuning
        return select(
            *self.seen.matrices(),
            tuning.budget,
            lags=tuning.lags,
            filters=tuning.filters,
            method=tuning.method,
            solver=tuning.solver,
            groups=self.seen.layout.channels,
        )
