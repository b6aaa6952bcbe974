"""STEP and BREP models are meshed to second order, and keep their numbers."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.mesh_files import measure, outer_faces

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import read_mesh


def save(gmsh, path):
    gmsh.model.occ.synchronize()
    gmsh.write(str(path))
    return path


def test_bodies_are_joined_and_faces_keep_the_numbers_that_gmsh_shows(gmsh, tmp_path, capfd):
    gmsh.model.occ.addBox(0, 0, 0, 40, 40, 10)
    gmsh.model.occ.addCylinder(20, 20, 10, 0, 0, 20, 10)
    path = save(gmsh, tmp_path / "a.step")
    text = path.read_text()
    path.write_text(text.replace("Open CASCADE STEP translator", "part"))
    gmsh.clear()
    gmsh.model.occ.importShapes(str(path))
    gmsh.model.occ.synchronize()
    boxes = {tag: gmsh.model.getBoundingBox(2, tag) for _, tag in gmsh.model.getEntities(2)}
    capfd.readouterr()
    mesh = read_mesh(path.rename(tmp_path / "Pièce.STP"), scale=0.001, size=0.02)
    assert capfd.readouterr() == ("", "")
    assert [group.number for group in mesh.face_groups] == sorted(boxes)
    for group in mesh.face_groups:
        corners = 1000 * mesh.points[group.members].reshape(-1, 3)
        assert_allclose([*corners.min(axis=0), *corners.max(axis=0)], boxes[group.number], atol=0.4)
    assert [(g.name[:4], g.number) for g in mesh.cell_groups] == [("part", 1), ("part", 2)]
    assert measure(mesh) == pytest.approx(16e-6 + 2e-6 * np.pi, 0.02)
    assert_allclose(np.hypot(*(mesh.middles[1][:, :2] - 0.02).T), 0.01)
    assert len(mesh.notes) == 1
    assert "0.04 × 0.04 × 0.03" in mesh.notes[0]


def test_a_flat_model_is_a_2d_mesh(gmsh, tmp_path):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    path = save(gmsh, tmp_path / "a.brep")
    mesh = read_mesh(path, size=0.2)
    assert len(outer_faces(mesh)) == len(mesh.face_groups[0].members) == 32
    assert_allclose(np.hypot(*mesh.middles[1].T), 1)
    with pytest.raises(InputError, match=r"mesh\.size is too small"):
        read_mesh(path, size=1e-5)


def test_a_broken_model(gmsh, read):
    with pytest.raises(InputError, match="END-ISO-10303-21 is missing"):
        read("a.step", "ISO-10303-21;\nHEADER;\n")
    with pytest.raises(InputError, match="Gmsh cannot mesh it"):
        read("a.step", "ISO-10303-21;\nno model\nEND-ISO-10303-21;\n")
    with pytest.raises(InputError, match="neither STEP nor BREP"):
        read("a.brep", 'SystemCall "echo a script";\n')


def test_missing_gmsh_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(InputError, match=r'pip install "qopt-mpi\[cad\]"'):
        read("a.step", "ISO-10303-21;\n")
