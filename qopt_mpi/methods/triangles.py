"""A symmetric matrix, stored as the two halves that Gauss-Seidel sweeps need."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray
from qopt_mpi.methods.assembly import from_blocks
from qopt_mpi.methods.space import Space
from qopt_mpi.methods.system import Scope

_SOR = PETSc.Mat.SORType

# Couplings to other ranks may reach this share of the diagonal before a sweep must be damped.
_UNDAMPED = 0.9


class Rows(NamedTuple):
    """The owned rows of a symmetric matrix.

    Attributes:
        upper: The upper triangle of the square block of owned columns, with sorted rows.
        remote: The other columns, by their global numbers.
    """

    upper: sparse.csr_matrix
    remote: sparse.csr_matrix

    @classmethod
    def of(cls, matrix: PETSc.Mat) -> "Rows":
        """Those of an AIJ matrix. Rank-local."""
        (first, last), width = matrix.getOwnershipRange(), matrix.getSize()[1]
        rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(last - first, width))
        upper = sparse.triu(rows[:, first:last], format="csr")
        rows.data[(rows.indices >= first) & (rows.indices < last)] = 0
        rows.eliminate_zeros()
        return cls(upper, rows.copy())

    def matrix(self, space: Space) -> PETSc.Mat:
        """The whole matrix. Collective."""
        lower = self.upper.T.tocsr()
        lower.data[lower.indptr[1:] - 1] = 0
        return from_blocks(lower + self.upper, self.remote, space, space)


class Triangles:
    """A = M + Mᵀ - W, where M is lower triangular on each rank and W is positive definite.

    On one rank W is the diagonal of A. On several it also holds the couplings between ranks,
    and where those are strong, the diagonal of M grows until W is diagonally dominant. So the
    sweeps converge on any partition. Building one, and all its methods, are collective.

    Attributes:
        diagonal: That of W.
    """

    def __init__(self, rows: Rows, space: Space, scope: Scope) -> None:
        (upper, remote), comm = rows, space.mesh.comm
        firsts, sizes = upper.indptr[:-1], (space.size, space.global_size)
        self.diagonal = scope.keep(PETSc.Vec().createMPI(sizes, comm=comm))
        self.diagonal.array[:] = upper.data[firsts]
        self._across = None
        if comm.size > 1:
            none = sparse.csr_matrix(upper.shape)
            self._across = scope.keep(from_blocks(none, -remote, space, space))
            damping = self._damping(scope.keep(from_blocks(none, abs(remote), space, space)))
            upper.data[firsts] += damping
            self.diagonal.array[:] += 2 * damping
        self._negated = scope.keep(self.diagonal.copy())
        self._negated.scale(-1)
        # A sweep from zero ignores the remote columns, and the products need them.
        self._lower = scope.keep(from_blocks(upper.T.tocsr(), remote, space, space))
        self._upper = scope.keep(from_blocks(upper, remote, space, space))

    def forward(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹ x."""
        self._lower.SOR(x, y, sortype=_SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)

    def backward(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻ᵀ x."""
        self._upper.SOR(x, y, sortype=_SOR.LOCAL_BACKWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)

    def middle(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = W x."""
        y.pointwiseMult(self.diagonal, x)
        if self._across is not None:
            self._across.multAdd(x, y, y)

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = (A - M) x."""
        y.pointwiseMult(self._negated, x)
        self._upper.multAdd(x, y, y)

    def below(self, x: PETSc.Vec, z: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = (A - Mᵀ) x + W z."""
        y.waxpy(-1, x, z)
        y.pointwiseMult(self.diagonal, y)
        if self._across is not None:
            self._across.multAdd(z, y, y)
        self._lower.multAdd(x, y, y)

    def _damping(self, sizes: PETSc.Mat) -> FloatArray:
        """What to add to the diagonal, by the row sums of the matrix scaled to a unit one."""
        roots = np.sqrt(self.diagonal.array)
        with Scope() as scope:
            inverse, sums = map(scope.keep, sizes.createVecs())
            inverse.array[:] = 1 / roots
            sizes.mult(inverse, sums)
            excess = np.maximum(sums.array - _UNDAMPED * roots, 0)
        return excess * roots / 2
