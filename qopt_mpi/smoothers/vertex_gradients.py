"""What held edges prescribe for the gradient at their vertices."""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fem.essential import Prescribed, prescribed_values
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import together
from qopt_mpi.reference import face_vertices, on_face

# Edges that turn by less than this angle are one straight line with rounded coordinates.
STRAIGHT = 5e-3


class Edges:
    """The chosen sides (n_local, 3), of which there are n. Rank-local.

    Attributes:
        ends: The cell's vertices at both ends, shape (n, 2); `labels` are their nodes.
        tangents: Unit vectors from the first end to the second, shape (n, 2).
        normals: Outward unit vectors, shape (n, 2).
    """

    def __init__(self, mesh: Mesh, vertices: Nodes, chosen: BoolArray) -> None:
        self.mesh = mesh
        self.cells, self.faces = np.nonzero(chosen)
        self.ends, self.labels = face_vertices(2)[self.faces], vertices.on_faces(chosen)
        corners = mesh.corners[self.cells[:, None], self.ends]
        self.tangents = _unit(corners[:, 1] - corners[:, 0])
        self.normals = -_unit(mesh.gradients[self.cells, self.faces])

    def sample(self, data: Sequence[Prescribed], points: FloatArray) -> FloatArray:
        """Boundary data at points (q, 2) of each edge, shape (n, q). Collective."""
        values = np.empty((len(self.cells), len(points)))
        with together(self.mesh.comm):
            for face in range(3):
                rows = np.flatnonzero(self.faces == face)
                inside = on_face(points, face)
                values[rows] = prescribed_values(
                    self.mesh, data, self.cells[rows], face, inside, 1
                )[0].T
        return values


class HeldGradients:
    """The vertices where edges fix the gradient, wholly or in one direction. Rank-local.

    An edge with a given deflection fixes the derivative along it, and one with a given slope the
    derivative across it. Where these disagree, the gradient is their least-squares fit.
    """

    def __init__(self, deflected: Edges, sloped: Edges) -> None:
        self.deflected, self.sloped = deflected, sloped
        labels = np.concatenate([deflected.labels, sloped.labels]).ravel()
        self.nodes, self.rows = np.unique(labels, return_inverse=True)
        self.directions = np.concatenate([deflected.tangents, sloped.normals]).repeat(2, axis=0)
        gram = np.zeros((len(self.nodes), 2, 2))
        np.add.at(gram, self.rows, self.directions[:, None] * self.directions[..., None])
        sizes, axes = np.linalg.eigh(gram)
        fixed = sizes > (STRAIGHT / 2) ** 2 * sizes[:, -1:]
        self.free = np.einsum("nik,nk,njk->nij", axes, ~fixed, axes)
        self.fit = np.einsum("nik,nk,njk->nij", axes, fixed / np.where(fixed, sizes, 1), axes)

    def release(self, gradients: FloatArray) -> FloatArray:
        """Zero, in place, the fixed parts of gradients (n_nodes, 2). This map is symmetric."""
        gradients[self.nodes] = np.einsum("nij,nj->ni", self.free, gradients[self.nodes])
        return gradients

    def prescribed(self, field: Field, slopes: Sequence[Prescribed]) -> FloatArray:
        """The fixed parts at `nodes`, for a field that has the deflections. Collective."""
        edges = self.deflected
        gradients = field.evaluate(edges.cells, np.eye(3)[edges.ends.T], 1)[0]
        along = np.einsum("dqn,nd->nq", gradients, edges.tangents)
        data = np.concatenate([along, self.sloped.sample(slopes, np.eye(2))]).reshape(-1, 1)
        sums = np.zeros((len(self.nodes), 2))
        np.add.at(sums, self.rows, data * self.directions)
        return np.einsum("nij,nj->ni", self.fit, sums)


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
