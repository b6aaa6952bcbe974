"""Matrices that are kept as a sum of one part a rank, so that coarsening them is rank-local."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.methods.plate.lattice import Stencil, Tiles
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
        part: With unsorted columns, and without the rows that `stencil` stands for.
        sizes: The sum of the absolute values in each row.
    """

    numbering: Numbering
    part: sparse.csr_matrix
    sizes: FloatArray
    stencil: Stencil | None = None

    @classmethod
    def stacked(
        cls,
        numbering: Numbering,
        tiles: Tiles | None,
        room: int,
        blocks: Iterable[sparse.csr_matrix],
    ) -> "Summed":
        """From runs of rows, in which those that the tiles do not need are empty. Rank-local."""
        part, sizes = stack(len(numbering.numbers), room, blocks)
        if tiles is None:
            return cls(numbering, part, sizes)
        sizes[tiles.deep] = sizes[tiles.deep[:, :1]]
        return cls(numbering, part, sizes, Stencil(tiles, part))

    def explicit(self, wanted: BoolArray | None = None) -> "Summed":
        """The same with no stencil, right in the wanted rows or in all. Rank-local."""
        if self.stencil is None:
            return self
        rows = self.stencil.rows(np.ones(len(self.sizes), bool) if wanted is None else wanted)
        return Summed(self.numbering, self.part + rows, self.sizes)

    def coarsened(
        self, prolongation: sparse.csr_matrix, numbering: Numbering, tiles: Tiles | None
    ) -> "Summed":
        """PᵀAP, for a P between the rows of two parts. Rank-local."""
        count = prolongation.shape[1]
        needed = np.ones(count, bool) if tiles is None else tiles.needed(count)
        restriction = _transposed(prolongation, needed)
        touched = np.zeros(len(self.sizes), bool)
        touched[restriction.indices] = True
        part, first, second = self.explicit(touched).part, Product(), Product()
        longest = [int(np.diff(each.indptr).max(initial=0)) for each in (part, prolongation)]
        blocks = (
            second(first(restriction[run], part, longest[0]), prolongation, longest[1])
            for run in row_runs(restriction, 64)
        )
        return Summed.stacked(numbering, tiles, 90 * int(needed.sum()), blocks)

    def operator(self, scope: Scope) -> PETSc.Mat:
        """The matrix for products alone. It shares the memory of `part`. Collective."""
        comm, stored = (
            self.numbering.comm,
            sum_of_parts(self.part, self.numbering, self.numbering, scope),
        )
        if not comm.allreduce(self.stencil is not None, MPI.LOR):
            return stored
        context = _WithStencil(stored, self.stencil)
        matrix = scope.keep(PETSc.Mat().createPython(stored.getSizes(), context, stored.comm))
        matrix.setUp()
        return matrix

    def assembled(self, scope: Scope) -> PETSc.Mat:
        """The matrix in the AIJ format, of one with no stencil. Collective.

        It is not marked symmetric. An entry that rounds to zero on one side only leaves a pattern
        that is not, and on such a pattern PETSc's nested dissection never ends.
        """
        self.part.sort_indices()
        if self.numbering.comm.size == 1:
            return self.operator(scope)
        with Scope() as inner:
            return scope.keep(self.operator(inner).convert("aij", PETSc.Mat()))

    def majorant(self, scope: Scope) -> PETSc.Vec:
        """A diagonal that is at least the matrix, by Gershgorin's theorem. Collective."""
        numbering, owned = self.numbering, self.numbering.owned
        diagonal = scope.keep(PETSc.Vec().createMPI((owned, None), comm=numbering.comm))
        diagonal.array[:] = self.sizes[:owned]
        ghosts = numbering.numbers[owned:].astype(PETSc.IntType)
        diagonal.setValues(ghosts, self.sizes[owned:], addv=True)
        diagonal.assemble()
        return diagonal


@dataclass(frozen=True)
class _WithStencil:
    stored: PETSc.Mat
    stencil: Stencil | None

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self.stored.mult(vector, result)
        if self.stencil is not None:
            self.stencil.apply(vector.array_r, result.array)


def _transposed(matrix: sparse.csr_matrix, columns: BoolArray) -> sparse.csr_matrix:
    """The transpose, with only the chosen columns as its rows and the others empty."""
    if not columns.all():
        kept = np.flatnonzero(columns[matrix.indices])
        rows = np.searchsorted(matrix.indptr, kept.astype(matrix.indptr.dtype), "right") - 1
        matrix = sparse.coo_matrix((matrix.data[kept], (rows, matrix.indices[kept])), matrix.shape)
    return matrix.T.tocsr()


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
