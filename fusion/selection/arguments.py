"""Checks of what a user passes to `select`. Each error names its cause."""

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.linalg

from fusion.arrays import Array, Indices
from fusion.errors import InputError
from fusion.limits import MAX_ROWS
from fusion.selection.problem import COST_SLACK

# Departures from symmetry and definiteness, relative to the diagonal, that single-precision
# arithmetic or a few printed digits can explain.
ASYMMETRY = 1e-4
INDEFINITENESS = 1e-4


def whole(name: str, value: Any) -> int:
    """A count of at least 1."""
    if positive(name, value) != int(value):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return float(value)


def budgets(option: str, text: str, most: int) -> list[int]:
    """Rising, from text such as 2..12 or 2,4,8."""
    found: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:\.\.\s*(\d{1,9})\s*)?", part)
        if not match or (low := int(match[1])) > (high := int(match[2] or match[1])):
            raise InputError(f"{option} cannot be {text!r}: write it as 4, 2..12 or 2,4,8")
        if low < 1 or high > most:
            wrong = high if low else low
            raise InputError(f"with {most} sensors, {option} must be from 1 to {most}, not {wrong}")
        found.update(range(low, high + 1))
    return sorted(found)


def covariance(name: str, value: Any) -> Array:
    """A Hermitian, positive semidefinite matrix in double precision."""
    try:
        matrix = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; it must be a square matrix") from None
    if matrix.dtype.kind not in "iufc":
        raise InputError(f"{name} must be a matrix of numbers, not of {matrix.dtype}")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square covariance matrix, but has shape {matrix.shape}")
    if len(matrix) > MAX_ROWS:
        raise InputError(f"{name} has {len(matrix)} rows; the limit is {MAX_ROWS}: use fewer lags")
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"{name} holds NaN or infinity, first at [{row}, {column}]: "
            "leave non-finite samples out of the covariance"
        )
    is_complex = matrix.dtype.kind == "c" and matrix.imag.any()
    matrix = matrix.astype(complex) if is_complex else matrix.real.astype(float)

    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = size.max() or 1
    unit = matrix / size[:, None] / size
    skew = np.abs(unit - unit.conj().T)
    if skew.max() > ASYMMETRY:
        row, column = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{name} is not symmetric (Hermitian): [{row}, {column}] is {matrix[row, column]:.6g} "
            f"but [{column}, {row}] is {matrix[column, row]:.6g}"
        )
    unit[np.diag_indices(len(unit))] += INDEFINITENESS * math.sqrt(len(unit))
    if scipy.linalg.get_lapack_funcs("potrf", (unit,))(unit)[1] != 0:
        raise InputError(
            f"{name} is indefinite, so it is not a positive semidefinite covariance: "
            "estimate all of its entries from the same samples"
        )
    return (matrix + matrix.conj().T) / 2


def sensor_rows(rows: int, lags: int, groups: Any) -> list[Indices]:
    """The rows of each sensor. `groups` holds each one's channel count, or its channels."""
    if rows % lags:
        raise InputError(f"the matrices have {rows} rows, which is not a multiple of lags={lags}")
    by_channel = np.arange(rows).reshape(-1, lags)
    channels = len(by_channel)
    if groups is None:
        return list(by_channel)
    groups = _items("groups", groups)
    if all(isinstance(group, Integral) for group in groups):
        if min(groups, default=0) < 1 or sum(groups) != channels:
            raise InputError(
                f"groups must be channel counts that add up to {channels}, such as [3, 3, 1], "
                "or lists of channel indices, such as [[0, 1, 2], [3, 4, 5], [6]]"
            )
        return [part.ravel() for part in np.split(by_channel, np.cumsum(groups)[:-1])]
    members = [indices("groups", group, channels) for group in groups]
    if not all(members) or sorted(c for group in members for c in group) != list(range(channels)):
        raise InputError(
            f"groups must hold each of the {channels} channels once, and none be empty"
        )
    return [by_channel[group].ravel() for group in members]


def indices(name: str, values: Any, count: int) -> list[int]:
    """Sorted, distinct indices under `count`."""
    items = _items(name, values)
    for item in items:
        if isinstance(item, bool) or not isinstance(item, Integral) or not 0 <= int(item) < count:
            raise InputError(f"{name} holds {item!r}, but indices run from 0 to {count - 1}")
    return sorted({int(item) for item in items})


def sensor_costs(costs: Any, count: int) -> Array:
    if costs is None:
        return np.ones(count)
    items = _items("costs", costs)
    if len(items) != count:
        raise InputError(f"costs has {len(items)} entries, but there are {count} sensors")
    return np.array([positive("each of costs", cost) for cost in items])


def allowed(
    costs: Array, budget: float, required: list[int], forbidden: list[int], counted: bool
) -> list[int]:
    """The sensors that some permitted set holds."""
    if both := set(required) & set(forbidden):
        raise InputError(f"sensor {min(both)} is in both require and forbid")
    allowed = [c for c in range(len(costs)) if c not in forbidden]
    if counted and budget > len(allowed):
        which = "sensors that are not in forbid" if forbidden else "sensors"
        raise InputError(f"budget is {budget}, but there are only {len(allowed)} {which}")
    room = budget * COST_SLACK - costs[required].sum()
    if room < 0:
        raise InputError(f"require takes {costs[required].sum():g}, over the budget of {budget:g}")
    allowed = [c for c in allowed if c in required or costs[c] <= room]
    if not allowed:
        raise InputError(f"a budget of {budget:g} pays for no sensor: raise it or lower the costs")
    return allowed


def check_filters(filters: int, sizes: list[int], costs: Array, budget: float) -> None:
    most_sensors = int((np.sort(costs).cumsum() <= budget * COST_SLACK).sum())
    most = sum(sorted(sizes)[-most_sensors:])
    if filters > most:
        raise InputError(
            f"filters is {filters}, but the budget gives at most {most} (channels times lags)"
        )


def _items(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {values!r}")
    return list(values)


def not_flat(r2: Array, rows: list[Indices], allowed: list[int], required: list[int]) -> list[int]:
    """The allowed sensors that have power in some row and bin of R2, and the required ones."""
    is_live = np.einsum("...ii->i...", r2).real > np.finfo(float).tiny
    kept = [c for c in allowed if is_live[rows[c]].any() or c in required]
    if not any(is_live[rows[c]].any() for c in kept):
        raise InputError("r2 is zero for every sensor that may be chosen: all are flat")
    return kept
