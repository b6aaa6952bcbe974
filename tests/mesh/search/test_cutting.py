"""Cutting segments and triangles: integrals over the pieces against those over the whole."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from support.meshes import distorted, share

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.search.lines import cut_segments
from qopt_mpi.mesh.search.surfaces import cut_triangles
from qopt_mpi.reference import simplex_rule

pytestmark = pytest.mark.usefixtures("either_path")
COMM = MPI.COMM_WORLD
KINDS = [(1, 1), (2, 1), (3, 1), (3, 2)]
TILT = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


@cache
def cube(dim, scatter=False):
    return distorted(COMM, dim, 4, scatter=scatter)


@cache
def whole_cells(dim):
    return distorted(MPI.COMM_SELF, dim, 4).cells


def cut(mesh, simplices):
    simplices = np.asarray(simplices, float)
    return (cut_segments if simplices.shape[1] == 2 else cut_triangles)(mesh, simplices, "load")


def measures(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1) / edges.shape[1]


def check(mesh, simplices, tolerance=1e-13, to_unit=lambda x: x):
    """A cubic has the same integral over the pieces, split or not, as over each simplex."""
    simplices = np.asarray(simplices, float)
    points, weights = simplex_rule(simplices.shape[1] - 1, 3)

    def mean(corners):
        return (1 + to_unit(points @ corners) @ [0.7, -0.4, 0.5][: mesh.dim]) ** 3 @ weights

    exact = mean(simplices) * measures(simplices)
    pieces = cut(mesh, simplices)
    for parts in (pieces, pieces.split()):
        assert (parts.corners >= 0).all()
        assert (parts.cells < mesh.n_owned).all()
        values = mean(parts.corners @ mesh.corners[parts.cells]) * parts.measure
        found = COMM.allreduce(np.bincount(parts.source, values, len(simplices)))
        np.testing.assert_allclose(found, exact, rtol=tolerance, atol=1e-14 * exact.max())
    return pieces


def by_cell(mesh, pieces):
    return mesh.comm.allreduce(np.bincount(mesh.ids[pieces.cells], pieces.measure, mesh.n_global))


@pytest.mark.parametrize(("dim", "k"), KINDS)
@pytest.mark.mpi
def test_random_simplices(dim, k):
    rng = np.random.default_rng(dim)
    large = rng.random((30, k + 1, dim))
    check(cube(dim, True), np.concatenate([large, 0.9 * large[:, :1] + 0.05 * large]), 1e-12)


@pytest.mark.parametrize(("dim", "k"), KINDS)
@pytest.mark.mpi
def test_through_vertices_and_along_edges_and_faces(dim, k):
    rng = np.random.default_rng(1)
    grid = rng.integers(0, 9, (80, k + 1, dim)) / 8
    grid[::2, :, 0] = grid[::2, :1, 0]
    check(box_mesh(COMM, [4] * dim), grid)
    corners = whole_cells(dim).corners
    vertices = corners[rng.integers(0, len(corners), (30, k + 1)), 0]
    check(cube(dim, True), np.concatenate([corners[:40, : k + 1], vertices]), 1e-12)


@pytest.mark.parametrize(("dim", "k"), KINDS[1:])
def test_nearly_parallel_to_faces(dim, k):
    rng = np.random.default_rng(2)
    matrix = np.linalg.qr(TILT[:dim, :dim])[0]
    cells = box_mesh(MPI.COMM_SELF, [4] * dim).cells
    mesh = share(COMM, replace(cells, corners=cells.corners @ matrix))
    simplices = rng.random((84, k + 1, dim))
    offsets = np.repeat(10.0 ** np.arange(-17, -3), 6)[:, None, None]
    along = (0.5 + offsets * rng.normal(size=simplices.shape))[..., : dim - 1]
    simplices[..., 0] = along[..., 0]
    if k == 1:
        simplices[::2, :, : dim - 1] = along[::2]
    check(mesh, simplices @ matrix, 1e-11, lambda x: x @ matrix.T)


@pytest.mark.parametrize(("dim", "k"), KINDS[1:])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1, 1e6), ([1, 1e-3, 1], 0)])
def test_boundary_and_interface_at_any_scale(dim, k, scale, shift):
    matrix = np.diag((np.ones(3) * scale)[:dim]) @ np.linalg.qr(TILT[:dim, :dim])[0]
    cells = whole_cells(dim)
    mesh = share(COMM, replace(cells, corners=cells.corners @ matrix + shift))
    simplices = np.random.default_rng(3).random((30, k + 1, dim))
    simplices[..., 0] = np.repeat([0, 0.5, 1], 10)[:, None]
    inverse = np.linalg.inv(matrix)
    tolerance = 1e-8 if shift else 1e-11
    pieces = check(mesh, simplices @ matrix + shift, tolerance, lambda x: (x - shift) @ inverse)
    middle = pieces[np.flatnonzero(pieces.source // 10 == 1)]
    sides = COMM.allreduce(np.bincount(mesh.cells.labels[middle.cells], middle.measure, 3))
    assert sides[1] == pytest.approx(sides[2], rel=1e-6)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.mpi
def test_single_precision_on_the_boundary(k):
    mesh = box_mesh(COMM, [5, 5, 5], upper=[0.1] * 3)
    simplices = np.random.default_rng(4).integers(0, 3, (40, k + 1, 3)) * 0.05
    simplices[::2, :, 2] = 0.1
    simplices = simplices[measures(simplices) > 1e-6]
    check(mesh, simplices.astype(np.float32), 1e-6, lambda x: 10 * x)


@pytest.mark.parametrize(("dim", "k"), KINDS)
@pytest.mark.mpi
def test_cells_get_the_same_on_any_ranks(dim, k):
    simplices = np.random.default_rng(5).integers(0, 5, (30, k + 1, dim)) / 4
    alone = distorted(MPI.COMM_SELF, dim, 4)
    expected = by_cell(alone, cut(alone, simplices))
    found = by_cell(cube(dim, True), cut(cube(dim, True), simplices))
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.mpi
def test_an_edge_is_shared_evenly():
    mesh = box_mesh(COMM, [1, 1, 1])
    np.testing.assert_allclose(by_cell(mesh, cut(mesh, [[[0, 0, 0], [1, 1, 1]]])), 3**0.5 / 6)


@pytest.mark.parametrize(("dim", "k"), KINDS)
def test_split_pieces_lie_in_one_part(dim, k):
    corners = whole_cells(dim).corners[:5]
    on_cuts = np.concatenate([corners[:, :k], corners.mean(axis=1, keepdims=True)], axis=1)
    simplices = np.concatenate([on_cuts, np.random.default_rng(6).random((5, k + 1, dim))])
    parts = check(cube(dim), simplices, 1e-12).split()
    excess = parts.corners - parts.corners.min(axis=2, keepdims=True)
    assert (excess.max(axis=1).min(axis=1) < 1e-14).all()


@pytest.mark.parametrize(
    "simplex",
    [
        [[0.1, 0.5, 0.5], [0.9, 0.5, 0.5]],
        [[0.4, 0.5, 0.5], [0.6, 0.5, 0.5]],
        [[0, 0, 0.5], [1, 0, 0.5], [0, 0.9, 0.5]],
        [[0.4, 0.4, 0.4], [0.6, 0.4, 0.4], [0.4, 0.6, 0.5]],
    ],
)
@pytest.mark.mpi
def test_a_hole_is_refused_with_a_point_in_it(simplex):
    cells = box_mesh(MPI.COMM_SELF, [5, 5, 5]).cells
    cells = cells[np.flatnonzero(np.abs(cells.centres() - 0.5).max(axis=1) > 0.1)]
    mesh = share(COMM, replace(cells, ids=np.arange(len(cells))), scatter=True)
    with pytest.raises(InputError, match=r"^load: .* is outside the mesh") as refusal:
        cut(mesh, [simplex])
    point = np.array(re.search(r"\((.*?)\)", str(refusal.value))[1].split(","), float)
    assert np.abs(point - 0.5).max() < 0.1


@pytest.mark.parametrize(("dim", "k"), KINDS)
@pytest.mark.parametrize("far", [1.001, 1e30])
def test_a_corner_outside_is_named(dim, k, far):
    simplex = np.random.default_rng(7).random((1, k + 1, dim))
    simplex[0, 1, 0] = far
    with pytest.raises(InputError, match=re.escape(f"its point ({far}")):
        cut(cube(dim), simplex)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.mpi
def test_a_slit_counts_once(k):
    cells = box_mesh(MPI.COMM_SELF, [2, 2, 2]).cells
    lip = (cells.centres()[:, :1] > 0.5) & (cells.corners[..., 0] == 0.5)
    lip &= cells.corners[..., 1] == 0
    mesh = share(COMM, replace(cells, vertices=cells.vertices + 100 * lip), scatter=True)
    simplices = np.random.default_rng(8).random((10, k + 1, 3))
    simplices[:5, :, 0] = 0.5
    check(mesh, simplices)


def test_simplices_without_measure_are_ignored():
    assert not len(cut(cube(3), [[[2, 2, 2], [2, 2, 2]]]))
    assert not len(cut(cube(3), [[[0, 0, 0], [0.1, 0.1, 0.1], [3, 3, 3]]]))
    assert not len(cut(cube(3), np.empty((0, 3, 3))).split())
