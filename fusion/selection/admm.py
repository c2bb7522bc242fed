"""The SDP of `sdp.py` by two-block ADMM, in its Douglas-Rachford form.

One matrix X = V − S/ρ holds the state: V is its positive part and S the dual slack. A step is

    V = the projection of X on the semidefinite cone
    Z = the prox of the objective at 2V − X, subject to tr(R1·Z) = 1
    X = X + Z − V

and Anderson acceleration extrapolates from the last few steps.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from fusion.arrays import Array, Indices
from fusion.selection.admm_kernels import prox
from fusion.selection.sdp import Mask, Sdp

TOLERANCE = 1e-3  # on ‖Z − V‖/‖V‖
STEPS = 500
STIFFNESS = 3.0  # ρ in units of objective/‖V‖²
ROUND = 50  # steps between looks at ρ
MEMORY = 10
POWER = 0.0
COUNT = [0, 0, 0]


@dataclass(frozen=True)
class Solution:
    """An answer, and a warm start for a problem near it. Matrices are `(rows, rows)`."""

    v: Array  # semidefinite
    z: Array  # V to within the tolerance, with exact zeros and tr(R1·Z) = 1
    slack: Array  # of the dual problem
    value: float  # the multiplier of the trace constraint, which at the optimum is the objective

    def restrict(self, rows: Mask) -> "Solution":
        index = np.ix_(rows, rows)
        return Solution(self.v[index], self.z[index], self.slack[index], self.value)


def unpenalised(sdp: Sdp) -> Solution:
    """The exact solution for a zero penalty, from the GEVD."""
    values, vectors = scipy.linalg.eigh(sdp.r1, sdp.r2, check_finite=False)
    v = np.outer(vectors[:, -1], vectors[:, -1].conj()) / values[-1]
    return Solution(v, v, sdp.r2 - sdp.r1 / values[-1], 1 / values[-1])


def solve(
    sdp: Sdp,
    penalty: Array,
    start: Solution | None = None,
    tolerance: float | None = None,
    steps: int | None = None,
) -> Solution:
    """Solve for `penalty` `(sensors, sensors)`, or come as near as `steps` allow."""
    tolerance = tolerance or TOLERANCE
    steps = steps or STEPS
    start = start or unpenalised(sdp)
    size = sdp.block_norms(start.v).diagonal()
    power = np.add.reduceat(sdp.r2.diagonal().real, sdp.starts[:-1]) / np.diff(sdp.starts)
    size = size * power
    gain = power**-0.5 * (size / size.max() + 0.01) ** POWER
    gains = np.outer(gain[sdp.owner], gain[sdp.owner])
    packing = _Packing(sdp)
    r1, r2 = packing.pack(sdp.r1 * gains), packing.pack(sdp.r2 * gains)
    radii = packing.radii(penalty * np.outer(gain, gain))
    v, slack = packing.pack(start.v / gains), packing.pack(start.slack * gains)
    value = start.value
    z = np.empty_like(v)
    rho = 0.0
    COUNT[2] += 1
    for step in range(steps):
        if step % ROUND == 0 or step == 10:
            if step:
                slack = rho * (v - x)
            wanted = (
                STIFFNESS
                * max(value, start.value / 100)
                / max(np.vdot(v, v).real, np.vdot(z, z).real if step else 0)
            )
            if not 0.5 < rho / wanted < 2:
                rho = wanted
                following = v - slack / rho
                cost, reach = r2 / rho, radii / rho
                anderson = _Anderson(following)
        x = following
        v = packing.positive_part(x)
        value = rho * prox(2 * v - x - cost, r1, value / rho, packing.ends, reach, z)
        move = z - v
        COUNT[0] += 1
        COUNT[1] += (len(gains) / 75) ** 2
        if np.vdot(move, move).real < tolerance**2 * np.vdot(z, z).real:
            break
        following = anderson.next(x, move)
    unpack = packing.unpack
    return Solution(unpack(v) * gains, unpack(z) * gains, unpack(rho * (v - x)) / gains, value)


class _Packing:
    """Hermitian matrices as vectors `(entries,)`, block by block, with the same inner product.

    A block above the diagonal stands for its mirror image too, so it is stored times √2. The
    entries outside the mask come last, as one block without a penalty.
    """

    def __init__(self, sdp: Sdp) -> None:
        self.rows, sensors = len(sdp.r1), len(sdp.starts) - 1
        i, j = np.nonzero(sdp.owner[:, None] <= sdp.owner)
        block = np.where(sdp.mask[i, j], sdp.owner[i] * sensors + sdp.owner[j], sensors**2)
        order = np.argsort(block, kind="stable")
        i, j = i[order], j[order]
        self.places: Indices = i * self.rows + j
        self.mirrors: Indices = j * self.rows + i
        self.weights = np.where(sdp.owner[i] == sdp.owner[j], 1, np.sqrt(2))
        self.blocks, counts = np.unique(block, return_counts=True)
        self.ends = counts.cumsum()
        self.upper = np.zeros(self.rows**2, sdp.r1.dtype)
        name = "heevr" if np.iscomplexobj(sdp.r1) else "syevr"
        self.eigh = scipy.linalg.get_lapack_funcs(name, (sdp.r1,))

    def pack(self, matrix: Array) -> Array:
        return matrix.take(self.places) * self.weights

    def unpack(self, packed: Array) -> Array:
        flat = np.empty(self.rows**2, packed.dtype)
        flat[self.mirrors] = packed.conj() / self.weights
        flat[self.places] = packed / self.weights
        return flat.reshape(self.rows, self.rows)

    def radii(self, penalty: Array) -> Array:
        """Each block's penalty `(blocks,)` on the packed entries."""
        weights = np.where(np.eye(len(penalty)), 1, np.sqrt(2))
        return np.append(penalty * weights, 0.0)[self.blocks]

    def positive_part(self, packed: Array) -> Array:
        """Project on the semidefinite cone. V has low rank, so few eigenvectors are needed."""
        self.upper[self.places] = packed / self.weights
        matrix = self.upper.reshape(self.rows, self.rows)
        values, vectors, rank, _, failed = self.eigh(matrix, range="V", vl=0.0, vu=1e300)
        if failed:
            values, vectors = np.linalg.eigh(matrix, "U")
            values, rank = values.clip(0), self.rows
        vectors = vectors[:, :rank]
        return self.pack((vectors * values[:rank]) @ vectors.conj().T)


class _Anderson:
    """Type-II Anderson acceleration of x ← x + move(x), which undoes a step that does harm."""

    def __init__(self, like: Array) -> None:
        self.dtype = like.dtype
        self.move_changes = np.zeros((MEMORY, like.view(float).size))
        self.image_changes = np.zeros_like(self.move_changes)
        self.gram = np.zeros((MEMORY, MEMORY))
        self.count = -1  # of changes seen; there is none until the second step
        self.move = self.image = np.empty(0)
        self.residual = np.inf

    def next(self, x: Array, move: Array) -> Array:
        image, move = (x + move).view(float), move.view(float)
        residual = float(move @ move)
        if self.count > 0 and residual > 4 * self.residual:
            self.count = -1
            return self.image.view(self.dtype)
        slot = self.count % MEMORY
        if self.count >= 0:
            np.subtract(move, self.move, out=self.move_changes[slot])
            np.subtract(image, self.image, out=self.image_changes[slot])
        self.move, self.image, self.residual = move, image, residual
        self.count += 1
        if not (held := min(self.count, MEMORY)):
            return image.view(self.dtype)
        changes = self.move_changes[:held]
        self.gram[slot, :held] = self.gram[:held, slot] = changes @ changes[slot]
        gram = self.gram[:held, :held].copy()
        gram.flat[:: held + 1] += 1e-8 * gram.trace() + 1e-6 * residual
        _, mix, failed = scipy.linalg.lapack.dposv(gram, changes @ move)
        return (image if failed else image - mix @ self.image_changes[:held]).view(self.dtype)
