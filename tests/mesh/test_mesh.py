"""Boxes, ghosts, partitions, refinement and the checks on a mesh."""

from math import factorial

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, ROOT
from support.meshes import distorted, from_arrays

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.distribute import distribute_file
from qopt_mpi.mesh.geometry import quality
from qopt_mpi.mesh.nodes import connected_parts, shared_nodes
from qopt_mpi.mesh.refine import refine
from qopt_mpi.mesh.tags import Tags

pytestmark = pytest.mark.mpi
SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1], [2, 2]]


@pytest.mark.parametrize("counts", [(5,), (1, 1), (4, 3), (3, 2, 4)])
def test_a_box_has_its_counts_and_sides(counts):
    dim, upper = len(counts), (2.0, 3.0, 5.0)[: len(counts)]
    mesh = box_mesh(COMM, counts, [-1.0] * dim, upper)
    found = mesh.describe()
    assert found["cells"] == np.prod(counts) * factorial(dim)
    assert found["vertices"] == np.prod(np.add(counts, 1))
    assert found["measure"] == pytest.approx(np.prod(np.add(upper, 1)))
    assert sum(found["face_tags"].values()) == found["boundary_faces"]
    for axis, name in enumerate("xyz"[:dim]):
        assert found["face_tags"][f"{name}max"] == found["cells"] / dim / counts[axis]
        for side, level in (("min", -1), ("max", upper[axis])):
            chosen = mesh.face_tags.select([name + side], "face", "")[mesh.cells.face_labels]
            cells, faces = np.nonzero(chosen)
            on_side = mesh.corners[cells, :, axis] == level
            assert (on_side == (np.arange(dim + 1) != faces[:, None])).all()


@pytest.mark.parametrize("scatter", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_ghosts_are_the_cells_that_share_a_vertex(dim, scatter):
    mesh, whole = distorted(COMM, dim, 4, scatter=scatter), distorted(MPI.COMM_SELF, dim, 4)
    touching = np.isin(whole.cells.vertices, mesh.cells.vertices[mesh.owned]).any(axis=1)
    assert sorted(mesh.ids) == sorted(whole.ids[touching])


def test_the_graph_partition_is_balanced_and_compact():
    mesh, _ = distribute_file(COMM, ROOT / "meshes/cable.msh")
    assert mesh.n_owned <= 1.05 * mesh.n_global / COMM.size
    assert mesh.n_local - mesh.n_owned <= 0.4 * mesh.n_owned


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_refinement_keeps_tags_and_does_not_depend_on_the_ranks(dim):
    coarse = distorted(COMM, dim, 2, scatter=True)
    fine, whole = refine(refine(coarse)), refine(refine(distorted(MPI.COMM_SELF, dim, 2)))
    before, after = coarse.describe(), fine.describe()
    assert after["vertices"] == 9**dim
    assert after["measure"] == pytest.approx(1)
    assert after["boundary_faces"] == before["boundary_faces"] * 4 ** (dim - 1)
    for kind, factor in (("cell_tags", 4**dim), ("face_tags", 4 ** (dim - 1))):
        assert after[kind] == {tag: count * factor for tag, count in before[kind].items()}
    same = whole.cells[np.argsort(whole.ids)[fine.ids]].arrays()
    assert all((array == same[name]).all() for name, array in fine.cells.arrays().items())
    assert fine.n_owned <= 1.1 * fine.n_global / COMM.size + 1


def test_refinement_does_not_degrade_tetrahedra():
    mesh, worst = (
        from_arrays(COMM, [[0, 0, 0], [1, 0, 0], [0.3, 1, 0], [0.2, 0.4, 1]], [range(4)]),
        [],
    )
    for _ in range(4):
        mesh = refine(mesh)
        worst.append(
            COMM.allreduce(quality(3, mesh.volumes, mesh.face_diameters).min(initial=1), MPI.MIN)
        )
    assert worst[3] >= 0.999 * worst[1] > 0.4


def test_cells_that_touch_in_a_point_are_two_parts_with_no_common_node():
    mesh = from_arrays(COMM, [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]], [[0, 1, 2], [0, 3, 4]])
    assert connected_parts(mesh)[1].tolist() == [0, 1]
    assert shared_nodes(mesh, 2).count == 6 * mesh.n_local


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([[0, 1, 2], [0, 3, 4]], r"cell 2 .*centre \(1, 1\)\) has zero volume"),
        ([[0, 1, 2], [0, 1, 1]], "cell 2 .* has zero volume"),
        ([[0, 1, 2], [2, 1, 0]], "is repeated"),
        ([[0, 1, 2], [1, 2, 3], [2, 1, 0]], "is repeated"),
        ([[0, 1, 2], [1, 2, 3], [1, 2, 4]], "three or more cells"),
    ],
)
def test_a_broken_mesh_is_refused(cells, cause):
    with pytest.raises(InputError, match=cause):
        from_arrays(COMM, SQUARE, cells, scatter=True)


def test_overlapping_groups_are_selected_by_name_or_number():
    groups = [("béton", 4, np.array([0, 1])), (None, 7, np.array([1, 2]))]
    tags, labels = Tags.from_members(4, groups)
    for name in ("béton", "be\u0301ton", 4, "4"):
        assert tags.select([name], "cell", "in")[labels].tolist() == [True, True, False, False]
    assert tags.select([7], "cell", "in")[labels].tolist() == [False, True, True, False]
    with pytest.raises(InputError, match=r"Did you mean `béton`.*béton \(4\), 7"):
        tags.select(["beton"], "cell", "in")


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_cut_along_an_interface_gives_two_parts_and_leaves_the_mesh_whole(dim):
    mesh = distorted(COMM, dim, 2, scatter=True)
    labels = mesh.cells.labels
    cut = mesh.cut(labels[:, None] < mesh.across(labels))
    added = cut.describe()["boundary_faces"] - mesh.describe()["boundary_faces"]
    assert added == 2 * mesh.describe()["face_tags"]["xmin"]
    assert (cut.across(labels) == labels[:, None]).all()
    assert [len(connected_parts(each)[1]) for each in (mesh, cut)] == [1, 2]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_kernel_measures_cells_to_the_last_bit(dim, compile_kernels):
    plain = distorted(COMM, dim)
    compile_kernels()
    fast = distorted(COMM, dim)
    assert fast.library is not None
    for name in ("gradients", "volumes", "face_diameters"):
        np.testing.assert_array_equal(getattr(fast, name), getattr(plain, name))
