"""Crouzeix-Raviart spaces: broken P_p whose jumps are orthogonal to P_{p-1} on every face."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy.linalg import null_space
from scipy.special import eval_legendre

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact
from qopt_mpi.fem.continuous import HeldSpace, NodalSpace
from qopt_mpi.fem.essential import DirichletNodes, Prescribed, prescribed_values
from qopt_mpi.fem.faces import Side, face_batches
from qopt_mpi.fem.fields import Field, Functional, Sampled
from qopt_mpi.fem.normals import Normals
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.mesh.mesh import Mesh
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


def _data_moments(
    space: MappedSpace, sides: BoolArray, data: Sequence[Prescribed]
) -> Iterator[tuple[Side, FloatArray]]:
    """The chosen owned sides, and the Legendre means of the data there; shape (n, c, p)."""
    mesh, basis = space.mesh, space.basis
    for faces in face_batches(mesh, sides[mesh.owned], _rule_degree(basis)):
        side = faces.first
        values = prescribed_values(mesh, data, side.cells, side.face, side.points, mesh.dim)
        if _is_weighted(mesh, basis):
            totals = faces.weights.sum(axis=0)
            values *= np.where(totals > 0, faces.weights, 1) / np.where(totals > 0, totals, 1)
            values /= np.where(totals > 0, _legendre_weights(basis).T, 1)
        yield side, np.einsum("kq,cqn->nck", _legendre_weights(basis), values)


def _is_weighted(mesh: Mesh, basis: Basis) -> bool:
    """Whether the face means have the weight r: a uniform stress must do no work on the jumps."""
    return mesh.axisymmetric and basis.degree == 1


def _ring_centres(mesh: Mesh) -> FloatArray:
    """Where a linear function takes its mean with the weight r on each edge; barycentric."""
    on_face = 1 - np.eye(3)
    radii = on_face * mesh.corners[:, None, :, 0]
    totals = radii.sum(axis=2, keepdims=True)
    return np.where(
        totals > 0, (on_face + radii / np.where(totals > 0, totals, 1)) / 3, on_face / 2
    )


class OddDegree(HeldSpace):
    """The unknowns are p Legendre means on each face, and what these leave in each cell.

    Args:
        essential: The faces and components whose means are held, shape (n_local, dim + 1, c).
        normals: Further faces. Each is held along its own normal.
    """

    shapes: FloatArray

    def __init__(
        self, mesh: Mesh, basis: Basis, essential: BoolArray, normals: Normals | None = None
    ) -> None:
        dim, p, frames = mesh.dim, basis.degree, None
        self.sides = np.einsum("nfc->nf", essential) | (False if normals is None else normals.faces)
        sides = np.arange(mesh.opposite.size).reshape(mesh.opposite.shape)
        labels, count = compact(np.maximum(sides, mesh.opposite))
        fixed = np.zeros((count, dim), bool)
        fixed[labels[self.sides]] = essential[self.sides]
        self.projectors = np.eye(dim) * essential[self.sides][:, None]
        if normals is not None:
            frames, rollers = np.tile(np.eye(dim), (count, 1, 1)), labels[normals.faces]
            frames[rollers] = np.linalg.qr(mesh.gradients[normals.faces][..., None], "complete")[0]
            fixed[rollers, 0], along = True, frames[rollers, :, :1]
            self.projectors[normals.faces[self.sides]] = along * along.swapaxes(1, 2)
        shapes = _odd_shapes(basis)
        self.from_vertices = np.linalg.solve(shapes, basis.nodes)
        if _is_weighted(mesh, basis):
            self.from_vertices = _ring_centres(mesh)
            shapes = np.linalg.inv(self.from_vertices)
        if inner := basis.size - (dim + 1) * p:
            by_face = (p * labels[..., None] + np.arange(p)).reshape(-1, (dim + 1) * p)
            by_cell = p * count + np.arange(mesh.n_local * inner).reshape(-1, inner)
            labels = np.hstack([by_face, by_cell])
            fixed = np.vstack([fixed.repeat(p, axis=0), np.zeros((by_cell.size, dim), bool)])
            if frames is not None:
                frames = np.vstack(
                    [frames.repeat(p, 0), np.tile(np.eye(dim), (by_cell.size, 1, 1))]
                )
        super().__init__(mesh, basis, labels, fixed, shapes, frames)

    def lift(self, data: Sequence[Prescribed]) -> Field:
        mesh, p = self.mesh, self.basis.degree
        values = np.zeros((mesh.n_owned, mesh.dim, self.basis.size))
        rows = np.cumsum(self.sides).reshape(self.sides.shape) - 1
        with together(mesh.comm):
            for side, means in _data_moments(self, self.sides, data):
                shapes = self._shapes(side.cells)[..., side.face * p :][..., :p]
                means = self.projectors[rows[side.cells, side.face]] @ means
                values[side.cells] += means @ shapes.swapaxes(-1, -2)
        return Field(mesh, self.basis, values).with_ghosts()

    def on_supports(self, residual: Functional, stress: Sampled | None = None) -> FloatArray:
        cells, faces = np.nonzero(self.sides[self.mesh.owned])
        means = (residual.values[cells] @ self._shapes(cells))[
            np.arange(len(cells)), :, faces * self.basis.degree
        ]
        totals = np.zeros((self.mesh.n_owned, self.mesh.dim + 1, self.components))
        totals[cells, faces] = np.einsum("nab,nb->na", self.projectors[: len(cells)], means)
        return totals

    def near_supports(self) -> BoolArray:
        return np.asarray(np.einsum("nf->n", self.sides[self.mesh.owned]))

    def _shapes(self, cells: IntArray) -> FloatArray:
        return self.shapes[cells] if self.shapes.ndim == 3 else self.shapes


class EvenDegree(NodalSpace):
    """Continuous P_p, and in each triangle the function that is L_p on its three edges.

    The sum of the latter over a part is continuous. So where a direction is held nowhere on a
    part, its first cell goes without.

    Attributes:
        bubble: That function's values at the nodes.
    """

    def __init__(self, mesh: Mesh, held: DirichletNodes, null_space: NullSpace) -> None:
        self.held, nodes, basis = held, held.nodes, held.nodes.basis
        self.bubble = (eval_legendre(basis.degree, 1 - 2 * basis.nodes).sum(axis=1) - 1) / 2
        parts, holds = null_space.parts, np.zeros((len(null_space.first_ids), 2, 2))
        np.add.at(holds, parts[held.cells], held.projectors.sum(axis=1))
        holds, frames = global_sum(mesh.comm, holds), held.frames
        sizes, first = np.einsum("naa->na", holds), mesh.ids == null_space.first_ids[parts]
        if frames is not None:
            sizes, directions = np.linalg.eigh(holds)
            frames = np.vstack(
                [frames, np.where(first[:, None, None], directions[parts], np.eye(2))]
            )
        dependent = (sizes <= 1e-12 * sizes.max(axis=1, keepdims=True))[parts] & first[:, None]
        labels: IntArray = np.column_stack([nodes.labels, nodes.count + np.arange(mesh.n_local)])
        shapes = np.column_stack([np.eye(basis.size), self.bubble])
        super().__init__(mesh, basis, labels, np.vstack([held.fixed, dependent]), shapes, frames)
        self.from_vertices = np.vstack([basis.nodes, np.zeros(mesh.dim + 1)])

    def lift(self, data: Sequence[Prescribed]) -> Field:
        """The continuous function with the data's vertex values and means up to L_{p-2}.

        Around a closed boundary, no function of the space need have all p means of the data.
        """
        mesh, basis, held = self.mesh, self.basis, self.held
        values = super().lift(data).coefficients
        chosen = np.zeros((*mesh.boundary.shape, mesh.dim), bool)
        chosen[held.cells, held.faces] = held.chosen[..., 0]
        with together(mesh.comm):
            for side, means in _data_moments(self, chosen.any(axis=2), data):
                moments = _face_moments(basis)[side.face, :-1]
                inner = basis.face_nodes[side.face, 1:-1]
                missing = means[..., :-1] - values[side.cells] @ moments.T
                missing *= chosen[side.cells, side.face][..., None]
                bubbles = np.linalg.solve(moments[:, inner].T, np.eye(basis.size)[inner])
                values[side.cells] += missing @ bubbles
        return Field(mesh, basis, values).with_ghosts()


@cache
def _odd_shapes(basis: Basis) -> FloatArray:
    """The dual basis of the face means with least energy, then inner functions orthogonal in it."""
    moments, energy = _face_moments(basis).reshape(-1, basis.size), regular_stiffness(basis)
    if basis.degree == 1:
        return 1 - basis.dim * np.eye(basis.size)
    inner, outer = null_space(moments), np.linalg.pinv(moments)
    inner = inner @ np.linalg.inv(np.linalg.cholesky(inner.T @ energy @ inner)).T
    return np.hstack([outer - inner @ (inner.T @ energy @ outer), inner])
