"""Result files, as we read them back and as VTK reads them."""

import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support.meshes import distorted, share

from qopt_mpi.errors import InputError
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.store import columns
from qopt_mpi.mesh.store.mesh_file import read_stored_mesh, write_mesh
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.output.result import Contents, read_result, write_result, writing_result
from qopt_mpi.parallel import on_root
from qopt_mpi.reference import lagrange

COMM = MPI.COMM_WORLD
CASE = {"problem": "poisson", "points": list(range(100_000)), "name": "é"}


def random_field(mesh, degree, components=1, split=False):
    basis = lagrange(mesh.dim, degree, split)
    every = np.random.default_rng(0).normal(size=(mesh.n_global, components, basis.size))
    return Field(mesh, basis, every[mesh.ids[mesh.owned]])


def write(path, mesh, degree=2, **changes):
    scalar, vector = random_field(mesh, degree), random_field(mesh, degree, mesh.dim)
    ids = mesh.ids[mesh.owned].astype(float)
    arguments = {
        "degree": degree,
        "point_fields": {"u": scalar.evaluate, "flux": vector.evaluate},
        "cell_fields": {"id": ids, "tensor": np.outer(ids, np.arange(6))},
        "stored": {"solution": vector, "smoothed": random_field(mesh, 3, 2, split=True)},
        "materials": {"conductivity": 1 + ids},
        "case": CASE,
        "report": lambda: {"cells": np.int64(mesh.comm.allreduce(mesh.n_owned))},
    }
    write_result(path, mesh, **arguments | changes)


def read_with_vtk(path):
    reader = pytest.importorskip("vtkmodules.vtkIOHDF").vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def as_numpy(array):
    return pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy(array)


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_result_comes_back_and_does_not_depend_on_the_ranks(tmp_path, dim, monkeypatch):
    path, alone = COMM.bcast((tmp_path / "result.vtkhdf", tmp_path / "alone.vtkhdf"))
    on_root(COMM, lambda: write(alone, distorted(MPI.COMM_SELF, dim, 2)))
    monkeypatch.setattr(columns, "_ROUND_BYTES", 1000 * dim**2)
    write(path, distorted(COMM, dim, 2, scatter=True))
    with h5py.File(path) as file, h5py.File(alone) as other:
        names = []
        other.visit(names.append)
        for name in names:
            if isinstance(other[name], h5py.Dataset) and other[name].dtype != object:
                np.testing.assert_allclose(file[name][()], other[name][()], 0, 1e-14)
    result = read_result(COMM, path)
    mesh = result.mesh
    assert (result.case, result.report) == (CASE, {"cells": mesh.n_global})
    np.testing.assert_array_equal(result.materials["conductivity"], 1 + mesh.ids[mesh.owned])
    expected = {"solution": random_field(mesh, 2, dim), "smoothed": random_field(mesh, 3, 2, True)}
    for name, field in expected.items():
        assert result.fields[name].basis is field.basis
        np.testing.assert_array_equal(result.fields[name].coefficients, field.coefficients)
    assert read_stored_mesh(COMM, path).n_global == mesh.n_global


@pytest.mark.mpi
def test_a_field_that_fails_on_one_rank_leaves_no_file(tmp_path):
    mesh, folder = distorted(COMM, 2), COMM.bcast(tmp_path)

    def failing(cells, points):
        if 7 in mesh.ids[cells]:
            raise InputError("not a number")
        return mesh.points(cells, points)

    with pytest.raises(InputError, match="not a number"):
        write(folder / "result.vtkhdf", mesh, point_fields={"exact": failing})
    COMM.barrier()
    assert not list(folder.iterdir())


def test_a_mesh_is_not_a_result(tmp_path):
    write_mesh(distorted(MPI.COMM_SELF, 1), tmp_path / "mesh.h5")
    with pytest.raises(InputError, match=r"mesh.h5 holds a mesh, not a result"):
        read_result(MPI.COMM_SELF, tmp_path / "mesh.h5")


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", range(1, 8))
def test_vtk_samples_the_fields_inside_cells(tmp_path, dim, degree):
    reference = pytest.importorskip("vtkmodules.vtkCommonCore").reference
    mesh = distorted(MPI.COMM_SELF, dim, 4 - dim + (dim == 3))
    write(tmp_path / "result.vtkhdf", mesh, degree)
    grid = read_with_vtk(tmp_path / "result.vtkhdf")
    scalars, vectors = (as_numpy(grid.GetPointData().GetArray(name)) for name in ("u", "flux"))
    assert vectors.shape[1:] == ((3,) if dim > 1 else ())
    vectors = vectors.reshape(len(scalars), -1)
    scalar, vector = random_field(mesh, degree), random_field(mesh, degree, dim)
    rng = np.random.default_rng(0)
    for local, number in enumerate(mesh.ids):
        cell, size = grid.GetCell(number), scalar.basis.size
        x, weights = np.zeros(3), np.zeros(size)
        inside = np.append(rng.dirichlet(np.ones(dim + 1))[:dim], np.zeros(3 - dim))
        cell.EvaluateLocation(reference(0), inside, x, weights)
        point = (mesh.gradients[local] @ (x[:dim] - mesh.corners[local, 0]) + np.eye(dim + 1)[0])[
            None
        ]
        ids = [cell.GetPointId(i) for i in range(size)]
        here = slice(local, local + 1)
        assert weights @ scalars[ids] == pytest.approx(
            scalar.evaluate(here, point).item(), abs=1e-9
        )
        expected = np.pad(vector.evaluate(here, point).ravel(), (0, vectors.shape[1] - dim))
        np.testing.assert_allclose(weights @ vectors[ids], expected, atol=1e-9)
        corners = np.array([grid.GetPoint(i) for i in ids[: dim + 1]])[:, :dim]
        assert np.linalg.det(corners[1:] - corners[0]) > 0
    tensors = as_numpy(grid.GetCellData().GetArray("tensor"))
    np.testing.assert_array_equal(tensors, np.outer(np.arange(mesh.n_global), np.arange(6)))


def test_vtk_sees_overlapping_tags_and_their_names(tmp_path):
    groups = [("core", 7, np.array([1])), ("a/b.é", 3, np.arange(3)), ("set", None, np.array([3]))]
    tags, labels = Tags.from_members(5, groups)
    cells = replace(box_mesh(MPI.COMM_SELF, [5]).cells, labels=labels)
    write(tmp_path / "result.vtkhdf", share(MPI.COMM_SELF, cells, tags))
    grid = read_with_vtk(tmp_path / "result.vtkhdf")
    data, names = grid.GetCellData(), grid.GetFieldData().GetAbstractArray("tag_names")
    assert as_numpy(data.GetArray("tag")).tolist() == [3, 7, 3, 10, 0]
    assert as_numpy(data.GetArray("in_a_b_é")).tolist() == [1, 1, 1, 0, 0]
    assert [names.GetValue(i) for i in range(3)] == ["7: core", "3: a_b_é", "10: set"]


def write_steps(path, mesh, names, times=None):
    """Step k holds k times a field."""
    unit, ids = random_field(mesh, 2, mesh.dim), mesh.ids[mesh.owned].astype(float)
    with writing_result(path, mesh, {"problem": "poisson"}, names, times) as result:
        for k in range(1, len(names) + 1):
            field = Field(mesh, unit.basis, k * unit.coefficients)
            stored = {"smoothed": field}
            result.add(Contents(2, {"u": field.evaluate}, {"id": k * ids}, stored, {"c": k + ids}))
        result.report = {"dofs": 7, "sweep": [{"work": k + 1} for k in range(len(names))]}


@pytest.mark.mpi
def test_a_step_is_chosen_by_name_or_number(tmp_path):
    path = COMM.bcast(tmp_path / "result.vtkhdf")
    write_steps(path, distorted(COMM, 2, scatter=True), ["snow", "1", "wind"])
    for step, k in ((None, 1), (1, 1), ("1", 2), ("wind", 3), ("3", 3), (np.int64(2), 2)):
        result = read_result(COMM, path, step)
        mesh, expected = result.mesh, k * random_field(result.mesh, 2, 2).coefficients
        np.testing.assert_array_equal(result.fields["smoothed"].coefficients, expected)
        np.testing.assert_array_equal(result.materials["c"], k + mesh.ids[mesh.owned])
        assert (result.report["dofs"], result.report.get("work")) == (7, step and k)
    for step in (0, 4, -1, 1.5, "winds"):
        with pytest.raises(InputError, match="numbered 1 to 3, and named snow, 1, wind"):
            read_result(COMM, path, step)


@pytest.mark.parametrize(("times", "shown"), [([0.5, 2, 7], [0.5, 2, 7]), ([2, 2, 1], [1, 2, 3])])
def test_vtk_steps_through_the_cases(tmp_path, times, shown):
    mesh, path = distorted(MPI.COMM_SELF, 2), tmp_path / "result.vtkhdf"
    write_steps(path, mesh, ["a", "b", "c"], times)
    reader = pytest.importorskip("vtkmodules.vtkIOHDF").vtkHDFReader()
    reader.SetFileName(str(path))
    seen = []
    for time in shown:
        reader.UpdateTimeStep(time)
        grid = reader.GetOutput()
        assert (reader.GetTimeValue(), grid.GetNumberOfCells()) == (time, mesh.n_global)
        assert grid.GetFieldData().GetAbstractArray("tag_names").GetNumberOfValues() == 2
        arrays = grid.GetPointData().GetArray("u"), *map(grid.GetCellData().GetArray, ("id", "tag"))
        seen.append([as_numpy(array).copy() for array in arrays])
    for k, (u, ids, tag) in enumerate(seen, 1):
        np.testing.assert_allclose(u, k * seen[0][0], atol=1e-13)
        np.testing.assert_array_equal(ids, k * np.arange(mesh.n_global))
        np.testing.assert_array_equal(tag, seen[0][2])
    assert np.abs(seen[0][0]).max() > 1


def test_memory_does_not_grow_with_the_steps(tmp_path):
    mesh, peaks = box_mesh(MPI.COMM_SELF, [24, 24]), []
    for count in (2, 2, 12):
        tracemalloc.start()
        write_steps(tmp_path / "result.vtkhdf", mesh, list(map(str, range(count))))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
