"""Finding the cells that contain points.

Two tolerances say what lies in a cell. The tight one decides what is on a face, and so shared.
The loose one is only for what would otherwise be outside the mesh: coordinates typed with few
digits, or stored in single precision. A point that is further out may still be on a curved rim, and
is then moved onto the mesh.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import SupportsInt

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.boxtree import candidates
from qopt_mpi.mesh.search.pieces import Pieces, into_cell
from qopt_mpi.mesh.search.rim import bulge, nearest
from qopt_mpi.parallel import global_sum

# What starts a message: one key for all sources, or the key of each.
Key = str | Callable[[int], str]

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


def key_of(key: Key, source: SupportsInt) -> str:
    """The key of one source."""
    return key if isinstance(key, str) else key(int(source))


def locate(mesh: Mesh, points: FloatArray, key: Key, notes: list[str] | None = None) -> Pieces:
    """The owned cells that contain points (m, dim), the same on all ranks. Collective.

    Raises:
        InputError: A point is outside the mesh. The message starts with `key`.
    """
    pieces, counts = find(mesh, points)
    if not counts.all():
        points = onto_rim(mesh, points[:, None], key, "the point", notes)[:, 0]
        pieces, counts = find(mesh, points)
    if not counts.all():
        raise outside(mesh, points[counts.argmin()], f"{key_of(key, counts.argmin())}: the point")
    return replace(pieces, measure=1 / counts[pieces.source])


def onto_rim(
    mesh: Mesh, simplices: FloatArray, key: Key, subject: str, notes: list[str] | None
) -> FloatArray:
    """Simplices (m, k + 1, dim) with their corners on a curved rim moved to the mesh. Collective.

    Raises:
        InputError: A corner is outside by more than the curvature explains.
    """
    points = simplices.reshape(-1, mesh.dim).copy()
    with np.errstate(all="ignore"):
        missing = np.flatnonzero(find(mesh, points)[1] == 0)
    if not len(missing):
        return simplices
    # A few first, since points in the wrong units are all outside, and far from every face.
    for rows in (missing[:8], missing)[: 1 + (len(missing) > 8)]:
        feet = nearest(mesh, points[rows])
        if len(far := rows[~(feet.distances <= bulge(mesh, feet))]):
            name = key_of(key, far[0] // simplices.shape[1])
            raise outside(mesh, points[far[0]], f"{name}: {subject}")
    if notes is not None:
        worst = feet.distances.argmax()
        others = len(np.unique(points[missing], axis=0)) - 1
        notes.append(
            f"{key_of(key, missing[worst] // simplices.shape[1])}: "
            f"{format_point(points[missing[worst]])} is {feet.distances[worst]:.2g} outside the "
            "flat faces that stand for a curved boundary, and was moved onto the nearest"
            + (f"; likewise {others} more" if others else "")
        )
    points[missing] = feet.points
    return points.reshape(simplices.shape)


def find(mesh: Mesh, points: FloatArray) -> tuple[Pieces, IntArray]:
    """Pieces of measure 1, and the number of cells on all ranks at each point. Collective."""
    counts = np.zeros(len(points), np.int64)
    pieces = Pieces.concatenate([], 0, mesh.dim)
    for loose in (False, True):
        missing = np.flatnonzero(counts == 0)
        if not len(missing):
            break
        more = containing(mesh, points[missing], loose)
        more = replace(more, source=missing[more.source])
        pieces = Pieces.concatenate([pieces, more], 0, mesh.dim)
        counts = global_sum(mesh.comm, np.bincount(pieces.source, minlength=len(points)))
    return pieces, counts


def containing(mesh: Mesh, points: FloatArray, loose: bool) -> Pieces:
    """Pieces of measure 1. Collective, but the points may differ if every rank has some."""
    parts, columns = [], np.ascontiguousarray(points.T)[None]
    for source, cells in candidates(mesh, points[:, None]):
        values, slack = barycentric(mesh, cells, columns.take(source, axis=2), loose)
        inside = np.flatnonzero((values[:, 0] >= -slack).all(axis=0))
        corners = into_cell(values[..., inside].T)
        parts.append(Pieces(source[inside], cells[inside], corners, np.ones(len(inside))))
    return Pieces.concatenate(parts, 0, mesh.dim)


def outside(mesh: Mesh, point: FloatArray, subject: str) -> InputError:
    """The refusal of a point, with the nearest point of the mesh. Collective."""
    message = f"{subject} {format_point(point)} is outside the mesh"
    if np.abs(point).max() < 1e150:
        (foot,), _, (distance,) = nearest(mesh, point[None])
        message += f"; the nearest point of the mesh is {format_point(foot)}"
        message += f", at a distance of {distance:.3g}"
    return InputError(message)
