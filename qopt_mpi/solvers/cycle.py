"""A symmetric multigrid cycle on arrays, whose operators need not be matrices. All collective.

A vector has an operator's `room`: first the `size` owned entries, then space that the operator
may use for ghosts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, zeros
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.parallel import global_sum

# Takes b, and writes x.
Solve = Callable[[FloatArray, FloatArray], None]
# Lanczos' estimate of the largest eigenvalue is from below, and takes so many steps.
_ESTIMATE_STEPS, _MARGIN = 8, 1.1
# By the number of steps, a relaxation damps the spectrum above this share of its top.
_FRACTIONS = {1: 0.25, 2: 0.12}


class Operator(Protocol):
    comm: MPI.Comm
    size: int
    room: int

    def multiply(self, x: FloatArray, y: FloatArray, b: FloatArray | None = None) -> None:
        """y = A x, or b - A x."""


class Relaxation(Protocol):
    def improve(self, b: FloatArray, x: FloatArray, back: bool, zero: bool) -> None:
        """Bring x nearer to A⁻¹ b. The way `back` is the adjoint; `zero` says that x is."""


class Transfer(Protocol):
    def restrict(self, b: FloatArray, x: FloatArray, coarse: FloatArray) -> None:
        """coarse = Pᵀ (b - A x)."""

    def prolong(self, coarse: FloatArray, x: FloatArray) -> None:
        """x += P coarse."""


class Views:
    """Lets PETSc work on the owned entries of arrays, for a matrix's columns and rows."""

    def __init__(self, matrix: PETSc.Mat, scope: PetscScope) -> None:
        self.matrix = matrix
        self._vectors = [scope.keep(vector) for vector in matrix.createVecs()]

    def call(
        self, method: Callable[[PETSc.Vec, PETSc.Vec], None], right: FloatArray, left: FloatArray
    ) -> None:
        for vector, array in zip(self._vectors, (right, left), strict=True):
            owned = array[: vector.getLocalSize()]
            vector.placeArray(owned if owned.flags.writeable else owned.copy())
        try:
            method(*self._vectors)
        finally:
            for vector in self._vectors:
                vector.resetArray()


class Stored(Views):
    """The `Operator` of a matrix."""

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm, scope: PetscScope) -> None:
        super().__init__(matrix, scope)
        self.comm, self.size = comm, matrix.getLocalSize()[0]
        self.room = self.size

    def multiply(self, x: FloatArray, y: FloatArray, b: FloatArray | None = None) -> None:
        self.call(self.matrix.mult, x, y)
        if b is not None:
            np.subtract(b, y, out=y)


class Interpolation(Views):
    """The `Transfer` of a matrix P, to the space of this operator."""

    def __init__(self, matrix: PETSc.Mat, operator: Operator, scope: PetscScope) -> None:
        super().__init__(matrix, scope)
        self.operator, self._residual = operator, zeros(operator.room)

    def restrict(self, b: FloatArray, x: FloatArray, coarse: FloatArray) -> None:
        self.operator.multiply(x, self._residual, b)
        self.call(lambda into, fine: self.matrix.multTranspose(fine, into), coarse, self._residual)

    def prolong(self, coarse: FloatArray, x: FloatArray) -> None:
        self.call(lambda given, fine: self.matrix.multAdd(given, fine, fine), coarse, x)


class Chebyshev:
    """Damps the spectrum of B A from `top` downwards.

    Args:
        inverse: Applies B, and may overwrite its argument.
    """

    def __init__(
        self,
        operator: Operator,
        inverse: Callable[[FloatArray], FloatArray],
        steps: int,
        top: float,
    ) -> None:
        self.operator, self.inverse, self._residual = operator, inverse, zeros(operator.room)
        fraction = _FRACTIONS[steps]
        nodes = np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
        self.roots = top * (1 + fraction + (1 - fraction) * nodes) / 2

    def improve(self, b: FloatArray, x: FloatArray, back: bool, zero: bool) -> None:
        for root in self.roots:
            if zero:
                self._residual[:], zero = b, False
            else:
                self.operator.multiply(x, self._residual, b)
            step = self.inverse(self._residual)
            step *= 1 / root
            x += step


def largest_eigenvalue(
    operator: Operator, inverse: Callable[[FloatArray], FloatArray], diagonal: FloatArray
) -> float:
    """That of B A, with a margin. A's `diagonal` gives all modes an equal start."""
    comm, owned = operator.comm, slice(operator.size)
    residual, image, direction = (zeros(operator.room) for _ in range(3))
    residual[owned] = np.random.default_rng(comm.rank).random(operator.size) - 0.5
    residual[owned] *= np.sqrt(diagonal[owned])
    # The coefficients of conjugate gradients are those of Lanczos' matrix.
    lengths: list[float] = []
    norms: list[float] = []
    for _ in range(_ESTIMATE_STEPS):
        step = inverse(residual.copy())
        norm = global_sum(comm, float(step[owned] @ residual[owned]))
        if not norm > (1e-20 * norms[0] if norms else 0):
            break
        direction *= norm / norms[-1] if norms else 0
        direction += step
        operator.multiply(direction, image)
        energy = global_sum(comm, float(direction[owned] @ image[owned]))
        if not energy > 0:
            break
        norms.append(norm)
        lengths.append(norm / energy)
        image *= lengths[-1]
        residual -= image
    if not lengths:
        return 1.0
    inverses, ratios = 1 / np.array(lengths), np.divide(norms[1:], norms[:-1])
    beside = np.sqrt(ratios) * inverses[:-1]
    inverses[1:] += ratios * inverses[:-1]
    return _MARGIN * float(np.linalg.eigvalsh(np.diag(inverses) + np.diag(beside, -1))[-1])


class Correction:
    """From a coarser space, whose vectors have this `room`."""

    def __init__(self, transfer: Transfer, solve: Solve, room: int) -> None:
        self.transfer, self.solve, self._b, self._x = transfer, solve, zeros(room), zeros(room)

    def improve(self, b: FloatArray, x: FloatArray) -> None:
        self.transfer.restrict(b, x, self._b)
        self.solve(self._b, self._x)
        self.transfer.prolong(self._x, x)


@dataclass(frozen=True)
class Cycle:
    """A `Solve`: the relaxations, the correction if there is one, and the relaxations backwards."""

    relaxations: Sequence[Relaxation]
    correction: Correction | None

    def __call__(self, b: FloatArray, x: FloatArray) -> None:
        x.fill(0)
        for number, relaxation in enumerate(self.relaxations):
            relaxation.improve(b, x, back=False, zero=number == 0)
        if self.correction is not None:
            self.correction.improve(b, x)
        for relaxation in reversed(self.relaxations):
            relaxation.improve(b, x, back=True, zero=False)


class Shell:
    """The context of a PETSc matrix or preconditioner that is a function of the owned entries."""

    def __init__(self, function: Solve) -> None:
        self.function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.function(x.array_r, y.array_w)

    apply = mult

    def matrix(self, size: int, comm: MPI.Comm) -> PETSc.Mat:
        return PETSc.Mat().createPython(((size, None),) * 2, self, comm).setUp()
