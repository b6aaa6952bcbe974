"""The keys that say where a boundary, a support or a load is."""

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError

FACE_LOAD = 'a flux or traction on a boundary is a [[load]] with type = "face"'


def read_inner(table: Table, default: bool) -> bool:
    """Whether `where` is tested on inner faces too."""
    inner = table.flag("inner", default)
    if inner != default and "where" not in table:
        raise InputError(f"{table.key_of('inner')} goes with `where`; a tag has its own faces")
    return inner


def read_points(table: Table) -> FloatArray:
    """`at`, shape (m, k)."""
    points = table.coordinates("at")
    if not len(points):
        raise table.wrong("at", "a point or a list of points")
    return points


def read_polyline(table: Table) -> FloatArray:
    """`points`, shape (m, k)."""
    points = table.coordinates("points")
    if (rows := points.tolist()) == rows[:1] * len(rows):
        raise InputError(
            f"{table.key_of('points')} needs at least two different points, as in [[0, 0], [1, 1]]"
        )
    return points


def read_segments(table: Table) -> FloatArray:
    """`segments`, shape (m, 2, k)."""
    segments = table.coordinates("segments", ndim=3)
    if segments.shape[1] != 2 or (segments[:, 0] == segments[:, 1]).all():
        raise InputError(
            f"{table.key_of('segments')} must list pairs of different points, "
            "as in [[[0, 0], [1, 0]], [[0, 1], [1, 1]]]"
        )
    return segments


def read_triangles(table: Table) -> FloatArray:
    """`triangles`, shape (m, 3, 3)."""
    triangles = table.coordinates("triangles", ndim=3)
    if triangles.shape[1:] != (3, 3):
        raise InputError(
            f"{table.key_of('triangles')} must list triangles of 3 corners with 3 coordinates "
            "each, as in [[[0, 0, 0], [1, 0, 0], [0, 1, 0]]]"
        )
    return triangles
