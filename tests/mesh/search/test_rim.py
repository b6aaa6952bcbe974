"""Points on a curved boundary that the flat faces miss, and points that are really outside."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import ConvexHull
from support.meshes import from_arrays

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.refine import refine
from qopt_mpi.mesh.search.lines import cut_segments
from qopt_mpi.mesh.search.points import locate
from qopt_mpi.mesh.search.surfaces import cut_triangles

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


def circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def fan(rim, refinements=0):
    """The convex hull of points, with each of its faces joined to their mean."""
    faces = ConvexHull(rim).simplices
    cells = np.column_stack([faces, np.full(len(faces), len(rim))])
    mesh = from_arrays(COMM, np.vstack([rim, rim.mean(axis=0)]), cells, scatter=not refinements)
    for _ in range(refinements):
        mesh = refine(mesh)
    return mesh


def sphere(count):
    heights = (2 * np.arange(count) + 1) / count - 1
    return np.column_stack(
        [circle(2.39996 * np.arange(count)) * np.c_[1 - heights**2] ** 0.5, heights]
    )


def moves(mesh, points):
    notes = []
    pieces = locate(mesh, points, "at", notes)
    found = mesh.points(pieces.cells, pieces.corners.swapaxes(0, 1))[:, 0].T
    assert COMM.allreduce(pieces.measure.sum()) == pytest.approx(len(points))
    assert len(notes) == 1
    distances = np.linalg.norm(found - points[pieces.source], axis=1)
    return COMM.allreduce(distances.max(initial=0), MPI.MAX)


def refuses(mesh, *points):
    for point in points:
        with pytest.raises(InputError, match="outside the mesh"):
            locate(mesh, np.array([point], float), "at")


@pytest.mark.parametrize(("sides", "refinements"), [(8, 0), (30, 0), (30, 3)])
def test_a_circle(sides, refinements):
    mesh = fan(circle(np.arange(sides) * 2 * np.pi / sides), refinements)
    sagitta = 1 - np.cos(np.pi / sides)
    on_rim = circle(np.arange(10 * sides) * np.pi / (5 * sides))
    assert moves(mesh, on_rim) == pytest.approx(sagitta)
    refuses(mesh, *on_rim[:6] * (1 + 2 * sagitta))


def test_a_quarter_of_an_ellipse_has_straight_sides_too():
    mesh = fan(np.vstack([circle(np.linspace(0, 1, 9) ** 1.3 * np.pi / 2) * [2, 1], [0, 0]]), 1)
    assert moves(mesh, circle(np.linspace(0, np.pi / 2, 200)) * [2, 1]) < 0.02
    refuses(mesh, [1, -1e-3], [-1e-3, 0.5])


def test_a_side_between_fillets_is_straight():
    arcs = [circle(np.linspace(k, k + 1, 5) * np.pi / 2) for k in range(4)]
    mesh = fan(np.vstack([0.05 * arc + np.sign(arc[2]) for arc in arcs]))
    assert moves(mesh, 1 + 0.05 * circle(np.linspace(0, np.pi / 2, 20))) < 1e-3
    refuses(mesh, [0, 1.065], [0.7, 1.065])


@pytest.mark.parametrize("refinements", [0, 1])
def test_a_sphere(refinements):
    mesh = fan(sphere(150), refinements)
    assert moves(mesh, sphere(700)) < 0.04
    refuses(mesh, *sphere(5) * 1.12)


def test_a_cylinder_with_a_sheet_and_a_line_across():
    ring = circle(np.arange(24) * np.pi / 12)
    mesh = fan(np.vstack([np.c_[ring, np.full(24, z)] for z in (0, 3)]))
    between = circle(np.arange(50.0))
    assert moves(mesh, np.c_[between, np.arange(50) % 3 * 1.5]) < 0.009
    refuses(mesh, [0.5, 0.5, 3.001], [1.04, 0, 1])
    corners, notes = np.c_[circle(0.1 + np.arange(3) * 2 * np.pi / 3), np.ones(3)], []
    area = COMM.allreduce(cut_triangles(mesh, corners[None], "sheet", notes).measure.sum())
    segments = np.array([corners[:2], 0.5 * corners[:2]])
    length = COMM.allreduce(cut_segments(mesh, segments, "line", notes).measure.sum())
    assert (area, length) == pytest.approx((0.75 * 3**0.5, 1.5 * 3**0.5), rel=0.02)
    assert [note.split(":")[0] for note in notes] == ["sheet", "line"]
