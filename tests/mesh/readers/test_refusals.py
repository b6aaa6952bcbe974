"""Files that cannot be solved on get one message that names the file and the cause."""

import gzip
import subprocess
import sys
from pathlib import Path

import h5py
import meshio
import pytest
from support.mesh_files import gmsh_4, med, sample, xdmf_file, xdmf_grid

import qopt_mpi
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import input_files, read_mesh, read_stl, scan

CORNERS = "1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 0 0 1\n6 1 0 1"
NODES = "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n"
VTI = '<VTKFile type="ImageData"><ImageData><Piece Extent="{}"/></ImageData></VTKFile>'
VTU = '<VTKFile type="UnstructuredGrid">{}</VTKFile>'


def msh(*elements, nodes=CORNERS):
    rows = "".join(f"1 {kind} 1 1 {corners}\n" for kind, corners in elements)
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}\n$EndNodes\n"
        f"$Elements\n{len(elements)}\n{rows}$EndElements\n"
    )


CASES = [
    ("a.msh", None, "does not exist"),
    ("a.msh", "", "is empty"),
    ("a.xyz", "1", r"no known format.*Gmsh \(\.msh\)"),
    (
        "a.vtk",
        "# vtk DataFile\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 int\n"
        "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n1\n",
        "wrong number of nodes",
    ),
    ("a.geo", "1", "Mesh it first"),
    ("a.msh", "text", "no mesh of Gmsh"),
    ("a.msh", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ("a.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n", "version 3 .*msh41"),
    ("a.msh", msh(), "no cells"),
    ("a.msh", msh((2, "1 2 3"), (2, "1 2 5")), "2 triangles, with no volume.*Physical Volume"),
    ("a.msh", msh((1, "1 2"), (1, "2 3")), "curve of 2 lines.*Physical Surface"),
    ("a.msh", msh((2, "1 2 7")), "node 7 is used but not defined"),
    ("a.msh", msh((2, "1 2 3 4")), "wrong number of nodes"),
    ("a.msh", msh((999, "1 2 3")), "element type 999"),
    ("a.msh", msh((2, "1 2 3"), (1, "1 4")), "group '1' has faces with nodes that belong to no"),
    ("a.msh", msh((2, "1 2 3"), nodes=CORNERS.replace("2 1 0", "2 nan 0")), "node 2 .*not finite"),
    ("a.msh", msh((2, "1 2 3"), nodes=CORNERS.replace("2 1 0", "2 1,5 0")), "decimal comma"),
    ("a.msh", msh((2, "1 2 3"), nodes=CORNERS.replace("6 1", "5 1")), "node 5 is defined twice"),
    ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
    ("a.inp", "*INCLUDE, INPUT=b.inp\n", "b.inp does not exist"),
    ("a.inp", NODES + "*NGEN\n1,4\n", r"\*NGEN generates"),
    ("a.inp", NODES + "*ELEMENT,TYPE=CPS3\n1,1,2,3\n*SURFACE,NAME=S\n1,S4\n", "names a side"),
    ("a.bdf", "GRID,1,3\nENDDATA\n", "coordinate system 3"),
    ("a.node", "1 2 0 0\n1 0 0\n", "a.ele does not exist"),
    ("a.mesh", "MFEM NURBS mesh v1.0\n", "MFEM NURBS.*not supported"),
    ("a.cdb", "/PREP7", "an ANSYS archive"),
    ("a.inp", "! mesh\n/PREP7\n", "ANSYS APDL"),
    ("a.msh", "MESH dimension 3 ElemType Tetrahedra\n", "a GiD mesh"),
    ("a.msh", '(0 "Fluent")\n(2 2)\n(10 (1 1 2 1 2)(\n0 0\n1 0\n))\n', "Fluent"),
    ("a.mesh", "4\n0 0 0\n", "Netgen's neutral format"),
    ("a.dat", "4 1\n1 0 0 0\n", "Salome's DAT"),
    ("a.xml", "<svg/>", "not FEniCS XML"),
    ("a.cgns", "@(#)ADF Database", "not an HDF5 file"),
    ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 3\nf 1 2 4\n", "only a surface in 3D"),
    ("a.obj", "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nv -1 0 0\nf 1 2 3 4 5\n", "1 polygon,"),
    ("a.inp", NODES + "*ELEMNT,TYPE=CPS3\n1,1,2,3\n", r"where \*ELEMENT belongs"),
    ("a.bdf", "GRID,1\nCTRIA3,1,1,1,1,1\n,2,1,1,1,1\n", "more fields than its card"),
    ("a.su2", "NDIME= 2\nNELEM= 1\n3 0 1 2 0\nNPOIN= 0\nNMARK= 0\n", "number of nodes for"),
    ("a.med", "text", "not an HDF5 file"),
    ("a.exo", "CDF\5", "nccopy"),
    ("a.vtk", "# vtk DataFile\n\nASCII\nDATASET TABLE\n", "TABLE, and no grid"),
    ("a.vtu", VTI.format("0 9999 0 9999 0 9999"), "claims more"),
    ("a.vtu", VTU.format("<Other>"), "does not follow the format"),
    ("a.xdmf", '<!DOCTYPE x [<!ENTITY a "1"><!ENTITY b "&a;&a;">]><Xdmf/>', "entities"),
]


@pytest.mark.parametrize(("name", "text", "cause"), CASES, ids=[case[2] for case in CASES])
def test_refusal(tmp_path, capfd, name, text, cause):
    path = tmp_path / name
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        read_mesh(path)
    assert str(path) in str(caught.value)
    assert input_files(path)[0] == path
    assert capfd.readouterr() == ("", "")


def test_compressed_data_may_not_grow_without_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "UNPACKED_BYTES", 1 << 16)
    (tmp_path / "a.vol.gz").write_bytes(gzip.compress(bytes(1 << 20)))
    med(tmp_path / "a.med", sample(2))
    with h5py.File(tmp_path / "a.med", "a") as file:
        nodes = file["ENS_MAA/box/step/NOE"]
        del nodes["COO"]
        nodes.create_dataset("COO", (10**12,), float, chunks=(1024,))
    for name in ("a.vol.gz", "a.med"):
        with pytest.raises(InputError, match="claims more than 200 times"):
            read_mesh(tmp_path / name)


def test_face_tags_must_fit_the_mesh(tmp_path):
    m = sample(2)
    path = xdmf_file(tmp_path / "a.xdmf", xdmf_grid(m.cells, m.cell_tags, m.points))
    other = xdmf_file(tmp_path / "f.xdmf", xdmf_grid(m.faces, m.face_tags, 2 * m.points))
    gmsh_4(tmp_path / "a.msh", m)
    with pytest.raises(InputError, match=r"f\.xdmf.*not in the mesh"):
        read_mesh(path, other)
    with pytest.raises(InputError, match="no grid of lines"):
        read_mesh(path, path)
    with pytest.raises(InputError, match="for XDMF meshes only"):
        read_mesh(tmp_path / "a.msh", other)


@pytest.mark.parametrize("option", [{"name": "rod"}, {"size": 1.0}])
def test_an_option_for_another_format(read, option):
    with pytest.raises(InputError, match="only; remove it for this Gmsh file"):
        read("a.msh", msh((2, "1 2 3")), **option)


def test_missing_meshio_names_the_extra(tmp_path, monkeypatch):
    meshio.write_points_cells(tmp_path / "a.meshb", sample(3).points, {"tetra": sample(3).cells})
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(InputError, match=r'pip install "qopt-mpi\[formats\]"'):
        read_mesh(tmp_path / "a.meshb")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"solid\nendsolid\n", "no triangles"),
        (b"solid\nfacet\nouter loop\nvertex 0 0 0\n", "endsolid is missing"),
        (b"solid\nvertex 0 0 0\nendloop\nendsolid\n", "three corners"),
        (bytes(80) + b"\xff\xff\xff\x7f" + bytes(50), "claims more"),
        (bytes(80) + b"\1\0\0\0" + b"\xff" * 50, "not finite"),
    ],
)
def test_bad_stl(tmp_path, data, cause):
    (tmp_path / "a.stl").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_stl(tmp_path / "a.stl")


def test_gmsh_needs_numpy_alone(tmp_path):
    gmsh_4(tmp_path / "a.msh", sample(2))
    script = (
        "import pathlib, sys; from qopt_mpi.mesh.readers import read_mesh;"
        "read_mesh(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.msh"]
    loaded = subprocess.check_output(command, text=True, cwd=Path(qopt_mpi.__file__).parents[1])
    assert not {"h5py", "scipy", "meshio", "mpi4py", "petsc4py"} & set(loaded.split())
