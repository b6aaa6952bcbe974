"""Other cells become simplices that fill them, match their neighbours and keep their groups."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.mesh_files import measure, outer_faces, sizes, volumes

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.finish import finish
from qopt_mpi.mesh.readers.shapes import SIDES, Shape

CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
DART = np.array([[0, 0], [4, 1], [0, 2], [3, 1]])


def block(counts):
    """The points of a lattice, and its hexahedra."""
    numbers = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    cells = np.argwhere(np.ones(counts))[:, None] + CUBE
    return np.argwhere(numbers >= 0).astype(float), numbers[tuple(cells.T)].T


def split(points, cells, seed=0, **options):
    """Shuffle the nodes, and give each element a group of its own."""
    order = np.random.default_rng(seed).permutation(len(points))
    draft = Draft()
    draft.add_nodes(np.asarray(points, float)[order], order)
    for shape, nodes in cells.items():
        elements = draft.add_elements(shape, np.array(nodes))
        if shape == Shape.POINT:
            draft.add_group("nodes", None, elements)
        else:
            draft.add_tags(elements, elements + 1)
    return finish(draft, **options)


def assert_conforming(mesh, n_outer):
    """Cells of one sense that leave no more faces outside than the body has cannot fold."""
    assert (volumes(mesh) > 0).all()
    assert len(outer_faces(mesh)) == n_outer
    assert not [note for note in mesh.notes if "split" not in note]


@pytest.mark.parametrize("seed", range(8))
def test_a_warped_mixture_fills_its_box(seed):
    points, hexahedra = block((3, 3, 3))
    inner = (points % 3 != 0).all(axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-0.3, 0.3, (8, 3))
    prisms = hexahedra[:3][:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    bases = hexahedra[13][np.array(SIDES[Shape.HEXAHEDRON])[:, ::-1]]
    pyramids = np.column_stack([bases, np.full(6, len(points))])
    tetrahedra = pyramids[0][[[0, 1, 2, 4], [0, 2, 3, 4]]]  # against a quadrilateral
    cells = {
        Shape.PRISM: prisms,
        Shape.PYRAMID: pyramids[1:],
        Shape.TETRAHEDRON: tetrahedra,
        Shape.HEXAHEDRON: np.delete(hexahedra, [0, 1, 2, 13], axis=0),
        Shape.QUADRILATERAL: hexahedra[-9:, [1, 2, 6, 5]],
    }
    mesh = split([*points, points[hexahedra[13]].mean(axis=0)], cells, seed)
    assert_conforming(mesh, 6 * 9 * 2)
    assert measure(mesh) == pytest.approx(27)
    assert "23 hexahedra, 6 prisms and 5 pyramids" in mesh.notes[0]
    members = np.concatenate([group.members for group in mesh.cell_groups])
    assert members.tolist() == list(range(len(mesh.cells)))
    tagged = sorted(np.sort(np.concatenate([group.members for group in mesh.face_groups])).tolist())
    assert tagged == [face for face in outer_faces(mesh) if (mesh.points[face, 0] == 3).all()]


@pytest.mark.parametrize("seed", range(6))
def test_a_dart_is_cut_through_its_notch(seed):
    flat = split(DART, {Shape.QUADRILATERAL: [range(4)]}, seed)
    assert_conforming(flat, 4)
    points = [[*corner, z] for z in (0, 1) for corner in DART]
    solid = split(points, {Shape.HEXAHEDRON: [range(8)]}, seed)
    assert_conforming(solid, 12)
    assert_allclose([measure(flat), measure(solid)], 1)


@pytest.mark.parametrize("seed", range(3))
def test_thin_twisted_layers_do_not_fold(seed):
    points, hexahedra = block((3, 2, 4))
    bottom = np.flatnonzero(points[:, 2] == 0)
    points[:, 2] = 0.01 * points[:, 2] + 0.5 * points[:, 0] * points[:, 1]
    faces = hexahedra[::4, :4]
    cells = {Shape.HEXAHEDRON: hexahedra, Shape.QUADRILATERAL: faces, Shape.POINT: bottom[:, None]}
    mesh = split(points, cells, seed)
    assert (volumes(mesh) > 0).all()
    assert len(mesh.notes) == 1
    x, y, z = mesh.points.T
    layer = (z - 0.5 * x * y) / 0.04
    outer = outer_faces(mesh)
    assert all(
        any(np.ptp(c[face]) < 1e-9 and abs(c[face[0]] - 0.5) > 0.49 for c in (x / 3, y / 2, layer))
        for face in outer
    )
    below = [face for face in outer if np.abs(layer[face]).max() < 1e-9]
    assert sorted(np.sort(np.concatenate([g.members for g in mesh.face_groups])).tolist()) == below
    assert mesh.point_groups[0].members.ravel().tolist() == np.unique(below).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_collapsed_cells_are_the_shapes_that_they_stand_for(seed):
    wedges = [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]
    mesh = split(CUBE, {Shape.HEXAHEDRON: wedges}, seed)
    assert_conforming(mesh, 12)
    assert (len(mesh.cells), measure(mesh)) == (6, pytest.approx(1))
    mesh = split(CUBE[:4], {Shape.QUADRILATERAL: [[0, 1, 2, 2], [0, 0, 2, 3]]}, seed)
    assert sizes(mesh.cell_groups) == {"1": 1, "2": 1}


@pytest.mark.parametrize(
    ("shape", "nodes"),
    [(Shape.QUADRILATERAL, [0, 1, 3, 2]), (Shape.HEXAHEDRON, [0, 1, 3, 2, 4, 5, 7, 6])],
)
def test_a_cell_that_crosses_itself_is_refused(shape, nodes):
    with pytest.raises(InputError, match=r"at \(0\.5, 0\.5, .*crosses itself"):
        split(CUBE, {shape: [nodes]})


@pytest.mark.parametrize("seed", range(4))
def test_merging_comes_before_splitting(seed):
    points, cells = (
        [*CUBE, *(CUBE + np.array([1, 1e-7, 0]))],
        {Shape.HEXAHEDRON: [range(8), range(8, 16)]},
    )
    assert "mesh.merge = true" in split(points, cells, seed).notes[1]
    mesh = split(points, cells, seed, merge=True, scale=1e-3)
    assert (len(mesh.points), len(outer_faces(mesh)), len(mesh.notes)) == (12, 20, 2)
    assert measure(mesh) == pytest.approx(2e-9)


@pytest.mark.parametrize("count", [8, 20])
def test_new_diagonals_follow_the_map_of_the_cell(count):
    def bend(points):
        x, y, z = np.transpose(points)
        return np.column_stack([x + 0.2 * y**2, y + 0.1 * x * z**2, z + 0.3 * x**2 * y])

    pairs = ["01 12 23 30", "01 12 23 30 45 56 67 74 04 15 26 37"][count == 20].split()
    corners = CUBE[: 8 if count == 20 else 4]
    reference = np.array([*corners, *(corners[[int(a), int(b)]].mean(axis=0) for a, b in pairs)])
    dim = 2 + (count == 20)
    shape = Shape.HEXAHEDRON if dim == 3 else Shape.QUADRILATERAL
    mesh = split(bend(reference)[:, :dim], {shape: [range(count)]})
    source = corners[[np.abs(bend(corners)[:, :dim] - p).sum(axis=1).argmin() for p in mesh.points]]
    given = dict(zip(map(tuple, mesh.middles[0].tolist()), mesh.middles[1], strict=True))
    edges = {
        edge for cell in np.sort(mesh.cells).tolist() for edge in itertools.combinations(cell, 2)
    }
    assert given.keys() <= edges
    for edge in edges:
        (a, b), exact = mesh.points[list(edge)], bend([source[list(edge)].mean(axis=0)])[0, :dim]
        if edge in given:
            assert_allclose(given[edge], exact, atol=1e-14)
        else:
            assert np.linalg.matrix_rank([b - a, exact - a], 1e-12) == 1


def test_straight_quadratic_cells_have_no_shape():
    corners = np.array([[0, 0], [3, 0], [2, 2], [0, 1]])
    middles = 0.75 * corners + 0.25 * np.roll(corners, -1, axis=0)  # as at the tip of a crack
    assert split([*corners, *middles], {Shape.QUADRILATERAL: [range(8)]}).middles is None
