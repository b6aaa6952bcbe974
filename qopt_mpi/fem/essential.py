"""Essential conditions: their values, and the nodes that they hold."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, sum_by_label
from qopt_mpi.formula import Value
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import together


@dataclass(frozen=True)
class Condition:
    """A boundary condition on faces and components chosen in (n_local, dim + 1, c).

    Attributes:
        value: What is held, or the ambient value; a roller's is the normal displacement (1,).
        slope: The normal derivative of a plate's edge.
        coefficient: That of convection, or a spring's stiffness.
        normal: Whether it acts along the normal alone. All components are then chosen.
    """

    type: str
    faces: BoolArray
    value: Value
    slope: Value | None = None
    coefficient: Value | None = None
    normal: bool = False


@dataclass(frozen=True)
class Prescribed:
    """Boundary values (c,) on the faces and components chosen in (n_local, dim + 1, c)."""

    faces: BoolArray
    value: Value


def prescribed_values(
    mesh: Mesh, data: Iterable[Prescribed], cells: IntArray, face: int, points: FloatArray, c: int
) -> FloatArray:
    """The data at points of one face of n cells, zero where there are none; shape (c, q, n)."""
    values = np.zeros((c, len(points), len(cells)))
    for entry in data:
        chosen = entry.faces[cells, face]
        rows = np.flatnonzero(chosen.any(axis=1))
        if len(rows) and not entry.value.is_zero:
            given = entry.value(mesh.points(cells[rows], points))
            values[..., rows] += given * chosen[rows].T[:, None]
    return values


class DirichletNodes:
    """The nodes on essential faces, which take the mean of those faces' values. Rank-local.

    Args:
        essential: The faces and components, shape (n_local, dim + 1, c).

    Attributes:
        cells, faces: The essential sides, of which there are n.
        fixed: Which components of each node are held, shape (n_nodes, c).
    """

    def __init__(self, mesh: Mesh, nodes: Nodes, essential: BoolArray) -> None:
        self.mesh, self.nodes = mesh, nodes
        sides = np.einsum("nfc->nf", essential)
        self.cells, self.faces = np.nonzero(sides)
        self.labels = nodes.on_faces(sides)
        self.chosen = essential[self.cells, self.faces][..., None]
        ones = np.broadcast_to(self.chosen, (*self.chosen.shape[:2], self.labels.shape[1]))
        counts = sum_by_label(self.labels, ones, nodes.count)
        self.fixed: BoolArray = counts > 0
        self.weights = self.chosen / np.maximum(counts[self.labels].swapaxes(1, 2), 1)

    def sample(self, data: Sequence[Prescribed]) -> FloatArray:
        """The data at the nodes of each essential side, shape (n, c, nodes a face). Collective."""
        basis, values = self.nodes.basis, np.zeros(self.weights.shape)
        with together(self.mesh.comm):
            for face, nodes in enumerate(basis.face_nodes):
                rows = np.flatnonzero(self.faces == face)
                values[rows] = prescribed_values(
                    self.mesh, data, self.cells[rows], face, basis.nodes[nodes], values.shape[1]
                ).transpose(2, 0, 1)
        return values

    def average(self, values: FloatArray) -> FloatArray:
        """Values by side to values at all nodes, zero at the free ones; shape (n_nodes, c)."""
        return sum_by_label(self.labels, values * self.weights, self.nodes.count)

    def transpose(self, values: FloatArray) -> FloatArray:
        """The transpose of `average`."""
        return values[self.labels].swapaxes(1, 2) * self.weights
