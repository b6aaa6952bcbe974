"""What cells share: Lagrange nodes, and the connected parts of the mesh."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from qopt_mpi.arrays import BoolArray, IntArray, compact, first_places
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max
from qopt_mpi.reference import Basis, lagrange


@dataclass(frozen=True)
class Nodes:
    """The Lagrange nodes of the local cells, identified across faces.

    Cells that touch without being joined through faces share no node. All cells at a node of an
    owned cell are local, so sums over them are complete; at other nodes they are not.

    Attributes:
        labels: A number below `count` for each node of each cell, shape (n_local, basis.size).
    """

    basis: Basis
    labels: IntArray
    count: int

    def on_faces(self, faces: BoolArray) -> IntArray:
        """The nodes of the faces chosen in (n_local, dim + 1), shape (n_chosen, nodes a face)."""
        cells, face = np.nonzero(faces)
        return self.labels[cells[:, None], self.basis.face_nodes[face]]

    def touching(self, faces: BoolArray) -> BoolArray:
        """For each node, whether it lies on a chosen face."""
        marked = np.zeros(self.count, bool)
        marked[self.on_faces(faces)] = True
        return marked

    def vertices(self) -> "Nodes":
        """The nodes of degree 1."""
        return Nodes(lagrange(self.basis.dim, 1), *compact(self.labels[:, self.basis.vertex_nodes]))

    def first(self, order: IntArray) -> IntArray:
        """For each node its place, cell * basis.size + i, in the first of the cells in `order`."""
        cells, places = np.divmod(first_places(self.labels[order], self.count), self.basis.size)
        return np.asarray(order[cells] * self.basis.size + places)


def _join(
    mesh: Mesh, size: int, on_face: IntArray, joined: BoolArray | None
) -> tuple[IntArray, int]:
    """Label `size` places in each cell, alike where `on_face` (dim + 1, k) makes them meet."""
    count, opposite = mesh.n_local * size, mesh.opposite.ravel()
    joined = None if joined is None else joined.ravel()
    if mesh.library is not None and count < 2**31:
        labels, table = np.empty((mesh.n_local, size), np.int32), on_face.astype(np.int64, "C")
        given = (mesh.n_local, opposite, joined, size, on_face.shape[1], table)
        return labels, mesh.library.join(*given, labels)
    if not count:
        return np.empty((0, size), np.int32), 0
    once = opposite > np.arange(len(opposite))
    here = np.flatnonzero(once if joined is None else once & joined)
    places: IntArray = np.arange(count, dtype=np.int32 if count < 2**31 else np.int64)
    by_side = places.reshape(-1, size).take(on_face.ravel(), axis=1).reshape(len(opposite), -1)
    ends = [by_side.take(sides, axis=0).ravel() for sides in (here, opposite[here])]
    graph = coo_matrix((np.ones(len(ends[0])), ends), shape=(count, count))
    count, labels = connected_components(graph, directed=False)
    return labels.reshape(-1, size), count


def shared_nodes(mesh: Mesh, degree: int, joined: BoolArray | None = None) -> Nodes:
    """The nodes of degree ≥ 1, identified across all faces or the `joined` ones. Rank-local."""
    basis = lagrange(mesh.dim, degree)
    return Nodes(basis, *_join(mesh, basis.size, basis.face_nodes, joined))


def connected_parts(mesh: Mesh, joined: BoolArray | None = None) -> tuple[IntArray, IntArray]:
    """Number the parts that are joined through all faces or the `joined` ones. Collective.

    Returns:
        The part of each local cell, and the least cell id of each part, ascending.
    """
    labels, count = _join(mesh, 1, np.zeros((mesh.dim + 1, 1), int), joined)
    local, ascending = labels[:, 0], np.argsort(mesh.ids, kind="stable")
    least = mesh.ids[ascending[first_places(local[ascending], count)]]
    while True:
        before = least.copy()
        ghosts = slice(mesh.n_owned, None)
        np.minimum.at(least, local[ghosts], mesh.halo.update(least[local])[ghosts])
        if not global_max(mesh.comm, int((least != before).any())):
            break
    firsts = np.unique(np.concatenate(mesh.comm.allgather(least)))
    return np.searchsorted(firsts, least)[local], firsts
