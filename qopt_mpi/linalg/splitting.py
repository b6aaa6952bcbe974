"""A symmetric matrix, stored as Gauss-Seidel sweeps need it."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray
from qopt_mpi.linalg.csr import from_blocks
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.linalg.off_diagonal import OffDiagonalBlock
from qopt_mpi.linalg.scope import PetscScope

_SOR = PETSc.Mat.SORType

# Couplings to other ranks may reach this share of the diagonal before a sweep must be damped.
_UNDAMPED = 0.9


class TriangularPart(Protocol):
    """The owned rows of a symmetric matrix, whose square block is Uᵀ + D + U.

    Attributes:
        diagonal: D.
        remote: The other columns, by their global numbers.
    """

    diagonal: FloatArray
    remote: sparse.csr_matrix

    def prepare(self, damping: FloatArray | float) -> None:
        """Add to D, once and before any other method."""

    def backward(self, x: PETSc.Vec, y: PETSc.Vec, rest: PETSc.Vec) -> None:
        """y = (D + U)⁻¹ x, and rest = U y."""

    def forward(self, x: PETSc.Vec, z: PETSc.Vec | None, y: PETSc.Vec) -> None:
        """y = z + (D + Uᵀ)⁻¹ x. This may overwrite x."""

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = U x."""

    def below(self, x: PETSc.Vec, z: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Uᵀ x + D z."""


class StoredTriangularPart:
    """The `TriangularPart` of an AIJ matrix, swept by PETSc. All collective."""

    def __init__(self, matrix: PETSc.Mat, space: Layout, scope: PetscScope) -> None:
        self.space, self.scope = space, scope
        (first, last), width = matrix.getOwnershipRange(), matrix.getSize()[1]
        rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(last - first, width))
        self._rows = sparse.triu(rows[:, first:last], format="csr")
        rows.data[(rows.indices >= first) & (rows.indices < last)] = 0
        rows.eliminate_zeros()
        self.diagonal, self.remote = self._rows.data[self._rows.indptr[:-1]], rows.copy()

    def prepare(self, damping: FloatArray | float) -> None:
        rows, none = self._rows, sparse.csr_matrix(self.remote.shape)
        self.diagonal = rows.data[rows.indptr[:-1]] = self.diagonal + damping
        self._lower, self._upper = (
            self.scope.keep(from_blocks(half, none, self.space, self.space))
            for half in (rows.T.tocsr(), rows)
        )

    def backward(self, x: PETSc.Vec, y: PETSc.Vec, rest: PETSc.Vec) -> None:
        self._upper.SOR(x, y, sortype=_SOR.LOCAL_BACKWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)
        np.subtract(x.array_r, self.diagonal * y.array_r, out=rest.array_w)

    def forward(self, x: PETSc.Vec, z: PETSc.Vec | None, y: PETSc.Vec) -> None:
        self._lower.SOR(x, y, sortype=_SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)
        if z is not None:
            y.axpy(1, z)

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._upper.mult(x, y)
        y.array -= self.diagonal * x.array_r

    def below(self, x: PETSc.Vec, z: PETSc.Vec, y: PETSc.Vec) -> None:
        self._lower.mult(x, y)
        y.array += self.diagonal * (z.array_r - x.array_r)


class GaussSeidelSplitting:
    """A = M + N, with M = D + Uᵀ lower triangular on each rank and W = M - Nᵀ positive definite.

    On one rank D is the diagonal of A, and W = D. On several, N = U + X and W = D - X, where X has
    the couplings between ranks. Where those are strong, D grows at X's expense until W is
    diagonally dominant. So the sweeps converge on any partition. All collective.

    Attributes:
        diagonal: D.
    """

    def __init__(self, part: TriangularPart, space: Layout, scope: PetscScope) -> None:
        self.part, self._across = part, None
        comm, sizes = space.comm, (space.size, space.global_size)
        self._spare = scope.keep(PETSc.Vec().createMPI(sizes, comm=comm))
        if comm.size == 1:
            part.prepare(0.0)
        else:
            damping = _damping(part, self._spare)
            part.prepare(damping)
            rows = np.flatnonzero(damping)
            columns = self._spare.getOwnershipRange()[0] + rows
            own = sparse.csr_matrix((damping[rows], (rows, columns)), part.remote.shape)
            self._across = OffDiagonalBlock(part.remote - own, self._spare, scope)
        self.diagonal = scope.keep(PETSc.Vec().createWithArray(part.diagonal, sizes, comm=comm))

    def forward(self, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec | None = None) -> None:
        """y = z + M⁻¹ x. This may overwrite x."""
        self.part.forward(x, z, y)

    def backward(self, x: PETSc.Vec, y: PETSc.Vec, rest: PETSc.Vec | None = None) -> None:
        """y = M⁻ᵀ x and, if it is given, rest = N y."""
        self.part.backward(x, y, self._spare if rest is None else rest)
        if self._across is not None and rest is not None:
            self._across.add(y, rest)

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = N x."""
        if self._across is not None:
            self._across.start(x)
        self.part.above(x, y)
        if self._across is not None:
            self._across.finish(x, y)

    def below(self, x: PETSc.Vec, z: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = Nᵀ x + W z. This may overwrite x."""
        self.part.below(x, z, y)
        if self._across is not None:
            # X is symmetric, so it reads only those entries where it has a row.
            x.array[self._across.rows] -= z.array_r[self._across.rows]
            self._across.add(x, y)

    def energy(self, x: PETSc.Vec) -> float:
        """xᵀ A x."""
        self.part.above(x, self._spare)
        self._spare.scale(2)
        self._spare.array += self.diagonal.array_r * x.array_r
        if self._across is not None:
            self._across.add(x, self._spare)
        return float(self._spare.dot(x))


def _damping(part: TriangularPart, sums: PETSc.Vec) -> FloatArray:
    """What to add to the diagonal, by the row sums of the matrix scaled to a unit one."""
    roots, damping = np.sqrt(part.diagonal), np.zeros(len(part.diagonal))
    with PetscScope() as scope:
        sizes, inverse = (
            OffDiagonalBlock(abs(part.remote), sums, scope),
            scope.keep(sums.duplicate()),
        )
        np.reciprocal(roots, out=inverse.array)
        sums.set(0)
        sizes.add(inverse, sums)
    rows = sizes.rows
    damping[rows] = np.maximum(sums.array_r[rows] - _UNDAMPED * roots[rows], 0) * roots[rows] / 2
    return damping
