"""Block Jacobi whose blocks are large and sparse, and may reach across ranks. All collective."""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.linalg.csr import from_rows
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.parallel import exchange, global_max, global_sum
from qopt_mpi.solvers import krylov

# A rank takes blocks of at most so many times the mean of the unknowns, or this many.
_IMBALANCE, _FEW = 4, 500_000

# The rank that solves for them, rows, columns and values.
Entries = tuple[IntArray, IntArray, IntArray, FloatArray]


class BlockInverse:
    """Each block is factorised on one rank. Use `build`."""

    def __init__(
        self, layout: Layout, numbers: IntArray, matrix: sparse.csr_matrix, scope: PetscScope
    ) -> None:
        own = Layout(MPI.COMM_SELF, len(numbers))
        self.size, self.ksp = layout.size, None
        self.whole = scope.keep(PETSc.Vec().createMPI((layout.size, None), comm=layout.comm))
        self.b, self.x = (scope.keep(PETSc.Vec().createSeq(own.size, comm=own.comm)) for _ in "bx")
        places = scope.keep(PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), own.comm))
        self.scatter = scope.keep(PETSc.Scatter().create(self.whole, places, self.b, None))
        if own.size:
            self.ksp = krylov.direct(
                scope.keep(from_rows(matrix, own, own)), True, scope, "blocks_"
            )

    @classmethod
    def build(
        cls,
        layout: Layout,
        ranks: IntArray,
        entries: Iterable[Entries],
        budget: float,
        scope: PetscScope,
    ) -> "BlockInverse | None":
        """The inverse, unless it would take more than about `budget` flops an unknown.

        Args:
            ranks: The rank that solves for each owned unknown, or -1 if it is in no block.
            entries: This rank's share of the blocks' entries, with global numbers.
        """
        comm, chosen = layout.comm, np.flatnonzero(ranks >= 0)
        loads, mean = (
            np.bincount(ranks[chosen], minlength=comm.size),
            layout.global_size / comm.size,
        )
        if not 0 < global_sum(comm, loads).max() <= max(_IMBALANCE * mean, _FEW):
            return None
        (numbers,) = exchange(comm, ranks[chosen], [layout.start + chosen])[1]
        none = np.empty(0, np.int32)
        targets, *found = map(
            np.concatenate, zip((none, none, none, np.empty(0)), *entries, strict=True)
        )
        rows, columns, values = found if comm.size == 1 else exchange(comm, targets, found)[1]
        if len(numbers) < layout.global_size:
            rows, columns = (numbers.searchsorted(each) for each in (rows, columns))
        matrix = sparse.csr_matrix((values, (rows, columns)), (len(numbers),) * 2)
        del targets, found, rows, columns, values
        if global_max(comm, _flops(matrix)) > budget * mean:
            return None
        return cls(layout, numbers, matrix, scope)

    def __call__(self, residual: FloatArray) -> FloatArray:
        """Overwrite the residual with the solution, which is zero outside the blocks."""
        self.whole.array_w[:] = residual[: self.size]
        self.scatter.scatter(self.whole, self.b)
        if self.ksp is not None:
            self.ksp.solve(self.b, self.x)
        self.whole.set(0)
        self.scatter.scatter(self.x, self.whole, mode=PETSc.ScatterMode.REVERSE)
        residual[: self.size] = self.whole.array_r
        return residual


def _flops(matrix: sparse.csr_matrix) -> float:
    """Roughly those of a factorisation: each block's bandwidth bounds its largest separator."""
    if not matrix.nnz:
        return 0.0
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    widths = (places - np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1]))[order]
    # Each block begins with a row that reaches back to no other.
    reach = np.minimum.accumulate((np.arange(len(order)) - widths)[::-1])[::-1]
    starts = np.flatnonzero(reach == np.arange(len(order)))
    return float((np.maximum.reduceat(widths, starts).astype(float) ** 3).sum())
