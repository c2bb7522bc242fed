"""Forward selection and backward elimination (paper, section 4.1.1)."""

from collections.abc import Sequence

import numpy as np

from fusion.selection.moves import adding, dropping
from fusion.selection.problem import Found, Options, Problem


def forward(problem: Problem, options: Options) -> Found:
    return Found(grow(problem, problem.required))


def backward(problem: Problem, options: Options) -> Found:
    # With unequal costs, the last sensor dropped may leave room for cheaper ones.
    return Found(grow(problem, shrink(problem, range(problem.sensors))))


def grow(problem: Problem, sensors: Sequence[int]) -> list[int]:
    """Add the sensor that gains most for its cost, again and again, until no other fits."""
    chosen = list(sensors)
    while len(others := problem.affordable(chosen)):
        if problem.equal_costs:
            merit = adding(problem, chosen, others, beat=0)
        else:
            merit = (adding(problem, chosen, others) - problem.grq(chosen)) / problem.costs[others]
        chosen.append(int(others[merit.argmax()]))
    return chosen


def shrink(problem: Problem, sensors: Sequence[int]) -> list[int]:
    """Drop the sensor that is missed least for its cost, again and again, until the rest fit."""
    chosen = list(sensors)
    while problem.room(chosen) < 0:
        free = np.array([c for c in chosen if c not in problem.required])
        if problem.equal_costs:
            merit = dropping(problem, chosen, free, beat=0)
        else:
            merit = (dropping(problem, chosen, free) - problem.grq(chosen)) / problem.costs[free]
        chosen.remove(free[merit.argmax()])
    return chosen
