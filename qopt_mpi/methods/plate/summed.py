"""Matrices that are kept as a sum of one part a rank, so that coarsening them is rank-local."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.methods.system import Scope

# Rows are built in runs, to bound the memory. Each costs SciPy work arrays as long as a row.
_RUN_ROWS, _MOST_RUNS = 8192, 48
# A row sum this small, relative to the row, is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Summed:
    """This rank's part of a symmetric matrix.

    Attributes:
        part: With unsorted columns.
        sizes: The sum of the absolute values in each of its rows.
        numbers: The global number of each row. The first `owned` are this rank's own.
    """

    comm: MPI.Comm
    part: sparse.csr_matrix
    sizes: FloatArray
    numbers: IntArray
    owned: int

    @classmethod
    def from_runs(
        cls,
        comm: MPI.Comm,
        numbers: IntArray,
        owned: int,
        rows: Callable[[slice], sparse.csr_matrix],
    ) -> "Summed":
        """The part whose runs of rows a function gives. Rank-local."""
        count, filled = len(numbers), 0
        starts, sizes = np.zeros(count + 1, PETSc.IntType), np.empty(count)
        columns, values = np.empty(0, PETSc.IntType), np.empty(0)
        for run in _runs(count):
            block = rows(run)
            sizes[run] = _keep_constants(block, run.start)
            starts[run.start + 1 : run.stop + 1] = filled + block.indptr[1:]
            end = filled + block.nnz
            if end > len(values):
                # Pages that are never written cost nothing, so the guess is generous.
                room = 2 * end * count // run.stop
                columns, values = _grown(columns[:filled], room), _grown(values[:filled], room)
            columns[filled:end], values[filled:end], filled = block.indices, block.data, end
        columns.resize(filled, refcheck=False)
        values.resize(filled, refcheck=False)
        part = sparse.csr_matrix((values, columns, starts), (count, count))
        return cls(comm, part, sizes, numbers, owned)

    def coarsened(self, prolongation: sparse.csr_matrix, numbers: IntArray, owned: int) -> "Summed":
        """PᵀAP, for a P between the rows of two parts. Rank-local."""
        restriction = prolongation.T.tocsr()
        return self.from_runs(
            self.comm, numbers, owned, lambda run: restriction[run] @ self.part @ prolongation
        )

    def operator(self, scope: Scope) -> PETSc.Mat:
        """The matrix for products alone. It shares the memory of `part`. Collective."""
        return self._operator(self.part, scope)

    def assembled(self, scope: Scope) -> PETSc.Mat:
        """The matrix in the AIJ format. Collective."""
        self.part.sort_indices()
        if self.comm.size == 1:
            matrix = self.operator(scope)
        else:
            with Scope() as inner:
                matrix = scope.keep(self.operator(inner).convert("aij", PETSc.Mat()))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def majorant(self, scope: Scope) -> PETSc.Vec:
        """A diagonal that is at least the matrix, by Gershgorin's theorem. Collective."""
        with Scope() as inner:
            diagonal = self._operator(sparse.diags(self.sizes + 0.0, format="csr"), inner)
            return scope.keep(diagonal.getDiagonal())

    def _operator(self, part: sparse.csr_matrix, scope: Scope) -> PETSc.Mat:
        indices = [each.astype(PETSc.IntType, copy=False) for each in (part.indptr, part.indices)]
        local = scope.keep(PETSc.Mat())
        local.createAIJWithArrays(part.shape, (*indices, part.data), comm=MPI.COMM_SELF)
        if self.comm.size == 1:
            return local
        matrix = scope.keep(PETSc.Mat().create(self.comm))
        matrix.setSizes([(self.owned, None)] * 2)
        matrix.setType("is")
        places = scope.keep(PETSc.LGMap())
        places.create(self.numbers.astype(PETSc.IntType), comm=self.comm)
        matrix.setLGMap(places, places)
        matrix.setISLocalMat(local)
        matrix.assemble()
        return matrix


def _runs(count: int) -> Iterator[slice]:
    step = max(_RUN_ROWS, count // _MOST_RUNS + 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    grown = np.empty(length, array.dtype)
    grown[: len(array)] = array
    return grown


def _keep_constants(rows: sparse.csr_matrix, first: int) -> FloatArray:
    """Make row sums that should be zero exactly so, in place; return the absolute row sums.

    On a regular mesh all rows round alike. Their sums then act as an elastic foundation, whose
    share of the energy grows like h⁻⁴. Entries on a common binary grid add up without error.
    """
    lengths, values = np.diff(rows.indptr), rows.data
    filled = np.flatnonzero(lengths)
    starts, (sizes, sums) = rows.indptr[filled], np.zeros((2, len(lengths)))
    if len(filled):
        sizes[filled] = np.add.reduceat(np.abs(values), starts)
        grid = np.repeat(np.ldexp(1.5, np.frexp(sizes)[1]), lengths)
        values += grid
        values -= grid
        sums[filled] = np.add.reduceat(values, starts)
        sums[np.abs(sums) > _ROUNDING * sizes] = 0
        changed = np.flatnonzero(sums)
        rows[changed, first + changed] = rows.diagonal(first)[changed] - sums[changed]
    return sizes
