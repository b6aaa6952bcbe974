"""Tags of points and edges, node sets, and very many tags."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM

from qopt_mpi.arrays import compact
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.distribute import distribute
from qopt_mpi.mesh.readers import Group, RawMesh
from qopt_mpi.mesh.refine import bisect, rebalance, refine
from qopt_mpi.mesh.store.mesh_file import read_stored_mesh, write_mesh
from qopt_mpi.mesh.tagged import tagged_edges, tagged_pieces, tagged_points
from qopt_mpi.mesh.tags import Tags

pytestmark = pytest.mark.mpi


def box_with_sets(dim, n=4, **sets):
    """The unit box, with a node set for each test of the coordinates."""
    box = box_mesh(MPI.COMM_SELF, [n] * dim)
    vertices, count = compact(box.cells.vertices)
    points = np.empty((count, dim))
    points[vertices] = box.corners
    groups = [Group(name, None, np.argwhere(test(*points.T))) for name, test in sets.items()]
    return RawMesh(points, vertices, point_groups=tuple(groups))


def mesh_of(raw, comm=COMM):
    return distribute(comm, lambda: raw)[0]


def measure(pieces):
    return COMM.allreduce(pieces.measure.sum())


def square():
    return box_with_sets(
        2,
        left=lambda x, y: x == 0,
        wall=lambda x, y: (x == 0.5) & (y <= 0.5) | (y == 0.5) & (x <= 0.5),
        bend=lambda x, y: (x == 0.5) & (y >= 0.5) | (y == 0.5) & (x <= 0.5),
        columns=lambda x, y: (x % 0.5 == 0.25) & (y % 0.5 == 0.25),
        patch=lambda x, y: x <= 0.25,
    )


def cube():
    return box_with_sets(
        3,
        n=2,
        top=lambda x, y, z: z == 1,
        rim=lambda x, y, z: (z == 1) & ((x == 0) | (y == 1)),
        axis=lambda x, y, z: (x == 0.5) & (y == 0.5),
    )


def test_node_sets_are_outer_faces_lines_and_points():
    mesh = mesh_of(square())
    found = mesh.describe()
    assert found["face_tags"] == {"left": 4, "patch": 6}
    assert found["edge_tags"] == {"wall": 4, "bend": 4}
    assert found["point_tags"] == {"left": 5, "wall": 5, "bend": 5, "columns": 4, "patch": 10}
    for name in ("left", "wall", "bend"):
        assert measure(tagged_edges(mesh, [name], "on")) == pytest.approx(1)
    assert measure(*tagged_pieces(mesh, ["All"], "on")) == pytest.approx(4)
    lines, points = tagged_pieces(mesh, ["columns", "left", "wall"], "on")
    assert (measure(lines), measure(points)) == pytest.approx((2, 4))
    for name in ("columns", "patch"):
        with pytest.raises(InputError, match=f"on: the nodes of {name} do not form lines"):
            tagged_edges(mesh, [name], "on")
    with pytest.raises(InputError, match=r"no point or edge tag 'colums'\. Did you mean `columns`"):
        tagged_pieces(mesh, ["colums"], "on")


@pytest.mark.parametrize(("raw", "line", "length"), [(square, "bend", 1), (cube, "rim", 2)])
def test_points_and_edges_survive_refinement_and_our_format(tmp_path, raw, line, length):
    path = COMM.bcast(tmp_path) / "mesh.h5"
    coarse = mesh_of(raw())
    write_mesh(refine(coarse), path)
    mesh, before = read_stored_mesh(COMM, path), coarse.describe()
    assert mesh.describe()["point_tags"] == before["point_tags"]
    assert mesh.describe()["edge_tags"] == {tag: 2 * n for tag, n in before["edge_tags"].items()}
    assert measure(tagged_edges(mesh, [line], "on")) == pytest.approx(length)
    assert measure(tagged_points(mesh, [line], "on")) == pytest.approx(5)
    with path.open("rb") as stream, h5py.File(stream) as file:
        assert file["qopt_mpi"].attrs["format"] == 2
    COMM.barrier()


@pytest.mark.parametrize(("raw", "line", "length"), [(square, "bend", 1), (cube, "rim", 2)])
def test_points_and_edges_survive_bisection(raw, line, length):
    coarse = mesh_of(raw())
    mesh = rebalance(bisect(coarse, coarse.ids % 5)).mesh
    edges = tagged_edges(mesh, [line], "on")
    assert mesh.describe()["edge_tags"][line] > coarse.describe()["edge_tags"][line]
    assert measure(edges) == pytest.approx(length)
    assert mesh.describe()["point_tags"] == coarse.describe()["point_tags"]
    if mesh.dim == 2:
        assert (mesh.cells.added == (mesh.corners % 0.25).any(axis=2)).all()


@pytest.mark.parametrize(("pieces", "count"), [(tagged_points, 8), (tagged_edges, 6)])
def test_sources_do_not_depend_on_the_partition(pieces, count):
    def places(comm):
        mesh = mesh_of(cube(), comm)
        found = pieces(mesh, ["rim", "axis"], "on")
        middles = (found.corners @ mesh.corners[found.cells]).mean(axis=1)
        return set(comm.allreduce([*zip(found.source, map(tuple, middles), strict=True)]))

    assert places(COMM) == places(MPI.COMM_SELF)
    assert sorted(source for source, _ in places(COMM)) == list(range(count))


def test_a_node_set_does_not_take_the_name_or_number_of_the_files_faces():
    raw = box_with_sets(2, 1, a=lambda x, y: x == 0, b=lambda x, y: x == 1)
    a, b = raw.point_groups
    faces = (Group("a", 1, np.array([[0, 1]])),)
    mesh = mesh_of(replace(raw, face_groups=faces, point_groups=(a, Group(None, 1, b.members))))
    assert mesh.describe()["face_tags"] == {"a": 1, "nodes 1": 1}
    assert (mesh.face_tags.select([1], "", "") == mesh.face_tags.select(["a"], "", "")).all()


def test_the_nodes_of_one_outer_triangle_are_a_face_and_no_line():
    raw = box_with_sets(3, 1, spot=lambda x, y, z: (z == 0) & (y <= x))
    found = mesh_of(raw).describe()
    assert (found["face_tags"], "edge_tags" in found) == ({"spot": 1}, False)


def test_an_edge_that_no_cell_has_is_left_out_with_a_note():
    raw = replace(box_with_sets(3, 2), edge_groups=(Group("bar", 3, np.array([[1, 0], [0, 2]])),))
    mesh, notes = distribute(COMM, lambda: raw)
    assert mesh.describe()["edge_tags"] == {"bar": 1}
    assert "edge at (0.5, 0, 0) with the tag bar is not an edge" in notes[0]


def test_many_overlapping_groups_keep_their_members():
    rng = np.random.default_rng(0)
    members = [rng.choice(500, rng.integers(1, 6), replace=False) for _ in range(1000)]
    tags, labels = Tags.from_members(500, [(f"g{i}", i, own) for i, own in enumerate(members)])
    which, found = tags.labels_of(["g7", "absent", 900])
    assert set(which) == {0, 2}
    assert set(np.flatnonzero(np.isin(labels, found[which == 2]))) == set(members[900])
    counts = np.bincount(labels, minlength=tags.n_labels)
    assert tags.totals(counts, counts > 0) == {f"g{i}": len(own) for i, own in enumerate(members)}
    assert "and 960 more" in str(tags.refusal("g", "cell", "in"))
