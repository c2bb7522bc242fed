"""Forward selection and backward elimination (paper, section 4.1.1)."""

from collections.abc import Sequence

from fusion.selection.problem import Found, Options, Problem


def grow(problem: Problem, sensors: Sequence[int]) -> list[int]:
    """Add the sensor that gains most, again and again, until no other fits."""
    chosen = list(sensors)
    while len(others := problem.affordable(chosen)):
        chosen.append(int(max(others, key=lambda c: problem.grq([*chosen, c]))))
    return chosen


def shrink(problem: Problem, sensors: Sequence[int]) -> list[int]:
    """Drop the sensor that is missed least, again and again, until the rest fit."""
    chosen = list(sensors)
    while problem.room(chosen) < 0:
        free = [c for c in chosen if c not in problem.required]
        chosen.remove(max(free, key=lambda c: problem.grq([s for s in chosen if s != c])))
    return chosen


def backward(problem: Problem, options: Options) -> Found:
    return Found(shrink(problem, range(problem.sensors)))
