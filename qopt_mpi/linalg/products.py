"""Sparse matrices that are built a run of rows at a time, to bound the memory."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

from qopt_mpi.arrays import FloatArray, zeros
from qopt_mpi.jit.compiler import compiled

_RUN_ENTRIES = 40_000
# A row sum this small, relative to the row, is rounding error.
_ROUNDING = 1e-13


def row_runs(left: sparse.csr_matrix, most: int) -> list[slice]:
    """Cut a product's left factor into runs of equal work, and at most so many of them."""
    step = max(_RUN_ENTRIES, left.nnz // most + 1)
    cuts = np.searchsorted(left.indptr, np.arange(step, left.nnz, step, dtype=left.indptr.dtype))
    return [slice(*ends) for ends in pairwise(sorted({0, *cuts.tolist(), left.shape[0]}))]


class Product:
    """Multiplies sparse matrices into arrays that the next product overwrites.

    SciPy's product first counts its entries, and takes fresh memory for them. For the kernel a
    bound will do, since pages that are never written cost nothing. Making one is collective.

    Args:
        size: About the global number of rows.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.library = compiled(comm, size, Path(__file__).with_suffix(".c"))
        self.columns, self.values, self.sums = np.empty(0, np.int32), np.empty(0), np.empty(0)

    def __call__(
        self, left: sparse.csr_matrix, right: sparse.csr_matrix, longest: int
    ) -> sparse.csr_matrix:
        """The product, with unsorted columns. No row of `right` is longer than `longest`."""
        shape, bound = (left.shape[0], right.shape[1]), left.nnz * longest + 1
        narrow = left.indices.dtype == right.indices.dtype == np.int32 and bound < 2**28
        if self.library is None or not narrow:
            return left @ right
        if bound > len(self.values):
            room = bound * 5 // 4
            self.columns, self.values = np.empty(room, np.int32), np.empty(room)
        if shape[1] > len(self.sums):
            self.sums = np.zeros(2 * shape[1])
        starts = np.empty(shape[0] + 1, np.int32)
        factors = [
            array for each in (left, right) for array in (each.indptr, each.indices, each.data)
        ]
        self.library.multiply(shape[0], *factors, self.sums, starts, self.columns, self.values)
        # The constructor would copy these views.
        result = sparse.csr_matrix(shape)
        result.indptr, result.indices = starts, self.columns[: starts[-1]]
        result.data = self.values[: starts[-1]]
        return result


def stack(
    count: int, room: int, blocks: Iterable[sparse.csr_matrix], floats: bool = True
) -> tuple[sparse.csr_matrix, FloatArray]:
    """The square matrix with these rows, made exact on constants; and its absolute row sums.

    `room` is a generous guess of its entries. Unless the matrix `floats`, a small row sum is
    meant: that of a foundation can be as small as rounding.
    """
    starts, sizes, first, filled = zeros(count + 1, np.int64), np.empty(count), 0, 0
    columns, values = np.empty(room, np.int32), np.empty(room)
    for block in blocks:
        stop, end = first + block.shape[0], filled + block.nnz
        sizes[first:stop] = _keep_constants(block, first, _ROUNDING * floats)
        starts[first + 1 : stop + 1] = block.indptr[1:] + np.int64(filled)
        if end > len(values):
            room = 3 * end * count // (2 * stop)
            columns, values = _grown(columns[:filled], room), _grown(values[:filled], room)
        columns[filled:end], values[filled:end] = block.indices, block.data
        first, filled = stop, end
    columns.resize(filled, refcheck=False)
    values.resize(filled, refcheck=False)
    return sparse.csr_matrix((values, columns, starts), (count, count)), sizes


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    grown = np.empty(length, array.dtype)
    grown[: len(array)] = array
    return grown


def _keep_constants(rows: sparse.csr_matrix, first: int, rounding: float) -> FloatArray:
    """Make row sums that should be zero exactly so, in place; return the absolute row sums.

    On a regular mesh all rows round alike. Their sums then act as an elastic foundation, whose
    share of the energy grows like h⁻⁴. Entries on a common binary grid add up without error.
    """
    lengths, (sizes, excess) = np.diff(rows.indptr), zeros((2, rows.shape[0]))
    filled = np.flatnonzero(lengths)
    for start in range(0, len(filled), 2048):
        part = filled[start : start + 2048]
        span = slice(rows.indptr[part[0]], rows.indptr[part[-1] + 1])
        values, starts = rows.data[span], rows.indptr[part] - span.start
        size = sizes[part] = np.add.reduceat(np.abs(values), starts)
        # Judged first, since the grid moves the sum of a long row by far more.
        vanishes = np.abs(np.add.reduceat(values, starts)) <= rounding * size
        # Partial sums stay below the size, and so on this grid.
        grid = np.repeat(np.ldexp(1.5, np.frexp(size)[1]), lengths[part])
        values += grid
        values -= grid
        excess[part] = np.add.reduceat(values, starts) * vanishes
    wrong = np.flatnonzero(excess)
    if len(wrong):
        # A rank's part of a ghost's row may have no diagonal.
        diagonal = rows.diagonal(first)
        wrong = wrong[diagonal[wrong] != 0]
        rows[wrong, first + wrong] = diagonal[wrong] - excess[wrong]
    return sizes
