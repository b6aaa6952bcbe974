"""Curved boundaries and interfaces: from formulas, and from second-order nodes."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM
from support.curved_meshes import sector, shaped

from qopt_mpi.errors import InputError
from qopt_mpi.formula import Scope
from qopt_mpi.mesh.curved import lag_notes, to_shape
from qopt_mpi.mesh.kinks import kinks
from qopt_mpi.mesh.placement import scaled
from qopt_mpi.mesh.refine import bisect, rebalance, refine
from qopt_mpi.mesh.shapes import Shape
from qopt_mpi.mesh.shaping import with_shapes
from qopt_mpi.mesh.store.mesh_file import read_stored_mesh, write_mesh
from qopt_mpi.reference import face_vertices, simplex_rule

pytestmark = pytest.mark.mpi


def radii_of(mesh, tag):
    cells, faces = np.nonzero(mesh.face_tags.select([tag], "", "")[mesh.cells.face_labels])
    corners = mesh.corners[cells[:, None], face_vertices(mesh.dim)[faces]]
    return np.hypot(corners[..., 0], corners[..., 1])


def assert_unfolded(mesh):
    """Without folds, the volumes add up to that within the boundary."""
    middles = (mesh.corners.sum(axis=1, keepdims=True) - mesh.corners) / mesh.dim
    flux = -np.einsum("nfd,nfd,n->nf", middles, mesh.gradients, mesh.volumes) * mesh.boundary
    inside, volume = (mesh.comm.allreduce(part[mesh.owned].sum()) for part in (flux, mesh.volumes))
    assert volume == pytest.approx(inside, rel=1e-12)


def bisected(mesh, steps=2):
    for _ in range(steps):
        mesh = rebalance(bisect(mesh, 3 * (mesh.ids[mesh.owned] % 3 == 0))).mesh
    return mesh


@pytest.mark.parametrize("finer", [lambda mesh: refine(refine(mesh)), bisected])
@pytest.mark.parametrize("high", [0, 1])
def test_refinement_follows_levels_and_planes_on_any_partition(high, finer):
    def build(comm):
        coarse = sector([1, 1.5, 2], 3, high, slope=0.3, comm=comm)
        mesh, notes = shaped(coarse, r0="r - 1", r1="x^2 + y^2 - 2.25", r2="2 - r")
        assert not notes
        return finer(mesh)

    mesh, whole = build(COMM), build(MPI.COMM_SELF)
    for tag, radius in (("r0", 1), ("r1", 1.5), ("r2", 2)):
        np.testing.assert_allclose(radii_of(mesh, tag), radius, rtol=1e-13)
    assert (mesh.curved == (mesh.cells.face_labels > 0)).all()
    if high:
        gaps = (mesh.corners[..., 2] - 1 - 0.3 * mesh.corners[..., 1]).ravel()
        assert (np.abs(gaps[gaps > -1e-3]) < 1e-8).all()
    assert_unfolded(mesh)
    same = whole.cells[np.argsort(whole.ids)[mesh.ids]]
    np.testing.assert_array_equal(mesh.cells.vertices, same.vertices)
    np.testing.assert_allclose(mesh.corners, same.corners, rtol=0, atol=1e-14)


@pytest.mark.parametrize("high", [0, 1])
@pytest.mark.parametrize(("order", "errors"), [(1, (1e-14, 1e-14)), (2, (1e-4, 2e-3))])
def test_true_points_and_normals_lie_on_the_cylinder(high, order, errors):
    mesh = sector([1, 2], 4, high, order)
    mesh = refine(shaped(mesh, r0="r - 1", r1="r - 2")[0] if order == 1 else mesh)
    assert mesh.describe()["curved_faces"] == (64 if high else 16)
    for face in range(mesh.dim + 1):
        cells = np.flatnonzero(mesh.curved[:, face])
        x, normals = to_shape(mesh, cells, face, simplex_rule(mesh.dim - 1, 5).points)
        radii = np.hypot(x[0], x[1])
        np.testing.assert_allclose(radii, np.rint(radii), rtol=errors[0])
        outward = np.sign(radii - 1.5) * x[:2] / radii
        np.testing.assert_allclose(normals[:2], outward, atol=errors[1])


def test_second_order_nodes_give_the_area_at_second_order():
    mesh, errors = sector([1, 2], 4, order=2), []
    for _ in range(3):
        errors.append(0.75 * np.pi - mesh.describe()["measure"])
        mesh = refine(mesh)
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.05)


@pytest.mark.parametrize("high", [0, 1])
def test_thin_layers_give_way_to_a_hollow_boundary(high):
    coarse = sector([1, 1.005, 1.015, 1.04, 1.1, 1.3, 2], 3, high)
    coarse = coarse.like(replace(coarse.cells, face_labels=only(coarse, "r0"))[coarse.owned])
    coarse = shaped(coarse, r0="r - 1")[0]
    assert_unfolded(bisected(coarse, 1))
    mesh = refine(coarse) if high else refine(refine(coarse))
    assert_unfolded(mesh)
    np.testing.assert_allclose(radii_of(mesh, "r0"), 1, rtol=1e-13)
    assert not lag_notes(mesh)


def only(mesh, tag):
    labels = mesh.cells.face_labels
    return labels * mesh.face_tags.select([tag], "", "")[labels]


def test_a_vertex_stops_short_of_crossing_another_boundary():
    mesh = shaped(sector([1, 1.01], 3), r0="r - 1")[0]
    for finer in (refine, bisected):
        mesh = finer(mesh)
        assert_unfolded(mesh)
    assert "stays off its curved surface" in lag_notes(mesh)[0]


@pytest.mark.parametrize("level", ["r - 1", lambda x: np.hypot(x[0], x[1]) - 1])
def test_shapes_survive_our_format_and_scaling(tmp_path, level):
    path = COMM.bcast(tmp_path) / "mesh.h5"
    write_mesh(bisected(shaped(sector([1, 2], 4), r0=level)[0]), path)
    mesh = refine(scaled(read_stored_mesh(COMM, path), 3))
    np.testing.assert_allclose(radii_of(mesh, "r0"), 3, rtol=1e-4 if callable(level) else 1e-13)
    COMM.barrier()


@pytest.mark.parametrize(
    ("level", "cause"),
    [
        ("r - 1.5", r"is far from its faces: it is -0\.5 at \("),
        ("r + 1", "is far from its faces"),
        ("y", "is far from its faces"),
        ("(r - 1)^2", r"has no gradient at \("),
        ("(r - 1)^3", "has no gradient"),
        ("abs(r - 1)", "has no gradient"),
    ],
)
def test_a_wrong_level_is_refused_by_place(level, cause):
    with pytest.raises(InputError, match=f"shape r0.level {cause}"):
        shaped(sector([1, 2], 4), r0=level)


def test_a_level_beside_the_vertices_wins_with_a_note():
    mesh, (note,) = shaped(sector([1, 2], 4), r0="r - 1.02")
    assert "5% of a face's size off shape r0.level" in note
    np.testing.assert_allclose(radii_of(mesh, "r0"), 1.02)


@pytest.mark.parametrize("high", [0, 1])
def test_only_polygons_that_stand_for_curves_have_kinks(high):
    assert kinks(sector([1, 2], 6, high))[0] == pytest.approx(15)
    assert kinks(sector([1, 2], 6, high, order=2))[0] == 0
    for sides in (6, 8):
        assert kinks(sector([1, 2], 5, high, angle=10 * np.pi / sides))[0] == 0
    assert kinks(sector([1, 2], 3, high, angle=0.5))[0] == 0


def test_two_shapes_cannot_share_a_face():
    level = Scope().value("hypot(x, y) - 1", "level")
    shapes = [Shape("a", ("r0",), False, level, {}), Shape("b", (), True, level, {})]
    with pytest.raises(InputError, match="a and b both have the face at"):
        with_shapes(sector([1, 2], 4), shapes)
