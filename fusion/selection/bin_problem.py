"""A selection problem with a pair of covariances for each frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fusion.arrays import Array, Indices
from fusion.gevd import FLOOR, hermitian, normalise
from fusion.selection.bin_eigenvalues import leading_mean
from fusion.selection.neighbours import adding, dropping
from fusion.selection.problem import Problem


@dataclass(frozen=True)
class BinProblem(Problem):
    """r1 and r2 are `(bins, rows, rows)`, and scale is `(bins, rows)`."""

    weights: Array  # (bins,) summing to 1

    @classmethod
    def of(cls, r1: Array, r2: Array, **fields: Any) -> "BinProblem":
        """With `normalise` for each bin, all at once unless one of them is singular."""
        power = np.einsum("fii->fi", r2).real
        scale = np.where(power > np.finfo(float).tiny, power, np.inf) ** -0.5
        unit1, unit2 = (r * scale[:, :, None] * scale[:, None, :] for r in (r1, r2))
        np.einsum("fii->fi", unit2)[:] = 1
        try:
            np.linalg.cholesky(unit2 - FLOOR * np.eye(r2.shape[1]))
        except np.linalg.LinAlgError:
            unit1, unit2, scale = map(np.array, zip(*map(normalise, r1, r2), strict=True))
        return cls(unit1, unit2, scale, **fields)

    @cached_property
    def _scored(self) -> tuple[Array, Array, Array]:
        """The bins that have weight: R1 and R2 as `leading_mean` takes them, and the weights."""
        used = self.weights > 0
        r1, r2 = (
            np.ascontiguousarray(np.stack([r[used].real, r[used].imag]).transpose(2, 3, 0, 1))
            for r in (self.r1, self.r2)
        )
        return r1, r2, self.weights[used]

    def grq(self, sensors: Sequence[int]) -> float:
        """The weighted geometric mean of the bins' GRQs. Adding a sensor never lowers it."""
        if not len(sensors):
            return 0.0
        r1, r2, weights = self._scored
        values = leading_mean(r1, r2, self.rows(sorted(sensors)), self.filters)
        return float(np.exp(weights @ np.log(np.maximum(values, 1e-30))))

    def solve(self, sensors: Sequence[int]) -> tuple[float, Indices, Array]:
        r1, r2 = self.pair(sensors)
        inverse = np.linalg.inv(np.linalg.cholesky(r2))
        back = hermitian(inverse)
        vectors = np.linalg.eigh(inverse @ r1 @ back)[1][:, :, ::-1]
        return self.grq(sensors), self.rows(sensors), back @ vectors[:, :, : self.filters]

    def work(self, sensors: int) -> float:
        """Of `grq` for so many sensors."""
        rows = sensors * float(self.starts[-1]) / self.sensors
        return 2e4 + len(self._scored[2]) * rows * (40 * self.filters + 4 * rows + rows**2)

    def move_work(self, base: Sequence[int]) -> float:
        return (self.sensors - len(base)) * self.work(len(base) + 1)


@adding.register
def _adding(problem: BinProblem, base: Sequence[int], among: Indices, beat: float = -1) -> Array:
    return np.array([problem.grq([*base, c]) for c in among])


@dropping.register
def _dropping(problem: BinProblem, base: Sequence[int], among: Indices, beat: float = -1) -> Array:
    return np.array([problem.grq([other for other in base if other != c]) for c in among])
