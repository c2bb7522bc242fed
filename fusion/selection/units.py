"""The units that the penalised methods work in: a penalty on weights depends on them."""

import numpy as np

from fusion.arrays import Array
from fusion.selection.problem import Problem

MIXED_UNITS = 1e5  # rows whose noise powers differ by more are taken to differ in unit


def noise_amplitudes(problem: Problem) -> Array:
    """Each row's noise amplitude `(rows,)` in the units that the penalty works in.

    These are the user's, less a common factor. In mixed units the penalty would choose by unit
    and not by merit, so then all rows count as equally loud.
    """
    live = problem.scale > 0
    logs = -np.log(problem.scale[live])
    amplitudes = np.ones(len(live))
    if 2 * np.ptp(logs) <= np.log(MIXED_UNITS):
        amplitudes[live] = np.exp(logs - logs.mean())
    return amplitudes
