"""Uniform refinement, in parallel."""

import numpy as np

from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.mesh.partition import bisection_partition, migrate
from qopt_mpi.parallel import global_max
from qopt_mpi.reference import children, face_vertices

# A coarse mesh cannot be shared evenly among many ranks; its children can.
_IMBALANCE = 1.1


def refine(mesh: Mesh) -> Mesh:
    """Cut every cell into 2^dim, keeping tags. Child k of cell c gets the id c 2^dim + k. Collective."""
    cells = child_cells(mesh)
    if global_max(mesh.comm, mesh.n_owned) * mesh.comm.size > _IMBALANCE * mesh.n_global:
        cells = migrate(mesh.comm, cells, bisection_partition(mesh.comm, cells))
    return Mesh(mesh.comm, cells, mesh.cell_tags, mesh.face_tags)


def child_cells(mesh: Mesh) -> Cells:
    """The children of the owned cells, in their order. Rank-local."""
    dim, parents = mesh.dim, mesh.cells[mesh.owned]
    nodes, pattern = shared_nodes(mesh, 2), children(mesh.dim)
    basis = nodes.basis
    # A new vertex is named after its place in its first cell, whatever the partition.
    cell, place = np.divmod(nodes.first(np.argsort(mesh.ids)), basis.size)
    vertices = (mesh.ids[cell] * basis.size + place)[nodes.labels[mesh.owned]]
    ends = np.array([np.repeat(np.arange(dim + 1), index) for index in basis.indices])
    points = 0.5 * (parents.corners[:, ends[:, 0]] + parents.corners[:, ends[:, 1]])

    # A child's face lies in the parent's face f if λ_f vanishes at all its vertices.
    inside = (basis.indices[pattern[:, face_vertices(dim)]] == 0).all(axis=2)
    face_labels = parents.face_labels[:, inside.argmax(axis=2)] * inside.any(axis=2)
    return Cells(
        (parents.ids[:, None] * len(pattern) + np.arange(len(pattern))).ravel(),
        vertices.take(pattern.ravel(), axis=1).reshape(-1, dim + 1),
        points.take(pattern.ravel(), axis=1).reshape(-1, dim + 1, dim),
        np.repeat(parents.labels, len(pattern)),
        face_labels.reshape(-1, dim + 1),
    )
