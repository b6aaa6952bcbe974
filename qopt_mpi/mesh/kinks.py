"""Noticing polygons that stand for curves."""

import numpy as np

from qopt_mpi.arrays import BoolArray, compact, row_keys
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.numbering import largest
from qopt_mpi.reference import face_vertices

# Faces that meet at these angles, in degrees, may stand for a curve. An octagon is a polygon.
_GENTLE = (0.1, 37.0)


def kinks(mesh: Mesh) -> tuple[float, str]:
    """Where outer faces seem to stand for an unknown curve: their largest angle, and its place.

    That is where three or more gentle bends follow each other. The angle is in degrees, and 0 if
    there is no such place. Collective.
    """
    dim = mesh.dim
    if dim == 1:
        return 0.0, ""
    cells, faces = np.nonzero(mesh.boundary & ~mesh.curved)
    corners = face_vertices(dim)[faces]
    vertices, count = compact(mesh.cells.vertices[cells[:, None], corners])
    ridges = vertices[:, face_vertices(dim - 1)].reshape(-1, dim - 1)
    keys = row_keys(ridges)
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[same], order[same + 1]
    normals = mesh.gradients[cells, faces]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    chords = np.linalg.norm(normals[first // dim] - normals[second // dim], axis=1)
    angles = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    gentle = (_GENTLE[0] < angles) & (angles < _GENTLE[1])
    bent = np.zeros(count, bool)
    bent[ridges[first[gentle]]] = True
    facets: BoolArray = np.zeros(mesh.boundary.shape, bool)
    facets[cells, faces] = bent[vertices].all(axis=1)
    facets = mesh.halo.update(facets)[cells, faces]
    chosen = np.flatnonzero(gentle & facets[first // dim] & facets[second // dim])
    side, left_out = np.divmod(first[chosen], dim)
    ends = corners[side[:, None], face_vertices(dim - 1)[left_out]]
    return largest(mesh, angles[chosen], mesh.corners[cells[side, None], ends].mean(axis=1))[:2]
