"""Random selection: the baseline that every method should beat."""

import numpy as np

from fusion.selection.problem import Found, Options, Problem


def random(problem: Problem, options: Options) -> Found:
    """The required sensors, then the others in a random order, each taken if it still fits."""
    chosen = list(problem.required)
    room = problem.room(chosen)
    for sensor in np.random.default_rng(options.seed).permutation(problem.sensors).tolist():
        if sensor not in problem.required and problem.costs[sensor] <= room:
            chosen.append(sensor)
            room -= problem.costs[sensor]
    return Found(chosen)
