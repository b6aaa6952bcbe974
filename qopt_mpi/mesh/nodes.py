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


def _components(count: int, first: IntArray, second: IntArray) -> tuple[int, IntArray]:
    graph = coo_matrix((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False) if count else (0, np.empty(0, np.int32))


def shared_nodes(mesh: Mesh, degree: int, joined: BoolArray | None = None) -> Nodes:
    """The nodes of degree ≥ 1, identified across all faces or the `joined` ones. Rank-local."""
    basis, sides = lagrange(mesh.dim, degree), mesh.dim + 1
    opposite = mesh.opposite.ravel()
    once = opposite > np.arange(len(opposite))
    here = np.flatnonzero(once if joined is None else once & joined.ravel())
    count = mesh.n_local * basis.size
    places: IntArray = np.arange(count, dtype=np.int32 if count < 2**31 else np.int64)
    by_side = places.reshape(-1, basis.size).take(basis.face_nodes.ravel(), axis=1)
    by_side = by_side.reshape(mesh.n_local * sides, basis.face_nodes.shape[1])
    count, labels = _components(
        count, by_side.take(here, axis=0).ravel(), by_side.take(opposite[here], axis=0).ravel()
    )
    return Nodes(basis, labels.reshape(-1, basis.size), count)


def connected_parts(mesh: Mesh, joined: BoolArray | None = None) -> tuple[IntArray, IntArray]:
    """Number the parts that are joined through all faces or the `joined` ones. Collective.

    Returns:
        The part of each local cell, and the least cell id of each part, ascending.
    """
    cells = np.repeat(np.arange(mesh.n_local, dtype=mesh.neighbours.dtype), mesh.dim + 1)
    others = mesh.neighbours.ravel()
    if joined is not None:
        others = np.where(joined.ravel(), others, cells)
    count, local = _components(mesh.n_local, cells, others)
    ascending = np.argsort(mesh.ids, kind="stable")
    least = mesh.ids[ascending[first_places(local[ascending], count)]]
    while True:
        before = least.copy()
        ghosts = slice(mesh.n_owned, None)
        np.minimum.at(least, local[ghosts], mesh.halo.update(least[local])[ghosts])
        if not global_max(mesh.comm, int((least != before).any())):
            break
    firsts = np.unique(np.concatenate(mesh.comm.allgather(least)))
    return np.searchsorted(firsts, least)[local], firsts
