"""The compiled inner loop of ADMM: the prox of the block max norms under the trace constraint."""

import numba
import numpy as np

from fusion.arrays import Array, Indices

ROOT_STEPS = 60
ROOT_TOLERANCE = 1e-9


@numba.njit(cache=True, nogil=True)
def _clip_blocks(
    a: Array, r1: Array, shift: float, ends: Indices, radii: Array, z: Array
) -> tuple[float, float]:
    """Set Z to the prox at A + shift·R1. Returns tr(R1·Z) and its slope in `shift`.

    The prox of radius·max|x| clips x at the level that cuts off a total magnitude of `radius`.
    """
    trace = slope = 0.0
    start = 0
    for block in range(len(ends)):
        end, radius = ends[block], radii[block]
        total = 0.0
        for e in range(start, end):
            z[e] = a[e] + shift * r1[e]
            total += abs(z[e])
        if total <= radius:
            for e in range(start, end):
                z[e] = 0
            start = end
            continue

        # Michelot's iteration: the level rises until the entries above it stay the same.
        above = end - start
        level = (total - radius) / above if radius > 0 else np.inf
        while radius > 0:
            count, total = 0, 0.0
            for e in range(start, end):
                size = abs(z[e])
                count += size > level
                total += size if size > level else 0.0
            if count >= above or count == 0:
                break
            above, level = count, (total - radius) / count

        pull = 0.0
        for e in range(start, end):
            size = abs(z[e])
            if size > level:
                along = (r1[e].conjugate() * z[e]).real / size
                pull += along
                slope += (abs(r1[e]) ** 2 - along**2) * level / size
                z[e] *= level / size
            else:
                slope += abs(r1[e]) ** 2
            trace += (r1[e].conjugate() * z[e]).real
        slope += pull**2 / above
        start = end
    return trace, slope


@numba.njit(cache=True, nogil=True)
def prox(a: Array, r1: Array, shift: float, ends: Indices, radii: Array, z: Array) -> float:
    """Set Z to the minimiser of ½‖Z − A‖² + Σ radii[b]·max|Z[block b]| with ⟨R1, Z⟩ = 1.

    a, r1, z: `(entries,)`, block by block; block b ends before `ends[b]`.
    shift: a guess at the constraint's multiplier, whose true value is returned.
    """
    low, high = -np.inf, np.inf
    reach = 0.0
    for _ in range(ROOT_STEPS):
        trace, slope = _clip_blocks(a, r1, shift, ends, radii, z)
        if abs(trace - 1) < ROOT_TOLERANCE:
            break
        if trace < 1:
            low = shift
        else:
            high = shift
        # The trace rises with the shift, so Newton's steps can be kept within a bracket.
        newton = shift + (1 - trace) / slope if slope > 0 else np.inf
        if low < newton < high:
            shift = newton
        elif high - low < np.inf:
            shift = (low + high) / 2
        else:
            reach = 4 * reach + 0.01 * abs(shift) + 1e-12
            shift += reach if trace < 1 else -reach
    return shift
