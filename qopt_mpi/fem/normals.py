"""The normals along which rollers hold, on faces that may be facets of a curved wall."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, expand_ranges
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.parallel import global_max
from qopt_mpi.reference import face_vertices

# Faces whose normals differ by less than this many degrees are facets of one smooth wall.
_CORNER = 35.0


class Normals:
    """Outward unit normals that are continuous but at corners. Building one is collective.

    Holding each facet's own normal would pin every vertex between two facets.

    Attributes:
        faces: The boundary faces that have them, shape (n_local, dim + 1).
        at_vertices: For each of those sides and each vertex of its cell; zero at the opposite one.
        is_curved: Whether they turn within any face.
    """

    def __init__(self, mesh: Mesh, faces: BoolArray) -> None:
        self.faces, dim = faces, mesh.dim
        cells, sides = np.nonzero(faces)
        on_face = cells[:, None], sides[:, None], face_vertices(dim)[sides]
        vertices = shared_nodes(mesh, 1).labels[on_face[0], on_face[2]]
        # Weights by area let a uniform pressure do no work on what slides along the wall.
        own = -mesh.gradients[cells, sides] * mesh.volumes[cells, None]
        table = np.zeros((*faces.shape, dim + 1, dim))
        table[on_face] = _smoothed(vertices.ravel(), own.repeat(dim, axis=0)).reshape(-1, dim, dim)
        self.at_vertices = mesh.halo.update(table)[faces]
        own = self.at_vertices.sum(axis=1)
        turns = np.linalg.norm(own, axis=1).min(initial=dim) < dim - 1e-12
        self.is_curved = bool(global_max(mesh.comm, int(turns)))
        self._rows = np.cumsum(faces).reshape(faces.shape) - 1

    def __call__(self, cells: IntArray, face: int, points: FloatArray) -> FloatArray:
        """Values (dim, q, n) at points of one face of n cells; zero where it has none."""
        found = np.zeros((points.shape[1] - 1, len(points), len(cells)))
        chosen = np.flatnonzero(self.faces[cells, face])
        values = (points @ self.at_vertices[self._rows[cells[chosen], face]]).T
        found[..., chosen] = values / np.linalg.norm(values, axis=0)
        return found


def _smoothed(vertices: IntArray, vectors: FloatArray) -> FloatArray:
    """For each vector, the direction of its sum with the like ones at the same vertex."""
    if not len(vertices):
        return vectors
    units, order = vectors / np.linalg.norm(vectors, axis=1, keepdims=True), np.argsort(vertices)
    starts, counts = np.searchsorted(vertices[order], vertices), np.bincount(vertices)[vertices]
    one, other = np.arange(len(units)).repeat(counts), order[expand_ranges(starts, counts)]
    alike = np.einsum("nd,nd->n", units[one], units[other]) > np.cos(np.radians(_CORNER))
    graph = coo_matrix((np.ones(alike.sum()), (one[alike], other[alike])), (len(units),) * 2)
    walls = connected_components(graph, directed=False)[1]
    sums = np.column_stack([np.bincount(walls, column) for column in vectors.T])[walls]
    return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))
