"""Uniform refinement, in parallel."""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, row_keys
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.mesh.partition import is_balanced, migrate, rcb_partition
from qopt_mpi.mesh.refine.children import Lineage, distinct
from qopt_mpi.mesh.refine.snap import snap
from qopt_mpi.mesh.topology import node_ends
from qopt_mpi.reference import children, lattice


def refine(mesh: Mesh) -> Mesh:
    """Cut every cell into 2^dim, keeping tags and shapes; child k of cell c is c 2^dim + k.

    Collective.
    """
    cells = child_cells(mesh)
    # A coarse mesh cannot be shared evenly among many ranks; its children can.
    if not is_balanced(mesh.comm, len(cells)):
        cells = migrate(mesh.comm, cells, rcb_partition(mesh.comm, cells))
    return snap(mesh.like(cells))


def child_cells(mesh: Mesh) -> Cells:
    """The children of the owned cells, in their order. Rank-local."""
    dim, parents = mesh.dim, mesh.cells[mesh.owned]
    nodes = shared_nodes(mesh, 2)
    basis = nodes.basis
    # A new vertex is named after its place in its first cell, whatever the partition.
    cell, place = np.divmod(nodes.first(np.argsort(mesh.ids)), basis.size)
    vertices = (mesh.ids[cell] * basis.size + place)[nodes.labels[mesh.owned]]
    ends = node_ends(dim)
    points = 0.5 * (parents.corners[:, ends[:, 0]] + parents.corners[:, ends[:, 1]])

    # Rows of `vertices` and `points`, flattened, for the vertices of each child, in their order.
    first = np.arange(len(parents))[:, None, None] * basis.size
    picks = (first + _patterns(parents.corners)).reshape(-1, dim + 1)
    picks = np.take_along_axis(picks, np.argsort(vertices.take(picks), axis=1), 1)
    rows = np.repeat(np.arange(len(parents)), 2**dim)
    places = picks - (rows * basis.size)[:, None]
    kinds, examples = distinct(row_keys(places))
    ids = (parents.ids[:, None] * 2**dim + np.arange(2**dim)).ravel()
    return Lineage(rows, kinds, basis.nodes[places[examples]]).children(
        parents, ids, vertices.take(picks), points.reshape(-1, dim).take(picks, axis=0)
    )


def _patterns(corners: FloatArray) -> IntArray:
    """The children of each cell. Cutting along the shortest diagonal keeps tetrahedra fit."""
    if corners.shape[2] < 3:
        return children(corners.shape[2])[None]
    # The pattern's diagonal joins the middles of the edges 02 and 13.
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    indices = lattice(3, 2)
    renamed = (indices[:, orders][:, :, None] == indices).all(axis=3).argmax(axis=0)
    diagonals = [
        (corners[:, a] + corners[:, c]) - (corners[:, b] + corners[:, d]) for a, b, c, d in orders
    ]
    shortest = np.argmin([(diagonal**2).sum(axis=1) for diagonal in diagonals], axis=0)
    return renamed[:, children(3)][shortest]
