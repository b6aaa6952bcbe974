"""Crouzeix-Raviart spaces: broken P_p whose jumps are orthogonal to P_{p-1} on every face."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy.linalg import null_space
from scipy.special import eval_legendre

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, sum_by_label
from qopt_mpi.fem.essential import DirichletNodes, Prescribed, prescribed_values
from qopt_mpi.fem.faces import Side, face_batches
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.reference import Basis, on_face, simplex_rule
from qopt_mpi.reference.basis import regular_stiffness


def _rule_degree(basis: Basis) -> int:
    """That of the penalty on the boundary, which then finds no mean in U - g."""
    return 2 * basis.degree + 4


@cache
def _legendre_weights(basis: Basis) -> FloatArray:
    """Values at a face's points to their means against L_0 ... L_{p-1}; shape (p, q)."""
    points, weights = simplex_rule(basis.dim - 1, _rule_degree(basis))
    return eval_legendre(np.arange(basis.degree)[:, None], 2 * points[:, 1] - 1) * weights


@cache
def _face_moments(basis: Basis) -> FloatArray:
    """Those means of the basis functions, shape (dim + 1, p, basis.size)."""
    points = simplex_rule(basis.dim - 1, _rule_degree(basis)).points
    tables = [basis.values(on_face(points, face)) for face in range(basis.dim + 1)]
    return _legendre_weights(basis) @ np.array(tables)


class CrouzeixRaviart(MappedSpace, ABC):
    """The functions whose moments vanish on the `essential` faces and components.

    Attributes:
        from_vertices: The unknowns of a linear function, from its vertex values; (m, dim + 1).
    """

    essential: BoolArray
    from_vertices: FloatArray

    @abstractmethod
    def lift(self, data: Sequence[Prescribed]) -> Field:
        """The function with ghosts that has these boundary values and no unknowns. Collective."""

    @abstractmethod
    def on_supports(self, functional: Functional) -> FloatArray:
        """Its value at the lift of 1, shared among the essential sides; (n_owned, dim + 1, c).

        Only the cells `near_supports` matter. Collective.
        """

    def near_supports(self) -> BoolArray:
        """The owned cells where the lift need not vanish."""
        return np.asarray(np.einsum("nfc->n", self.essential[self.mesh.owned]))

    def _data_moments(self, data: Sequence[Prescribed]) -> Iterator[tuple[Side, FloatArray]]:
        """Owned essential sides, and the Legendre means of the data there; shape (n, c, p)."""
        mesh, chosen = self.mesh, np.einsum("nfc->nf", self.essential[self.mesh.owned])
        for faces in face_batches(mesh, chosen, _rule_degree(self.basis)):
            side = faces.first
            values = prescribed_values(mesh, data, side.cells, side.face, side.points, mesh.dim)
            yield side, np.einsum("kq,cqn->nck", _legendre_weights(self.basis), values)


class OddDegree(CrouzeixRaviart):
    """The unknowns are p Legendre means on each face, and what these leave in each cell."""

    shapes: FloatArray

    def __init__(self, mesh: Mesh, basis: Basis, essential: BoolArray) -> None:
        self.essential, p = essential, basis.degree
        sides = np.arange(mesh.opposite.size).reshape(mesh.opposite.shape)
        labels, count = compact(np.maximum(sides, mesh.opposite))
        fixed = np.zeros((count, mesh.dim), bool)
        fixed[labels[mesh.boundary]] = essential[mesh.boundary]
        shapes = _odd_shapes(basis)
        if inner := basis.size - (mesh.dim + 1) * p:
            by_face = (p * labels[..., None] + np.arange(p)).reshape(-1, (mesh.dim + 1) * p)
            by_cell = p * count + np.arange(mesh.n_local * inner).reshape(-1, inner)
            labels = np.hstack([by_face, by_cell])
            fixed = np.vstack([fixed.repeat(p, axis=0), np.zeros((by_cell.size, mesh.dim), bool)])
        super().__init__(mesh, basis, labels, fixed, shapes)
        self.from_vertices = np.linalg.solve(shapes, basis.nodes)

    def lift(self, data: Sequence[Prescribed]) -> Field:
        mesh, p = self.mesh, self.basis.degree
        values = np.zeros((mesh.n_owned, mesh.dim, self.basis.size))
        with together(mesh.comm):
            for side, means in self._data_moments(data):
                values[side.cells] += means @ self.shapes[:, side.face * p :][:, :p].T
        return Field(mesh, self.basis, values).with_ghosts()

    def on_supports(self, functional: Functional) -> FloatArray:
        mesh = self.mesh
        means = self.shapes[:, :: self.basis.degree][:, : mesh.dim + 1]
        cells, totals = np.flatnonzero(self.near_supports()), np.zeros(self.essential.shape)
        totals[cells] = (functional.values[cells] @ means).swapaxes(1, 2) * self.essential[cells]
        return totals[mesh.owned]


class EvenDegree(CrouzeixRaviart):
    """Continuous P_p, and in each triangle the function that is L_p on its three edges.

    The sum of the latter over a part is continuous. So where a component is held nowhere on a
    part, its first cell goes without.

    Attributes:
        bubble: That function's values at the nodes.
    """

    def __init__(self, mesh: Mesh, nodes: Nodes, essential: BoolArray, kernel: NullSpace) -> None:
        self.essential, self.held, basis = (
            essential,
            DirichletNodes(mesh, nodes, essential),
            nodes.basis,
        )
        self.bubble = (eval_legendre(basis.degree, 1 - 2 * basis.nodes).sum(axis=1) - 1) / 2
        holds = essential.sum(axis=1)[..., None]
        holds = sum_by_label(kernel.parts[:, None], holds, len(kernel.first_ids))
        loose = global_sum(mesh.comm, holds)[kernel.parts] == 0
        dependent = loose & (mesh.ids == kernel.first_ids[kernel.parts])[:, None]
        labels: IntArray = np.column_stack([nodes.labels, nodes.count + np.arange(mesh.n_local)])
        shapes = np.column_stack([np.eye(basis.size), self.bubble])
        super().__init__(mesh, basis, labels, np.vstack([self.held.fixed, dependent]), shapes)
        self.from_vertices = np.vstack([basis.nodes, np.zeros(mesh.dim + 1)])

    def lift(self, data: Sequence[Prescribed]) -> Field:
        """The continuous function with the data's vertex values and means up to L_{p-2}.

        Around a closed boundary, no function of the space need have all p means of the data.
        """
        mesh, basis, held = self.mesh, self.basis, self.held
        at_nodes = held.average(held.sample(data))
        values = at_nodes[held.nodes.labels[mesh.owned]].swapaxes(1, 2).copy()
        with together(mesh.comm):
            for side, means in self._data_moments(data):
                moments = _face_moments(basis)[side.face, :-1]
                inner = basis.face_nodes[side.face, 1:-1]
                missing = means[..., :-1] - values[side.cells] @ moments.T
                missing *= self.essential[side.cells, side.face][..., None]
                bubbles = np.linalg.solve(moments[:, inner].T, np.eye(basis.size)[inner])
                values[side.cells] += missing @ bubbles
        return Field(mesh, basis, values).with_ghosts()

    def on_supports(self, functional: Functional) -> FloatArray:
        mesh, held = self.mesh, self.held
        values = mesh.halo.extend(functional.values)
        at_nodes = sum_by_label(held.nodes.labels, values, held.nodes.count)
        totals = np.zeros(self.essential.shape)
        totals[held.cells, held.faces] = held.transpose(at_nodes).sum(axis=2)
        return totals[mesh.owned]

    def near_supports(self) -> BoolArray:
        return np.asarray(self.held.fixed[self.held.nodes.labels[self.mesh.owned]].any(axis=(1, 2)))


@cache
def _odd_shapes(basis: Basis) -> FloatArray:
    """The dual basis of the face means with least energy, then inner functions orthogonal in it."""
    moments, energy = _face_moments(basis).reshape(-1, basis.size), regular_stiffness(basis)
    if basis.degree == 1:
        return 1 - basis.dim * np.eye(basis.size)
    inner, outer = null_space(moments), np.linalg.pinv(moments)
    inner = inner @ np.linalg.inv(np.linalg.cholesky(inner.T @ energy @ inner)).T
    return np.hstack([outer - inner @ (inner.T @ energy @ outer), inner])
