"""Matrices that are kept as a sum of one part a rank, so that coarsening them sends nothing."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.jit.compiler import Compiled
from qopt_mpi.linalg.csr import from_blocks, from_entries, summed
from qopt_mpi.linalg.layout import Layout, Numbering
from qopt_mpi.linalg.lower_triangle import LowerTriangle
from qopt_mpi.linalg.off_diagonal import OffDiagonalBlock
from qopt_mpi.linalg.products import Product, row_runs, stack
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.stencil import Stencil, Tiles, stencil_kernel


@dataclass(frozen=True)
class UnassembledMatrix:
    """This rank's part of a symmetric matrix.

    Attributes:
        part: With unsorted columns, and without the rows that `stencil` stands for.
        sizes: The sum of the absolute values in each row.
        floats: Whether rows that nearly add up to zero are meant to.
    """

    numbering: Numbering
    part: sparse.csr_matrix
    sizes: FloatArray
    stencil: Stencil | None = None
    floats: bool = True

    @classmethod
    def stacked(
        cls,
        numbering: Numbering,
        tiles: Tiles | None,
        room: int,
        blocks: Iterable[sparse.csr_matrix],
        floats: bool = True,
    ) -> "UnassembledMatrix":
        """From runs of rows, in which those that the tiles do not need are empty. Rank-local."""
        part, sizes = stack(len(numbering.numbers), room, blocks, floats)
        if tiles is None:
            return cls(numbering, part, sizes, None, floats)
        sizes[tiles.deep] = sizes[tiles.deep[:, :1]]
        return cls(numbering, part, sizes, Stencil(tiles, part), floats)

    def explicit(self, wanted: BoolArray | None = None) -> "UnassembledMatrix":
        """The same with no stencil, right in the wanted rows or in all. Rank-local."""
        if self.stencil is None:
            return self
        rows = self.stencil.rows(np.ones(len(self.sizes), bool) if wanted is None else wanted)
        return replace(self, part=self.part + rows, stencil=None)

    def coarsened(
        self, prolongation: sparse.csr_matrix, numbering: Numbering, tiles: Tiles | None
    ) -> "UnassembledMatrix":
        """PᵀAP, for a P between the rows of two parts. Collective."""
        count = prolongation.shape[1]
        needed = np.ones(count, bool) if tiles is None else tiles.needed(count)
        restriction = _transposed(prolongation, needed)
        touched = np.zeros(len(self.sizes), bool)
        touched[restriction.indices] = True
        comm, part = numbering.comm, self.explicit(touched).part
        size = comm.allreduce(self.numbering.owned)
        first, second = Product(comm, size), Product(comm, size)
        longest = [int(np.diff(each.indptr).max(initial=0)) for each in (part, prolongation)]
        blocks = (
            second(first(restriction[run], part, longest[0]), prolongation, longest[1])
            for run in row_runs(restriction, 64)
        )
        return UnassembledMatrix.stacked(
            numbering, tiles, 90 * int(needed.sum()), blocks, self.floats
        )

    def operator(self, scope: PetscScope) -> PETSc.Mat:
        """The matrix for products alone. It takes over the memory of `part`. Collective."""
        comm, (layout, own, _), rim = self.numbering.comm, self._blocks, self._rim(scope)
        none = sparse.csr_matrix((layout.size, layout.global_size))
        stored = scope.keep(from_blocks(own, none, layout, layout))
        if rim is None and self.stencil is None:
            return stored
        needed = comm.allreduce(self.stencil is not None, MPI.LOR)
        library = stencil_kernel(comm, layout.global_size) if needed else None
        return _Product(stored, rim, self.stencil, library).matrix(layout, scope)

    def halved(self, library: Compiled | None, scope: PetscScope) -> PETSc.Mat | None:
        """A faster `operator`, which does not vanish exactly on constants. Collective.

        It is None unless all rows are stored, and the `triangle_kernel` takes them.
        """
        is_stored = self.stencil is None and self.part.indices.dtype == np.int32
        if library is None or not self.numbering.comm.allreduce(is_stored, MPI.LAND):
            return None
        layout, own, _ = self._blocks
        return _Product(LowerTriangle(library, own), self._rim(scope)).matrix(layout, scope)

    def assembled(self, scope: PetscScope) -> PETSc.Mat:
        """The matrix in the AIJ format, of one with no stencil. Collective.

        It is not marked symmetric. An entry that rounds to zero on one side only leaves a pattern
        that is not, and on such a pattern PETSc's nested dissection never ends.
        """
        layout = Layout(self.numbering.comm, self.numbering.owned)
        return scope.keep(summed(self.part, self.numbering.numbers, layout))

    def majorant(self, scope: PetscScope) -> PETSc.Vec:
        """A diagonal that is at least the matrix, by Gershgorin's theorem. Collective."""
        numbering, owned = self.numbering, self.numbering.owned
        diagonal = self._vector(scope)
        diagonal.array[:] = self.sizes[:owned]
        ghosts = numbering.numbers[owned:].astype(PETSc.IntType)
        diagonal.setValues(ghosts, self.sizes[owned:], addv=True)
        diagonal.assemble()
        return diagonal

    @cached_property
    def _blocks(self) -> tuple[Layout, sparse.csr_matrix, sparse.coo_matrix]:
        layout = Layout(self.numbering.comm, self.numbering.owned)
        return layout, *_split(self.part, layout.size, layout.size)

    def _rim(self, scope: PetscScope) -> OffDiagonalBlock | None:
        """The entries that involve other ranks, summed in their owners' rows."""
        (layout, _, shared), numbers = self._blocks, self.numbering.numbers
        if layout.comm.size == 1:
            return None
        rows = from_entries(numbers[shared.row], numbers[shared.col], shared.data, layout)
        with PetscScope() as temporary:
            return OffDiagonalBlock(rows, self._vector(temporary), scope)

    def _vector(self, scope: PetscScope) -> PETSc.Vec:
        numbering = self.numbering
        return scope.keep(PETSc.Vec().createMPI((numbering.owned, None), comm=numbering.comm))


@dataclass(frozen=True)
class _Product:
    """The entries among owned unknowns, plus those that involve other ranks, plus a stencil."""

    stored: "PETSc.Mat | LowerTriangle"
    rim: OffDiagonalBlock | None
    stencil: Stencil | None = None
    library: Compiled | None = None

    def matrix(self, layout: Layout, scope: PetscScope) -> PETSc.Mat:
        sizes = ((layout.size, layout.global_size),) * 2
        return scope.keep(PETSc.Mat().createPython(sizes, self, layout.comm)).setUp()

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        if self.rim is not None:
            self.rim.start(vector)
        self.stored.mult(vector, result)
        if self.stencil is not None:
            self.stencil.apply(vector.array_r, result.array, self.library)
        if self.rim is not None:
            self.rim.finish(vector, result)


def is_halved(matrix: PETSc.Mat) -> bool:
    """Whether this product of an `UnassembledMatrix` is its `halved` one."""
    is_shell = matrix.getType() == PETSc.Mat.Type.PYTHON
    return is_shell and isinstance(matrix.getPythonContext().stored, LowerTriangle)


def _transposed(matrix: sparse.csr_matrix, columns: BoolArray) -> sparse.csr_matrix:
    """The transpose, with only the chosen columns as its rows and the others empty."""
    if not columns.all():
        kept = np.flatnonzero(columns[matrix.indices])
        rows = np.searchsorted(matrix.indptr, kept.astype(matrix.indptr.dtype), "right") - 1
        matrix = sparse.coo_matrix((matrix.data[kept], (rows, matrix.indices[kept])), matrix.shape)
    return matrix.T.tocsr()


def prolongation_matrix(part: sparse.csr_matrix, fine: Numbering, coarse: Numbering) -> PETSc.Mat:
    """The matrix whose owned rows are those of `part`, and takes over its memory. Collective."""
    rows, columns = (Layout(each.comm, each.owned) for each in (fine, coarse))
    own, shared = _split(part, rows.size, columns.size)
    mine = shared.row < rows.size
    entries = shared.data[mine], (shared.row[mine], coarse.numbers[shared.col[mine]])
    remote = sparse.csr_matrix(entries, (rows.size, columns.global_size))
    return from_blocks(own, remote, rows, columns)


def _split(
    part: sparse.csr_matrix, rows: int, columns: int
) -> tuple[sparse.csr_matrix, sparse.coo_matrix]:
    """The leading block, in the memory of `part`, and all other entries. Rank-local."""
    end = part.indptr[rows]
    far = np.flatnonzero(part.indices[: end if columns < part.shape[1] else 0] >= columns)
    places = np.append(far, np.arange(end, part.nnz)).astype(part.indptr.dtype)
    at = np.asarray(np.searchsorted(part.indptr, places, "right")) - 1
    others = sparse.coo_matrix((part.data[places], (at, part.indices[places])), part.shape)
    # Zeros in their place spare a copy of the block. Without a column, no row has an entry.
    part.data[places], part.indices[places] = 0, 0
    block = sparse.csr_matrix((rows, columns))
    if columns:
        block.data, block.indices, block.indptr = part.data, part.indices, part.indptr[: rows + 1]
    return block, others
