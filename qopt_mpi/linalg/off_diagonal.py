"""The part of a matrix product that involves other ranks."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.linalg.scope import PetscScope


class OffDiagonalBlock:
    """Owned rows with global columns, without the many rows that are empty. Collective.

    PETSc's own matrices visit every row, to assemble and to multiply.

    Args:
        like: A vector with the layout of the columns.
    """

    def __init__(self, rows: sparse.csr_matrix, like: PETSc.Vec, scope: PetscScope) -> None:
        self.rows = np.flatnonzero(rows.indptr[1:] != rows.indptr[:-1])
        wanted, columns = np.unique(rows.indices, return_inverse=True)
        starts = np.append(rows.indptr[self.rows], rows.nnz)
        self.matrix = sparse.csr_matrix((rows.data, columns, starts), (len(self.rows), len(wanted)))
        self.values = scope.keep(PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF))
        places = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), PETSc.COMM_SELF)
        self.scatter = scope.keep(
            PETSc.Scatter().create(like, scope.keep(places), self.values, None)
        )

    def start(self, vector: PETSc.Vec) -> None:
        """Send the vector's entries, which must stay as they are until `finish`."""
        self.scatter.begin(vector, self.values)

    def finish(self, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """Add the product to the result."""
        self.scatter.end(vector, self.values)
        result.array[self.rows] += self.matrix @ self.values.array_r

    def add(self, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        """Both at once."""
        self.start(vector)
        self.finish(vector, result)
