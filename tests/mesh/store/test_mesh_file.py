"""Our mesh format."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support.meshes import distorted, share

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.store import columns
from qopt_mpi.mesh.store.mesh_file import is_stored_mesh, read_stored_mesh, stored_size, write_mesh
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.parallel import on_root

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


@pytest.fixture
def path(tmp_path):
    yield COMM.bcast(tmp_path) / "mesh é.h5"
    COMM.barrier()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mesh_comes_back_and_its_file_does_not_depend_on_the_ranks(path, dim, monkeypatch):
    whole = distorted(MPI.COMM_SELF, dim)
    on_root(COMM, lambda: write_mesh(whole, path.with_name("alone.h5")))
    monkeypatch.setattr(columns, "_ROUND_BYTES", 700 * dim)
    write_mesh(distorted(COMM, dim, scatter=True), path)
    assert path.read_bytes() == path.with_name("alone.h5").read_bytes()
    assert is_stored_mesh(path)
    assert stored_size(path) == (dim, whole.n_global)
    mesh = read_stored_mesh(COMM, path)
    expected = whole.cells[np.argsort(whole.ids)][mesh.ids].arrays()
    for name, array in mesh.cells.arrays().items():
        np.testing.assert_array_equal(array, expected[name])
        assert array.dtype == expected[name].dtype
    assert mesh.describe() == {**whole.describe(), "measure": pytest.approx(1)}


def test_overlapping_tags_survive_on_more_ranks_than_cells(path):
    groups = [("Stahl/ß", 7, np.array([0, 1])), (None, 9, np.array([1]))]
    tags, labels = Tags.from_members(2, groups)
    box = box_mesh(MPI.COMM_SELF, [1, 1])
    write_mesh(share(COMM, replace(box.cells, labels=labels), tags, box.face_tags), path)
    mesh = read_stored_mesh(COMM, path)
    assert mesh.describe()["cell_tags"] == {"Stahl/ß": 2, "9": 1}
    assert mesh.cell_tags.numbers == (7, 9)


def test_a_file_of_format_1_opens():
    mesh = read_stored_mesh(COMM, Path(__file__).parents[2] / "data" / "mesh-format-1.h5")
    assert mesh.describe() == {
        "dim": 2,
        "cells": 8,
        "vertices": 9,
        "boundary_faces": 8,
        "measure": pytest.approx(1),
        "cell_tags": {"left": 4, "right": 4},
        "face_tags": {"xmin": 2, "xmax": 2, "ymin": 2, "ymax": 2},
    }


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


def move_a_corner(file):
    file["qopt_mpi/mesh/corners"][5, 1, 0] += 1e-3


def rename_a_tag(path):
    path.write_bytes(path.read_bytes().replace(b"xmin", b"xmio"))


def claim_more(file):
    del file["qopt_mpi/mesh/corners"]
    file.create_dataset("qopt_mpi/mesh/corners", (10**12, 3, 2), float)


@pytest.mark.parametrize(
    ("spoil", "ours", "message"),
    [
        (truncate, True, "damaged or truncated"),
        (edit(move_a_corner), True, "checksum of mesh/corners"),
        (rename_a_tag, True, "checksum of mesh/face_tags"),
        (edit(claim_more), True, "claims more than the file holds"),
        (edit(lambda file: file.pop("qopt_mpi/mesh/labels")), True, "damaged.*labels"),
        (edit(lambda file: file["qopt_mpi"].attrs.modify("format", 3)), True, "format 3.*newer"),
        (edit(lambda file: file.move("qopt_mpi", "other")), False, "another program"),
        (lambda path: path.write_text("$MeshFormat"), False, "not an HDF5 file"),
        (Path.unlink, False, "No such file"),
    ],
)
def test_a_bad_file_is_refused_by_name(path, spoil, ours, message, capfd):
    write_mesh(distorted(COMM, 2), path)
    on_root(COMM, lambda: spoil(path))
    assert is_stored_mesh(path) == ours
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        read_stored_mesh(COMM, path)
    assert not capfd.readouterr().err
