"""Point location."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.meshes import distorted, from_arrays, share

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.search.points import locate

pytestmark = pytest.mark.usefixtures("either_path")
COMM = MPI.COMM_WORLD


def mean_positions(mesh, pieces, count):
    where = mesh.points(pieces.cells, pieces.corners.transpose(1, 0, 2))[:, 0]
    sums = np.zeros((count, mesh.dim + 1))
    np.add.at(sums, pieces.source, (np.vstack([where, np.ones(len(pieces))]) * pieces.measure).T)
    sums = COMM.allreduce(sums)
    np.testing.assert_allclose(sums[:, -1], 1, rtol=1e-14)
    assert (pieces.corners >= 0).all()
    assert (pieces.cells < mesh.n_owned).all()
    return sums[:, :-1]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("scatter", [False, True])
@pytest.mark.mpi
def test_points_count_once_wherever_they_lie(dim, scatter):
    mesh, whole = distorted(COMM, dim, scatter=scatter), distorted(MPI.COMM_SELF, dim)
    inner = np.random.default_rng(0).random((200, dim))
    special = [whole.corners[:, :size].mean(axis=1) for size in range(1, dim + 2)]
    points = np.concatenate([inner, *special])
    found = mean_positions(mesh, locate(mesh, points, "at"), len(points))
    np.testing.assert_allclose(found, points, atol=1e-14)


@pytest.mark.mpi
def test_a_vertex_is_shared_evenly_between_its_cells():
    pieces = locate(box_mesh(COMM, [2, 2, 2]), np.full((1, 3), 0.5), "at")
    assert COMM.allreduce(len(pieces)) == 24
    np.testing.assert_allclose(pieces.measure, 1 / 24)


@pytest.mark.parametrize(
    ("scale", "shift"), [((1e-6, 1e-6), 0), ((1, 1), 1e7), ((1, 1e-3), 0), ((1e3, 1), 5e6)]
)
def test_a_tilted_boundary_is_inside_at_any_scale(scale, shift):
    matrix = np.diag(scale) @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    cells = distorted(MPI.COMM_SELF, 2, 5).cells
    mesh = share(COMM, replace(cells, corners=cells.corners @ matrix + shift))
    side = np.column_stack([np.linspace(0, 1, 101), np.ones(101)])
    points = side @ matrix + shift
    found = mean_positions(mesh, locate(mesh, points, "at"), len(points))
    np.testing.assert_allclose(found, points, rtol=1e-14, atol=1e-13 * max(scale))
    with pytest.raises(InputError, match="outside"):
        locate(mesh, np.array([[0.5, 1.001]]) @ matrix + shift, "at")


@pytest.mark.mpi
def test_few_digits_are_enough_on_the_boundary():
    mesh = box_mesh(COMM, [4, 4], upper=[2 / 3, 2 / 3])
    points = np.array([[0.66666667, 0.66666667], [0.66666667, 1 / 3]])
    found = mean_positions(mesh, locate(mesh, points, "at"), 2)
    np.testing.assert_allclose(found, points, atol=1e-7)


@pytest.mark.parametrize(
    ("point", "nearest"),
    [
        ([1.25], r"\(1\)"),
        ([0.3, -0.25], r"\(0.3, 0\)"),
        ([0.3, 0.4, 1.25], r"\(0.3, 0.4, 1\)"),
        ([1.15, 0.4, 1.2], r"\(1, 0.4, 1\)"),
    ],
)
@pytest.mark.mpi
def test_a_point_outside_is_named_with_the_nearest_one(point, nearest):
    mesh = distorted(COMM, len(point), scatter=True)
    with pytest.raises(InputError, match=rf"^load.at: the point \({point[0]}.*{nearest}.* 0.25$"):
        locate(mesh, np.array([[0.5] * len(point), point]), "load.at")


@pytest.mark.mpi
def test_a_point_on_a_slit_counts_once():
    points = [[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]]
    mesh = from_arrays(COMM, points, [[0, 1, 2], [3, 4, 5]])
    pieces = locate(mesh, np.array([[0.5, 0.5]]), "at")
    assert COMM.allreduce(pieces.measure.tolist()) == [0.5, 0.5]


def test_no_points():
    assert locate(distorted(COMM, 2), np.empty((0, 2)), "at").corners.shape == (0, 1, 3)
