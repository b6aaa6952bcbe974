"""Simply supported edges that stand for a curve, against the disc's closed form."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support.cases import COMM, method_on, report_on, total
from support.curved_meshes import disc, rounded
from support.meshes import from_arrays

from qopt_mpi.mesh.refine import bisect, refine

pytestmark = pytest.mark.mpi

PLATE = {
    "problem": "plate",
    "boundary": [{"on": "all", "type": "simply-supported"}],
    "material": {"poisson": 0.3},
}
DEFLECTION = 5.3 / (64 * 1.3)


def centre(mesh, degree=3, **keys):
    found = report_on(mesh, **PLATE | keys, method={"degree": degree}, output={"probes": [[0, 0]]})
    return found["probes"][0] | found


def freed(mesh):
    """The length of the supported edges that hold only vertices, and the notes."""
    plate = method_on(mesh, **PLATE)
    return total((mesh.areas * (mesh.boundary & ~plate.deflected))[mesh.owned]), plate.notes


def test_a_disc_of_48_sides():
    found = centre(rounded(disc(8)))
    assert found["value"] == pytest.approx(DEFLECTION, rel=1e-3)
    assert found["moments"][0][0] == pytest.approx(3.3 / 16, rel=5e-3)
    assert found["reactions"]["all"] == pytest.approx(-found["total_load"])
    assert found["notes"] == []


@pytest.mark.parametrize("degree", [2, 3])
def test_refinement_along_the_shape_gives_second_order(degree):
    mesh = rounded(disc(5))
    coarse, fine = (centre(each, degree)["value"] - DEFLECTION for each in (mesh, refine(mesh)))
    assert 3 < coarse / fine < 5


def test_without_a_shape_refinement_holds_only_the_files_vertices():
    found = centre(refine(disc(8)))
    assert found["value"] == pytest.approx(DEFLECTION, rel=3e-3)
    assert ["only the mesh file's vertices" in note for note in found["notes"]] == [True]


def test_bisected_chords_stay_chords():
    mesh = disc(3)
    fine = bisect(mesh, 4 * (mesh.corners[mesh.owned, :, 0].max(axis=1) > 0.9)).mesh
    assert freed(fine)[0] == pytest.approx(36 * np.sin(np.pi / 18))


def test_the_vertices_take_a_given_deflection():
    supported = [{"on": "all", "type": "simply-supported", "value": "1 + 2*x"}]
    found = centre(rounded(disc(3)), boundary=supported, load=[])
    assert (found["value"], *found["slope"]) == pytest.approx((1, 2, 0), abs=1e-6)


def test_a_polygon_with_several_edges_on_each_side_is_held_whole():
    corners = np.exp(2j * np.pi * np.arange(16) / 16)
    points = np.concatenate([[0], corners, (corners + np.roll(corners, 1)) / 2])
    rim = 1 + np.arange(32).reshape(2, 16)[::-1].T.ravel()
    cells = np.column_stack([0 * rim, rim, np.roll(rim, 1)])
    length, notes = freed(from_arrays(COMM, np.c_[points.real, points.imag], cells))
    assert length == 0
    assert ["held as a polygon" in note for note in notes] == [True]


def test_a_long_straight_side_between_arcs_is_held_whole():
    arc = 1 + np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 9))
    points = np.concatenate([arc, -arc, [1, -1]])
    points = np.c_[points.real, points.imag]
    mesh = refine(from_arrays(COMM, points, Delaunay(points).simplices))
    assert freed(mesh)[0] == pytest.approx(32 * np.sin(np.pi / 16))
