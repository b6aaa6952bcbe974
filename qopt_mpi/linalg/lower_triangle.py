"""Products with a symmetric matrix from half of its entries, since they wait for memory."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.jit.compiler import Compiled, compiled


def triangle_kernel(comm: MPI.Comm, size: int) -> Compiled | None:
    """The kernel, for a matrix of this global size. Collective."""
    return compiled(comm, size, Path(__file__).with_suffix(".c"))


class LowerTriangle:
    """Stands for a block that is symmetric but for rounding, with 32-bit indices. Rank-local."""

    def __init__(self, library: Compiled, block: sparse.csr_matrix) -> None:
        self.library, size = library, block.shape[0]
        starts, diagonal = np.empty(size + 1, np.int64), np.empty(size)
        # Pages that are never written cost nothing.
        columns, values = np.empty(block.nnz + 1, np.int32), np.empty(block.nnz + 1)
        self.arrays = starts, columns, values, diagonal
        library.extract(size, block.indptr, block.indices, block.data, *self.arrays)

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.library.multiply(x.getLocalSize(), *self.arrays, x.array_r, y.array_w)
