"""Finding the cells that contain points.

Two tolerances say what lies in a cell. The tight one decides what is on a face, and so shared.
The loose one is only for what would otherwise be outside the mesh: coordinates typed with few
digits, or stored in single precision.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.boxtree import candidates
from qopt_mpi.mesh.search.pieces import Pieces, into_cell
from qopt_mpi.parallel import global_sum
from qopt_mpi.reference import face_vertices

# As shares of the cell's height over a face.
TIGHT, _LOOSE, _LOOSEST = 1e-11, 1e-6, 1e-3
# As shares of the coordinates.
ROUNDING, _SINGLE_PRECISION = 8 * float(np.finfo(float).eps), 1e-7


def tolerance(gradients: FloatArray, points: FloatArray, loose: bool) -> FloatArray:
    """How far below 0 a λ with gradients (..., dim, n) may be near points (dim, n)."""
    sensitivity = np.einsum("...dn,dn->...n", np.abs(gradients), np.abs(points))
    relative = _LOOSE + np.minimum(_SINGLE_PRECISION * sensitivity, _LOOSEST) if loose else TIGHT
    return relative + ROUNDING * sensitivity


def barycentric(
    mesh: Mesh, cells: IntArray, points: FloatArray, loose: bool
) -> tuple[FloatArray, FloatArray]:
    """λ at points (q, dim, n), shape (dim + 1, q, n), and its tolerance, (dim + 1, n)."""
    gradients = mesh.gradients.transpose(1, 2, 0).take(cells, axis=2)
    origin = np.ascontiguousarray(mesh.corners[cells, 0].T)
    values = np.einsum("idn,qdn->iqn", gradients, points - origin)
    values[0] += 1
    size = np.maximum(np.abs(origin), np.abs(points).max(axis=0))
    return values, tolerance(gradients, size, loose)


def locate(mesh: Mesh, points: FloatArray, key: str) -> Pieces:
    """The owned cells that contain points (m, dim), the same on all ranks. Collective.

    Raises:
        InputError: A point is outside the mesh. The message starts with `key`.
    """
    pieces, counts = find(mesh, points)
    if not counts.all():
        raise outside(mesh, points[counts.argmin()], f"{key}: the point")
    return replace(pieces, measure=1 / counts[pieces.source])


def find(mesh: Mesh, points: FloatArray) -> tuple[Pieces, IntArray]:
    """Pieces of measure 1, and the number of cells on all ranks at each point. Collective."""
    counts = np.zeros(len(points), np.int64)
    pieces = Pieces.concatenate([], 0, mesh.dim)
    for loose in (False, True):
        missing = np.flatnonzero(counts == 0)
        if not len(missing):
            break
        parts = [pieces]
        for chosen, cells in candidates(mesh, points[missing, None]):
            source = missing[chosen]
            values, slack = barycentric(mesh, cells, points.T[None].take(source, axis=2), loose)
            inside = np.flatnonzero((values[:, 0] >= -slack).all(axis=0))
            corners = into_cell(values[..., inside].T)
            parts.append(Pieces(source[inside], cells[inside], corners, np.ones(len(inside))))
        pieces = Pieces.concatenate(parts, 0, mesh.dim)
        counts = global_sum(mesh.comm, np.bincount(pieces.source, minlength=len(points)))
    return pieces, counts


def outside(mesh: Mesh, point: FloatArray, subject: str) -> InputError:
    """The refusal of a point, with the nearest point of the mesh. Collective."""
    with np.errstate(all="ignore"):
        distance, nearest = min(mesh.comm.allgather(_nearest(mesh, point)))
    message = f"{subject} {format_point(point)} is outside the mesh"
    if np.isfinite(distance):
        message += f"; the nearest point of the mesh is {format_point(np.array(nearest))}"
        message += f", at a distance of {distance:.3g}"
    return InputError(message)


def _nearest(mesh: Mesh, point: FloatArray) -> tuple[float, list[float]]:
    """The least distance to an owned boundary face, and where it is reached."""
    cell, face = np.nonzero(mesh.boundary[mesh.owned])
    corners = mesh.corners[cell[:, None], face_vertices(mesh.dim)[face]]
    best: tuple[float, list[float]] = (np.inf, [])
    for size in range(1, mesh.dim + 1):
        for chosen in combinations(range(mesh.dim), size):
            feet = corners[:, chosen[0]]
            if size > 1:
                edges = corners[:, chosen[1:]] - feet[:, None]
                weights = (point - feet)[:, None] @ np.linalg.pinv(edges)
                within = (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
                feet = (feet + (weights @ edges)[:, 0])[within]
            if len(feet):
                distances = np.linalg.norm(feet - point, axis=1)
                best = min(best, (float(distances.min()), feet[distances.argmin()].tolist()))
    return best
