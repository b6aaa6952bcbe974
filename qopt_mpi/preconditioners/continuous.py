"""A scalar form on a continuous space of degree 2 or more, applied cell by cell. All collective."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, apply_to_rows, chunks
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.partial import face_matrix
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.linalg.ghosted import Ghosted
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.solvers.cycle import Stored


class Cells(Protocol):
    """The terms within the owned cells. `shapes` has functions as columns. Rank-local."""

    def product(
        self, index: IntArray, shapes: FloatArray
    ) -> Callable[[FloatArray, float, FloatArray], None]:
        """(x, factor, y) ↦ y += factor A x, where the cells' shapes have these places."""

    def diagonals(self, shapes: FloatArray) -> FloatArray:
        """Those of the cells' matrices, or nearly."""


class StoredCells:
    """The `Cells` of any form."""

    def __init__(self, form: Form) -> None:
        self.blocks = np.empty((form.mesh.n_owned, form.basis.size, form.basis.size))
        for part in chunks(len(self.blocks), form.basis.size**2):
            self.blocks[part] = form.cell_blocks(part)

    def product(
        self, index: IntArray, shapes: FloatArray
    ) -> Callable[[FloatArray, float, FloatArray], None]:
        def add(x: FloatArray, factor: float, y: FloatArray) -> None:
            rows = np.einsum("nij,nj->ni", self.blocks, x.take(index) @ shapes.T)
            y += np.bincount(index.ravel(), (rows @ (factor * shapes)).ravel(), len(y))

        return add

    def diagonals(self, shapes: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("nij,ij->nj", apply_to_rows(shapes.T, self.blocks), shapes))


class ContinuousOperator:
    """The form in the basis `shapes`, on a space that is continuous but for the faces of Σ."""

    def __init__(
        self,
        form: Form,
        space: MappedSpace,
        ghosted: Ghosted,
        cells: Cells,
        shapes: FloatArray,
        scope: PetscScope,
    ) -> None:
        self.comm, self.size, self.room = space.comm, space.size, ghosted.room
        self.ghosted, self.cells, self.shapes = ghosted, cells, shapes
        self._add, faces = cells.product(ghosted.index, shapes), face_matrix(form, space, shapes)
        self._faces = None if faces is None else Stored(scope.keep(faces), space.comm, scope)

    def multiply(self, x: FloatArray, y: FloatArray, b: FloatArray | None = None) -> None:
        self.ghosted.update(x)
        y[self.size :] = 0
        if self._faces is not None:
            self._faces.multiply(x, y[: self.size], None if b is None else b[: self.size])
        else:
            y[: self.size] = 0 if b is None else b[: self.size]
        self._add(x, 1.0 if b is None else -1.0, y)
        self.ghosted.accumulate(y)

    def diagonal(self) -> FloatArray:
        """Zero past the owned entries."""
        values = self.cells.diagonals(self.shapes)
        found = np.bincount(self.ghosted.index.ravel(), values.ravel(), self.room).astype(float)
        self.ghosted.accumulate(found)
        if self._faces is not None:
            vector = self._faces.matrix.getDiagonal()
            found[: self.size] += vector.array_r
            vector.destroy()
        return found
