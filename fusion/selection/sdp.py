"""The semidefinite relaxation (paper, eq. `K1-sdr`), and its solution by cvxpy.

    minimise    tr(R2·V) + Σ penalty[c, d]·U[c, d]
    subject to  tr(R1·V) = 1,  V ⪰ 0,  U[c, d] ≥ |V[i, j]| for masked i, j of sensors c, d

The paper's μ·B is `penalty`. Its problem for K filters is this one with μ/K: averaging the K
diagonal blocks of V and zeroing the others keeps it feasible and costs no more.
"""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusion.arrays import Array, Indices

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Sdp:
    """All of the problem but the penalty, which changes from solve to solve."""

    r1: Array  # (rows, rows)
    r2: Array  # (rows, rows)
    starts: Indices  # (sensors + 1,) sensor c has rows starts[c]:starts[c + 1]
    mask: Mask  # (rows, rows) the entries of V that U bounds; symmetric, diagonal included

    @cached_property
    def owner(self) -> Indices:
        """The sensor of each row, `(rows,)`."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def block_norms(self, v: Array) -> Array:
        """The least U `(sensors, sensors)` for this V `(rows, rows)` (eq. `U-definition`)."""
        by_rows = np.maximum.reduceat(np.abs(v) * self.mask, self.starts[:-1], axis=0)
        return np.maximum.reduceat(by_rows, self.starts[:-1], axis=1)

    def objective(self, penalty: Array, v: Array) -> float:
        return float(np.vdot(self.r2, v).real + (penalty * self.block_norms(v)).sum())

    def restrict(self, keep: Mask) -> "Sdp":
        """The problem on the sensors marked in `keep` `(sensors,)`."""
        index = np.ix_(keep[self.owner], keep[self.owner])
        starts = np.cumsum([0, *np.diff(self.starts)[keep]])
        return Sdp(self.r1[index], self.r2[index], starts, self.mask[index])


def solve_with_cvxpy(sdp: Sdp, penalty: Array) -> Array | None:
    """V `(rows, rows)` by Clarabel, for `penalty` `(sensors, sensors)`; None if it gives up."""
    import cvxpy as cp

    is_complex = np.iscomplexobj(sdp.r1) and len(sdp.r1) > 1
    r1, r2 = (sdp.r1, sdp.r2) if is_complex else (sdp.r1.real, sdp.r2.real)
    v = cp.Variable(r1.shape, hermitian=is_complex, symmetric=not is_complex)
    u = cp.Variable(penalty.shape, symmetric=True)

    def trace_with_v(r: Array) -> Any:
        trace = cp.sum(cp.multiply(r.conj(), v))
        return cp.real(trace) if is_complex else trace

    # Where there is no penalty U would be unbounded, which interior-point methods take badly.
    bounded = sdp.mask & (penalty > 0)[np.ix_(sdp.owner, sdp.owner)]
    i, j = np.nonzero(np.triu(bounded))
    problem = cp.Problem(
        cp.Minimize(trace_with_v(r2) + cp.sum(cp.multiply(penalty, u))),
        [trace_with_v(r1) == 1, u[sdp.owner[i], sdp.owner[j]] >= cp.abs(v[i, j]), v >> 0],
    )
    with warnings.catch_warnings():
        # Only the support of V is used, and a solution of reduced accuracy still shows it.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            _interruptibly(lambda: problem.solve(solver=cp.CLARABEL))
        except cp.SolverError:
            return None
    return v.value


def _interruptibly(work: Callable[[], object]) -> None:
    """Run native code on another thread, so that this one can take Ctrl-C."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not outcome.done():
        wait([outcome], timeout=0.1)  # on Windows, a wait without end is deaf to Ctrl-C
    outcome.result()
