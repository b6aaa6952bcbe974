"""Matrices that are kept as a sum of one part a rank, so that coarsening them is rank-local."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.methods.plate.rows import Product, row_runs, stack
from qopt_mpi.methods.system import Scope


@dataclass(frozen=True)
class Numbering:
    """The global number of each local unknown. The first `owned` are this rank's, in order."""

    comm: MPI.Comm
    numbers: IntArray
    owned: int


@dataclass(frozen=True)
class Summed:
    """This rank's part of a symmetric matrix.

    Attributes:
        part: With unsorted columns.
        sizes: The sum of the absolute values in each of its rows.
    """

    numbering: Numbering
    part: sparse.csr_matrix
    sizes: FloatArray

    def coarsened(self, prolongation: sparse.csr_matrix, numbering: Numbering) -> "Summed":
        """PᵀAP, for a P between the rows of two parts. Rank-local."""
        restriction, count = prolongation.T.tocsr(), prolongation.shape[1]
        first, second = Product(), Product()
        longest = [int(np.diff(each.indptr).max(initial=0)) for each in (self.part, prolongation)]
        blocks = (
            second(first(restriction[run], self.part, longest[0]), prolongation, longest[1])
            for run in row_runs(count, 64)
        )
        return Summed(numbering, *stack(count, 90 * count, blocks))

    def operator(self, scope: Scope) -> PETSc.Mat:
        """The matrix for products alone. It shares the memory of `part`. Collective."""
        return sum_of_parts(self.part, self.numbering, self.numbering, scope)

    def assembled(self, scope: Scope) -> PETSc.Mat:
        """The matrix in the AIJ format. Collective."""
        self.part.sort_indices()
        if self.numbering.comm.size == 1:
            matrix = self.operator(scope)
        else:
            with Scope() as inner:
                matrix = scope.keep(self.operator(inner).convert("aij", PETSc.Mat()))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def majorant(self, scope: Scope) -> PETSc.Vec:
        """A diagonal that is at least the matrix, by Gershgorin's theorem. Collective."""
        places = np.arange(len(self.sizes) + 1)
        part = sparse.csr_matrix((self.sizes, places[:-1], places), self.part.shape)
        with Scope() as inner:
            diagonal = sum_of_parts(part, self.numbering, self.numbering, inner)
            return scope.keep(diagonal.getDiagonal())


def sum_of_parts(
    part: sparse.csr_matrix, rows: Numbering, columns: Numbering, scope: Scope
) -> PETSc.Mat:
    """The sum of all ranks' parts, for products. It shares the memory of `part`. Collective."""
    indices = [each.astype(PETSc.IntType, copy=False) for each in (part.indptr, part.indices)]
    local, comm = scope.keep(PETSc.Mat()), rows.comm
    local.createAIJWithArrays(part.shape, (*indices, part.data), comm=MPI.COMM_SELF)
    if comm.size == 1:
        return local
    matrix = scope.keep(PETSc.Mat().create(comm))
    matrix.setSizes([(rows.owned, None), (columns.owned, None)])
    matrix.setType("is")
    maps = [
        scope.keep(PETSc.LGMap().create(each.numbers.astype(PETSc.IntType), comm=comm))
        for each in ([rows] if rows is columns else [rows, columns])
    ]
    matrix.setLGMap(maps[0], maps[-1])
    matrix.setISLocalMat(local)
    matrix.assemble()
    return matrix
