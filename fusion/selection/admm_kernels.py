"""The compiled step of ADMM: the prox of a weighted sum of block max norms."""

import numba

from fusion.arrays import Array, Indices


@numba.njit(cache=True, nogil=True)
def clip_blocks(y: Array, ends: Indices, radii: Array) -> Array:
    """The z that minimises ½‖z − y‖² + Σ radii[b]·max|z[block b]|.

    y: `(entries,)`, real or complex, block by block; block b ends before `ends[b]`.

    Each block is clipped at the level that cuts off a total magnitude of its radius.
    """
    z = y.copy()
    start = 0
    for block in range(len(ends)):
        end = ends[block]
        # Michelot's iteration: raise the level until the entries above it stay the same.
        level, above = 0.0, end - start + 1
        while True:
            count, total = 0, 0.0
            for e in range(start, end):
                if abs(y[e]) > level:
                    count += 1
                    total += abs(y[e])
            if count == 0 or count >= above or total <= radii[block]:
                break
            level, above = (total - radii[block]) / count, count
        for e in range(start, end):
            if abs(y[e]) > level:
                z[e] = y[e] * (level / abs(y[e]))
        start = end
    return z
