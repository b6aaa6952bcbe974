"""Spaces that have their boundary values built in, and the continuous one among them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, sum_by_label
from qopt_mpi.fem.essential import DirichletNodes, Prescribed
from qopt_mpi.fem.faces import contract, face_batches
from qopt_mpi.fem.fields import Field, Functional, Sampled
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import together


class HeldSpace(MappedSpace, ABC):
    """A space without unknowns for what is held.

    Attributes:
        from_vertices: A cell's unknowns for a linear function, from its vertex values;
            (m, dim + 1), or one such matrix for each local cell.
    """

    from_vertices: FloatArray

    @abstractmethod
    def lift(self, data: Sequence[Prescribed]) -> Field:
        """The function with ghosts that has these boundary values and no unknowns. Collective."""

    @abstractmethod
    def on_supports(self, residual: Functional, stress: Sampled | None = None) -> FloatArray:
        """A residual's value at the lift of 1, shared among the held sides. Collective.

        Args:
            residual: It need be right only in the cells `near_supports`.
            stress: The flux or stress, (c, dim, q, n). It tells the shares of sides that meet.

        Returns:
            Shape (n_owned, dim + 1, c).
        """

    @abstractmethod
    def near_supports(self) -> BoolArray:
        """The owned cells where the lift need not vanish."""


class NodalSpace(HeldSpace):
    """One that is held at Lagrange nodes."""

    held: DirichletNodes

    def lift(self, data: Sequence[Prescribed]) -> Field:
        held = self.held
        values = held.average(held.sample(data))[held.nodes.labels[self.mesh.owned]]
        return Field(self.mesh, self.basis, values.swapaxes(1, 2)).with_ghosts()

    def on_supports(self, residual: Functional, stress: Sampled | None = None) -> FloatArray:
        mesh, held = self.mesh, self.held
        values = sum_by_label(
            held.nodes.labels, mesh.halo.extend(residual.values), held.nodes.count
        )
        own = np.zeros(held.projectors.shape[:3]).swapaxes(1, 2)
        if stress is not None:
            own = held.project(self._tractions(stress))
            values -= sum_by_label(held.labels, own, held.nodes.count)
        totals = np.zeros((*mesh.boundary.shape, self.components))
        totals[held.cells, held.faces] = (own + held.transpose(values)).sum(axis=2)
        return totals[mesh.owned]

    def near_supports(self) -> BoolArray:
        touched = np.einsum("nc->n", self.held.fixed)
        return np.asarray(np.einsum("nm->n", touched[self.held.nodes.labels[self.mesh.owned]]))

    def _tractions(self, stress: Sampled) -> FloatArray:
        """∫_F φ stress·n for the nodes of each held side. Collective."""
        mesh, held, basis = self.mesh, self.held, self.basis
        sides = np.zeros(mesh.boundary.shape, bool)
        sides[held.cells, held.faces] = True
        found = np.zeros((*sides.shape, self.components, basis.face_nodes.shape[1]))
        with together(mesh.comm):
            for faces in face_batches(mesh, sides[mesh.owned], 2 * basis.degree):
                side = faces.first
                values = contract(stress(side.cells, side.points), faces.normals) * faces.weights
                table = basis.values(side.points)[:, basis.face_nodes[side.face]]
                found[side.cells, side.face] = values.transpose(2, 0, 1) @ table
        return mesh.halo.update(found)[sides]


class Continuous(NodalSpace):
    """Lagrange elements: the limit of an infinite penalty. Building one is collective."""

    def __init__(self, mesh: Mesh, held: DirichletNodes) -> None:
        self.held, nodes = held, held.nodes
        super().__init__(mesh, nodes.basis, nodes.labels, held.fixed, frames=held.frames)
        self.from_vertices = nodes.basis.nodes
