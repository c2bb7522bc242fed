"""A selection that the center asks its driver to compute, with its held-out scores."""

import math
from dataclasses import dataclass, replace

from fusion.arrays import Array
from fusion.errors import InputError
from fusion.selection import Choice
from fusion.settings import Tuning
from fusion.signals.covariance import Covariances
from fusion.signals.evidence import DB
from fusion.signals.layout import Layout
from fusion.validation.choice import cross_validate
from fusion.validation.held_out import Estimate, Folds, is_non_stationary, sampling_error

FOLD_EFFORT = 1 / 64  # of the selection's: a fold needs a good set, but no proof
# On n independent samples, choosing d weights flatters by up to 4·√(d/n), as a natural logarithm.
FLATTERY = 5.5  # in place of that 4, so that the paper's model stays clear of it


@dataclass(frozen=True)
class Answer:
    best: Layout
    optimal: bool
    loading: float
    grq_db: float  # on the samples that it was made from
    non_stationary: bool  # the samples are far from independent draws of one distribution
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
    patience: float  # seconds after which the center asks anew

    def solve(self) -> Answer | None:
        """None if nothing can be chosen: all these nodes are flat, or too costly."""
        try:
            return self._solve()
        except InputError:
            return None

    def _solve(self) -> Answer:
        seen, folds = self.seen, Folds(self.seen)
        result = cross_validate(seen, folds, self._select)
        used, best, loading = result.filter, result.filter.layout, result.loading
        answer = Answer(best, result.optimal, loading, used.grq_db, is_non_stationary(seen, best))
        if (levels := result.levels) is None:
            return answer

        gap = used.grq_db - folds.scores(levels).mean()
        beyond_sampling = bool(
            gap > DB * FLATTERY * math.sqrt(best.size * seen.model.hop / seen.weight)
        )
        answer = replace(
            answer,
            non_stationary=answer.non_stationary or beyond_sampling,
            optimism=float(folds.scores(folds.levels([used]) - levels).mean()),
            episodes=folds.episodes,
            held_out=result.held_out,
        )
        if not (self.present and self.present <= seen.layout.names):
            return answer
        old = folds.levels(folds.filters([seen.layout.only(self.present)] * folds.count, loading))
        present = folds.estimate(old, sampling_error(seen))
        return replace(answer, present=present, gain=folds.estimate(levels - old))

    def _select(self, r1: Array, r2: Array, loading: float | None) -> Choice | None:
        tuning, layout, in_fold = self.tuning, self.seen.layout, loading is None
        costs = [tuning.cost([node]) for node in layout.nodes]
        start = () if in_fold else self.present
        try:
            return self.seen.model.select(
                layout,
                r1,
                r2,
                loading or 0,
                min(self.budget, sum(costs)),
                method=tuning.method,
                solver="admm" if in_fold else tuning.solver,
                costs=costs if tuning.costs else None,
                require=[c for c, node in enumerate(layout.nodes) if node in tuning.require],
                start=[c for c, node in enumerate(layout.nodes) if node in start],
                effort=tuning.effort * (FOLD_EFFORT if in_fold else 1),
                seed=self.seed,
            )
        except InputError:
            if in_fold:  # all is flat but for what it holds out
                return None
            raise
