"""The keys of [mesh]."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.cases import COMM, ROOT
from support.meshes import distorted

from qopt_mpi import solve
from qopt_mpi.case import MeshSpec, make_case
from qopt_mpi.driver.meshes import MeshSource
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.refine import refine
from qopt_mpi.mesh.store.mesh_file import read_stored_mesh, write_mesh

pytestmark = pytest.mark.mpi
BOX = MeshSpec(box=(2, 2), lower=(0, 0), upper=(1, 1), axisymmetric=True)


@pytest.fixture
def path(tmp_path):
    yield COMM.bcast(tmp_path) / "mesh.h5"
    COMM.barrier()


def build(spec):
    source = MeshSource.open(COMM, spec)
    return source.build(spec.refine), source.notes


def format_of(path):
    with path.open("rb") as stream, h5py.File(stream) as file:
        return file["qopt_mpi"].attrs["format"]


def test_a_plain_mesh_is_of_format_1_and_can_be_scaled(path):
    write_mesh(refine(distorted(COMM, 2)), path)
    assert format_of(path) == 1
    mesh, notes = build(MeshSpec(path, scale=0.1, refine=1))
    assert (mesh.describe()["measure"], notes) == (pytest.approx(0.01), ())
    with pytest.raises(InputError, match=r"beyond double precision.*`scale`"):
        build(MeshSpec(path, scale=1e-200))
    with pytest.raises(InputError, match=r"mesh\.merge does not apply"):
        build(MeshSpec(path, merge=True))


def test_axisymmetry_is_stored_and_a_case_without_the_key_is_told(path):
    write_mesh(refine(build(BOX)[0]), path)
    assert (format_of(path), read_stored_mesh(COMM, path).axisymmetric) == (2, True)
    mesh, notes = build(MeshSpec(path))
    assert not mesh.axisymmetric
    assert "solved as a plane body" in notes[0]
    assert build(MeshSpec(path, axisymmetric=True))[1] == ()


def test_a_negative_radius_is_refused_unless_it_is_rounding():
    with pytest.raises(InputError, match=r"radius, but the mesh reaches \(-0\.001, 0\)"):
        build(replace(BOX, lower=(-1e-3, 0)))
    mesh, _ = build(replace(BOX, lower=(-1e-12, 0)))
    np.testing.assert_array_equal(mesh.bounds()[0], 0)


def notes_on(file, **tables):
    case = make_case({"problem": "poisson", "mesh": {"file": ROOT / "meshes" / file}} | tables)
    source = MeshSource.open(COMM, case.mesh)
    source.build(0, case)
    return source.notes


def test_a_polygon_for_a_curve_gets_a_note_once_the_degree_resolves_its_corners():
    assert notes_on("le1.msh") == notes_on("l-shape.msh", method={"degree": 4}) == ()
    (note,) = notes_on("le1.msh", method={"degree": 4})
    assert "seems to stand for a curve" in note


def test_a_box_with_a_shape_is_refined_into_a_disc():
    mesh = {"box": [1, 1], "lower": [-1, -1], "upper": [1, 1], "refine": 4}
    mesh["shape"] = [{"on": "all", "level": "x^2 + y^2 - s"}]
    case = make_case({"problem": "poisson", "mesh": mesh, "parameters": {"s": 2}})
    found = build(case.mesh)[0].describe()
    assert (found["measure"], found["curved_faces"]) == (pytest.approx(2 * np.pi, rel=2e-3), 64)


SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 2, 3]]
CUBE = np.block([[SQUARE, np.zeros((4, 1))], [SQUARE, np.ones((4, 1))]])


def from_keys(**mesh):
    return build(make_case({"problem": "poisson", "mesh": mesh}).mesh)


@pytest.mark.parametrize(
    ("points", "cells", "left", "right"),
    [
        ([0, 1, 0.4], [[0, 2], [1, 2]], [0], [1]),
        (SQUARE, HALVES, [[3, 0]], [[1, 2]]),
        (CUBE[:4], [[0, 1, 2, 3]], [[3, 0]], [[1, 2]]),
        (CUBE, [list(range(8))], [[0, 3, 7, 4]], [[1, 2, 6, 5]]),
    ],
)
def test_a_case_is_solved_on_arrays(points, cells, left, right):
    mesh = {"points": points, "cells": cells, "scale": 2, "refine": 1}
    mesh |= {"cell_tags": {"7": np.arange(len(cells))}, "face_tags": {"a": left, "b": right}}
    boundary = [{"on": "a", "value": 0}, {"on": "b", "value": 1}]
    material = {"regions": {"7": {"conductivity": 3}}}
    case = {"problem": "poisson", "mesh": mesh, "boundary": boundary, "material": material}
    report = solve(case, COMM).report
    assert report["boundary_flux"]["a"] == pytest.approx(3 * 2.0 ** (report["mesh"]["dim"] - 2))


def test_arrays_of_loose_cells_get_a_note_or_are_merged():
    loose = {"points": SQUARE[HALVES].reshape(-1, 2), "cells": np.arange(6).reshape(2, 3)}
    assert "merge" in from_keys(**loose)[1][0]
    assert from_keys(**loose, merge=True)[0].describe()["boundary_faces"] == 4


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"cells": [[0, 1], [1, 2]]}, "that is a curve"),
        ({"points": CUBE, "cells": [[0, 1, 2], [0, 1, 5]]}, "that is a surface"),
        ({"cells": [[0, 1, 2, 3, 0]]}, r"mesh\.cells has the shape \(1, 5\)"),
        ({"cells": [[0, 1, 2], [0, 1, 3]]}, "overlap"),
        ({"cells": [[0, 1, 2], [2, 1, 0]]}, "repeated"),
        ({"cells": [[0, 1, 2], [0, 2, 2]]}, "zero volume"),
        ({"points": 0 * SQUARE}, "zero volume"),
        ({"face_tags": {"a": [[0, 1, 2, 3]]}}, r"face_tags\.a has the shape"),
        ({"face_tags": {"a": [[0, 1, 2]]}}, r"face_tags\.a has the shape"),
        ({"face_tags": {"a": [[1, 3]]}}, "tag a is not a face"),
    ],
)
def test_wrong_arrays_are_refused_by_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        from_keys(**{"points": SQUARE, "cells": HALVES} | keys)
