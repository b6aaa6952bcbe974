"""Putting vertices on the true, curved body. All collective.

Children inherit their parents' quadratic maps, as `offsets`. Where a formula gives the shape, the
nodes on it are then corrected. Last, the vertices move, as far as their cells allow.
"""

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, first_places, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.refine.untangle import move_vertices
from qopt_mpi.mesh.shapes import project, tangent_projectors
from qopt_mpi.mesh.topology import node_ends
from qopt_mpi.parallel import together
from qopt_mpi.reference import face_vertices, lagrange

# How far a node may be from its shape, over the size of its faces. A circle may be a triangle.
FARTHEST = 0.35


def snap(mesh: Mesh) -> Mesh:
    """The mesh with its vertices where its offsets and shapes want them."""
    if mesh.cells.offsets is None:
        return mesh
    offsets = mesh.cells.offsets.copy()
    if mesh.shapes:
        walls = mesh.walls()
        with together(mesh.comm):
            _fit(mesh, offsets, walls & (mesh.side_shapes < 0))
        mesh.halo.update(offsets)
    return move_vertices(mesh, offsets)


def _fit(mesh: Mesh, offsets: FloatArray, planes: BoolArray) -> None:
    """Let the offsets of the nodes on shapes lead onto those, within any other wall. Rank-local."""
    basis, ends = lagrange(mesh.dim, 2), node_ends(mesh.dim)
    vertices, count = compact(mesh.cells.vertices)
    touched = np.zeros(count, bool)
    for face, local in enumerate(face_vertices(mesh.dim)):
        touched[vertices[mesh.side_shapes[:, face] >= 0][:, local]] = True
    near = np.flatnonzero(touched[vertices].any(axis=1))
    if not len(near):
        return
    # Sums and choices in the order of the ids do not depend on the partition.
    near = near[np.argsort(mesh.ids[near])]
    nodes, count = compact(row_keys(vertices[near][:, ends].reshape(-1, 2)))
    nodes = nodes.reshape(len(near), basis.size)

    def on_sides(chosen: BoolArray) -> tuple[IntArray, IntArray, IntArray]:
        """The node, cell and face for each node of each chosen side."""
        rows, faces = np.nonzero(chosen[near])
        found = nodes[rows[:, None], basis.face_nodes[faces]]
        return found.ravel(), near[rows].repeat(found.shape[1]), faces.repeat(found.shape[1])

    found, cells, faces = on_sides(mesh.side_shapes >= 0)
    fitted, points = np.unique(found, return_inverse=True)
    sizes = np.zeros(len(fitted))
    np.maximum.at(sizes, points, mesh.face_diameters[cells, faces])
    keys = np.unique(points * len(mesh.shapes) + mesh.side_shapes[cells, faces])
    points, which = np.divmod(keys, len(mesh.shapes))
    place = np.full(count, -1)
    place[fitted] = np.arange(len(fitted))

    found, cells, faces = on_sides(planes)
    kept = place[found] >= 0
    normals = mesh.gradients[cells[kept], faces[kept]]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    freedom = tangent_projectors(place[found[kept]], normals, len(fitted))

    rows, node = np.divmod(first_places(nodes, count)[fitted], basis.size)
    straight = mesh.corners[near[rows, None], ends[node]].mean(axis=1)
    start = straight + offsets[near[rows], node]
    x, arrived = project(mesh.shapes, (points, which), start, sizes, freedom)
    # Surfaces that nearly touch may meet far away, or never. Then the first alone counts.
    astray = np.flatnonzero(~arrived | (np.linalg.norm(x - start, axis=1) > FARTHEST * sizes))
    first = which[np.searchsorted(points, astray)]
    x[astray], arrived = project(
        mesh.shapes, (np.arange(len(astray)), first), start[astray], sizes[astray]
    )
    if not arrived.all():
        lost = arrived.argmin()
        raise InputError(
            f"{mesh.shapes[first[lost]].key}.level: no zero was found near the mesh's point "
            f"{format_point(start[astray[lost]])}; check the formula and `on`"
        )
    rows, node = np.nonzero(place[nodes] >= 0)
    offsets[near[rows], node] = (x - straight)[place[nodes[rows, node]]]
