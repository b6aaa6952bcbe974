"""Sparse rows, and distributed PETSc matrices from them. Collective, unless it says otherwise."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.parallel import exchange

# So many entries can be transposed within the cache.
_IN_CACHE = 1 << 19


def from_rows(rows: sparse.csr_matrix, row_space: Layout, column_space: Layout) -> PETSc.Mat:
    """The PETSc matrix with these owned rows, whose column numbers are global."""
    if not rows.has_sorted_indices and 16 * rows.shape[1] < rows.nnz < _IN_CACHE:
        rows = rows.tocsc().tocsr()  # For long rows, this sorts four times as fast.
    rows.sort_indices()
    if row_space.comm.size == 1:
        return from_blocks(rows, rows, row_space, column_space)
    first, last = column_space.start, column_space.start + column_space.size
    far = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
    starts = np.searchsorted(far, rows.indptr)
    remote = sparse.csr_matrix((rows.data[far], rows.indices[far], starts), rows.shape)
    return from_blocks(rows[:, first:last], remote, row_space, column_space)


def from_blocks(
    own: sparse.csr_matrix, remote: sparse.csr_matrix, row_space: Layout, column_space: Layout
) -> PETSc.Mat:
    """The PETSc matrix with sorted rows of owned and, on several ranks, of other columns.

    PETSc works on the arrays of `own` as they are, which saves a slow copy row by row.
    """

    def arrays(block: sparse.csr_matrix) -> tuple[IntArray, IntArray, FloatArray]:
        starts = block.indptr.astype(PETSc.IntType, copy=False)
        columns = block.indices[: block.nnz].astype(PETSc.IntType, copy=False)
        return starts, columns, block.data[: block.nnz]

    comm = row_space.comm
    sizes = [(space.size, space.global_size) for space in (row_space, column_space)]
    # PETSc renumbers the other columns in place.
    csr = arrays(own) if comm.size == 1 else (arrays(own), arrays(remote.copy()))
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)


class Blocks:
    """Room for a kernel to write the two blocks of `from_blocks`, with so many entries at most.

    Attributes:
        arrays: The starts, columns and values of each; indices have 32 bits.
    """

    def __init__(self, row_space: Layout, column_space: Layout, own: int, remote: int) -> None:
        self.spaces = row_space, column_space
        self.arrays: list[np.ndarray] = []
        # Pages that are never written cost nothing.
        for room in (own, remote):
            starts = np.empty(row_space.size + 1, np.int32)
            self.arrays += [starts, np.empty(room, np.int32), np.empty(room)]

    def matrix(self) -> PETSc.Mat:
        """The matrix that has been written."""
        (rows, space), blocks = self.spaces, []
        for first, width in ((0, space.size), (3, space.global_size)):
            starts, columns, values = self.arrays[first : first + 3]
            columns.resize(starts[-1], refcheck=False)
            values.resize(starts[-1], refcheck=False)
            blocks.append(sparse.csr_matrix((values, columns, starts), (rows.size, width)))
        return from_blocks(blocks[0], blocks[1], rows, space)


def padded_rows(columns: IntArray, values: FloatArray, width: int) -> sparse.csr_matrix:
    """Rows of equal length as a matrix, without zeros and negative columns. Rank-local."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = (values * (columns >= 0)).ravel()
    rows = sparse.csr_matrix(
        (entries, np.maximum(columns, 0).ravel(), starts), shape=(len(columns), max(width, 1))
    )
    rows.eliminate_zeros()
    return rows


def from_entries(
    rows: IntArray, columns: IntArray, values: FloatArray, space: Layout
) -> sparse.csr_matrix:
    """The owned rows of the sum of all ranks' entries, which have global numbers."""
    owners = np.asarray(np.searchsorted(space.starts, rows, side="right")) - 1
    rows, columns, values = exchange(space.comm, owners, [rows, columns, values])[1]
    shape = (space.size, max(space.global_size, 1))
    return sparse.csr_matrix((values, (rows - space.start, columns)), shape)


def summed(part: sparse.csr_matrix, numbers: IntArray, space: Layout) -> PETSc.Mat:
    """The sum of all ranks' square parts, whose unknowns have these numbers, the owned first."""
    if space.comm.size == 1:
        return from_rows(part, space, space)
    own, away = part[: space.size], part[space.size :].tocoo()
    shape = (space.size, max(space.global_size, 1))
    own = sparse.csr_matrix((own.data, numbers[own.indices], own.indptr), shape)
    own.sort_indices()
    others = from_entries(numbers[space.size :][away.row], numbers[away.col], away.data, space)
    return from_rows(own + others, space, space)


def add_rows(target: FloatArray, rows: IntArray, values: FloatArray) -> None:
    """target[rows] += values, where rows may repeat; local. np.add.at is slow for many."""
    if values.size < 2000:
        np.add.at(target, rows, values)
        return
    distinct, places = np.unique(rows, return_inverse=True)
    sums = sparse.csc_matrix((np.ones(len(rows)), places, np.arange(len(rows) + 1)))
    target[distinct] += (sums @ values.reshape(len(rows), -1)).reshape(-1, *values.shape[1:])
