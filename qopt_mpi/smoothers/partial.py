"""A smoother that is right in some cells only, and costs only as much as they do."""

from collections.abc import Callable

import numpy as np

from qopt_mpi.arrays import BoolArray, IntArray, compact
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.smoothers.base import Smoother


class PartialSmoother:
    """E with zero boundary values, on the mesh of the cells that touch `cells`. Collective.

    Eσ in a cell depends on no other cells than those.

    Args:
        build: Makes the smoother of a part, given how to take arrays by cell to that part.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: IntArray,
        build: Callable[[Mesh, Callable[[np.ndarray], np.ndarray]], Smoother],
    ) -> None:
        chosen: BoolArray = np.zeros(mesh.n_local, bool)
        chosen[cells] = True
        vertices, count = compact(mesh.cells.vertices)
        touched = np.zeros(count, bool)
        touched[vertices[mesh.halo.update(chosen)]] = True
        self.mesh, self.rows = mesh, np.flatnonzero(touched[vertices[mesh.owned]].any(axis=1))
        self.part = Mesh(mesh.comm, mesh.cells[self.rows], mesh.cell_tags, mesh.face_tags)
        self.inner = build(self.part, self._taken)
        self.basis, self.conserves_moments = self.inner.basis, self.inner.conserves_moments

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        assert not boundary_values
        found = self.inner.apply(Field(self.part, field.basis, self._taken(field.coefficients)))
        return Field(self.mesh, found.basis, self._spread(found.coefficients))

    def transpose(self, functional: Functional) -> Functional:
        given = Functional(self.part, functional.basis, functional.values[self.rows])
        found = self.inner.transpose(given)
        return Functional(self.mesh, found.basis, self._spread(found.values))

    def _taken(self, values: np.ndarray) -> np.ndarray:
        return self.part.halo.extend(values[self.rows])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        # Pages that stay zero cost nothing.
        found = np.zeros((self.mesh.n_owned, *values.shape[1:]))
        found[self.rows] = values
        return found
