"""The one cross-validation: a set and filter from all episodes, and how well the method does."""

from collections.abc import Callable
from dataclasses import dataclass

from fusion.arrays import Array
from fusion.selection import Choice
from fusion.signals.covariance import Covariances
from fusion.signals.layout import Layout
from fusion.signals.models.interface import Filter
from fusion.validation.held_out import Estimate, Folds, sampling_error

FOLD_EFFORT = 1 / 64  # of the selection's: a fold needs a good set, but no proof

# From R1, R2 and a loading, which is None in a fold. A fold must get no warm start from all of the
# data, since that would carry its held-out episodes in. It gives None if it has nothing to choose.
Selector = Callable[[Array, Array, float | None], Choice | None]


@dataclass(frozen=True)
class Validated:
    filter: Filter  # of the best set, on all episodes
    optimal: bool
    loading: float
    sets: list[Layout]  # each fold's; empty, and the rest None, if nothing could be held out
    levels: Array | None  # as `Folds.levels` gives them for those sets
    held_out: Estimate | None


def cross_validate(seen: Covariances, folds: Folds, select: Selector) -> Validated:
    """Each fold chooses its own set, so that the score pays for the choice too."""

    def nodes_of(choice: Choice) -> Layout:
        return seen.layout.only(seen.layout.nodes[c] for c in choice.sensors)

    choices = [select(*folds.training(fold, seen.layout), None) for fold in range(folds.count)]
    sets = [nodes_of(choice) for choice in choices if choice] if all(choices) else []
    loading, levels = folds.best_loading(sets) if sets else (0.0, None)
    choice = select(*seen.matrices(), loading)
    assert choice
    best = nodes_of(choice)
    used = seen.model.solve(best, *seen.only(best).matrices(), loading)
    held_out = None if levels is None else folds.estimate(levels, sampling_error(seen))
    return Validated(used, choice.optimal, loading, sets, levels, held_out)
