"""A selection that the center asks its driver to compute, with its held-out scores."""

import math
from dataclasses import dataclass, replace

from fusion.arrays import Array
from fusion.errors import InputError
from fusion.selection import Choice
from fusion.settings import Tuning
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.validation.held_out import DB, Estimate, Folds, restless, sampling_error

FOLD_EFFORT = 1 / 64  # of the selection's: a fold needs a good set, but no proof
# On n independent samples, choosing d weights flatters by up to 4·√(d/n), as a natural logarithm.
SAMPLING = 5.5


@dataclass(frozen=True)
class Answer:
    best: Layout
    optimal: bool
    loading: float
    grq_db: float  # on the samples that it was made from
    restless: bool  # the samples are far from independent draws of one distribution
    optimism: float = 0.0  # dB by which the same episodes score better when they are not held out
    episodes: int = 0  # that can be held out, in the state that has fewer
    held_out: Estimate | None = None  # None if too little was seen to hold any out
    present: Estimate | None = None  # of the set in use, if it was seen
    gain: Estimate | None = None  # of the best set over that


@dataclass(frozen=True, eq=False)
class Request:
    """Owns its data, so `solve` may run on another thread while the center goes on."""

    tuning: Tuning
    budget: float
    seen: Covariances
    present: frozenset[str]  # the set in use
    lost: frozenset[str]
    seed: int

    def solve(self) -> Answer | None:
        """None if nothing can be chosen: all these nodes are flat, or too costly."""
        try:
            return self._solve()
        except InputError:
            return None

    def _solve(self) -> Answer:
        seen, folds = self.seen, Folds(self.seen)
        parts = self._sets_of(folds)
        loading, levels = folds.best_loading(parts) if parts else (0.0, None)
        choice = self._select(*seen.matrices(), loading)
        best = self._part(choice)
        used = seen.model.solve(best, *seen.only(best).matrices(), loading)
        answer = Answer(best, choice.optimal, loading, used.grq_db, restless(seen, best))
        if levels is None:
            return answer

        gap = used.grq_db - folds.scores(levels).mean()
        beyond_sampling = bool(
            gap > DB * SAMPLING * math.sqrt(best.size * seen.model.hop / seen.weight)
        )
        least = sampling_error(seen)
        answer = replace(
            answer,
            restless=answer.restless or beyond_sampling,
            optimism=float(folds.scores(folds.levels([used]) - levels).mean()),
            episodes=folds.episodes,
            held_out=folds.estimate(levels, least),
        )
        if not (self.present and self.present <= seen.layout.names):
            return answer
        old = folds.levels(folds.filters([seen.layout.only(self.present)] * folds.count, loading))
        return replace(
            answer, present=folds.estimate(old, least), gain=folds.estimate(levels - old)
        )

    def _sets_of(self, folds: Folds) -> list[Layout]:
        trainings = (folds.training(fold, self.seen.layout) for fold in range(folds.count))
        try:
            return [self._part(self._select(*pair, 0, in_fold=True)) for pair in trainings]
        except InputError:  # all is flat but for what a fold holds out
            return []

    def _select(self, r1: Array, r2: Array, loading: float, in_fold: bool = False) -> Choice:
        tuning, layout = self.tuning, self.seen.layout
        costs = [tuning.cost([node]) for node in layout.nodes]
        # A warm start would carry the held-out episodes into a fold.
        start = () if in_fold else self.present
        return self.seen.model.select(
            layout,
            r1,
            r2,
            loading,
            min(self.budget, sum(costs)),
            method=tuning.method,
            solver="admm" if in_fold else tuning.solver,
            costs=costs if tuning.costs else None,
            require=[c for c, node in enumerate(layout.nodes) if node in tuning.require],
            start=[c for c, node in enumerate(layout.nodes) if node in start],
            effort=tuning.effort * (FOLD_EFFORT if in_fold else 1),
            seed=self.seed,
        )

    def _part(self, choice: Choice) -> Layout:
        return self.seen.layout.only(self.seen.layout.nodes[c] for c in choice.sensors)
