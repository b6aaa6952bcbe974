"""A small file for each habit of a format or of the programs that write it."""

import fcntl
import re
import struct

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from support.mesh_files import (
    abaqus,
    assert_same,
    boundaries,
    exodus,
    lines,
    med,
    nastran,
    netgen,
    regions,
    sample,
    triangle,
    vtk,
    xdmf_file,
    xdmf_grid,
)

from qopt_mpi.mesh.readers import input_files, read_mesh, read_stl

SQUARE = "1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0"


def msh(nodes, elements, names=""):
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": elements}
    return "$MeshFormat\n2 0 8\n$EndMeshFormat\n" + "".join(
        f"${title}\n{len(body.splitlines())}\n{body}\n$End{title}\n"
        for title, body in sections.items()
    )


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_gmsh_names_depend_on_dimension_and_groups_overlap(read, encoding):
    elements = "1 2 2 1 1 1 2 3\n2 2 2 2 1 1 2 3\n3 2 2 1 1 1 3 4\n4 1 2 1 1 1 2\n5 1 2 3 1 1 2"
    names = '2 1 "cœur dur"\n1 1 "wall"\n0 1 "corner"'
    mesh = read("a.msh", msh(SQUARE, elements + "\n6 15 2 1 1 1", names), encoding)
    assert mesh.cells.tolist() == [[0, 1, 2], [0, 2, 3]]
    assert regions(mesh) == {"cœur dur": [0, 1], "2": [0]}
    assert boundaries(mesh) == {"wall": [[0, 1]], "3": [[0, 1]]}
    assert [group.number for group in mesh.cell_groups] == [1, 2]


def test_gmsh_cell_repeated_within_a_group_stays(read):
    mesh = read("a.msh", msh(SQUARE, "1 2 2 1 1 1 2 3\n2 2 2 2 1 1 2 3\n3 2 2 1 1 2 3 1"))
    assert regions(mesh) == {"1": [0, 1], "2": [0]}


def test_unused_nodes_and_constant_z_go_but_coincident_nodes_stay(read):
    nodes = "9 0 0 -1\n8 7 7 7\n7 1 0 -1\n6 0 1 -1\n5 1 0 -1\n4 1 1 -1"
    mesh = read("a.msh", msh(nodes, "1 2 2 0 1 9 7 6\n2 2 0 5 6 4"))
    assert mesh.points.tolist() == [[0, 0], [1, 0], [0, 1], [1, 0], [1, 1]]
    assert mesh.cells.tolist() == [[0, 1, 2], [3, 2, 4]]
    assert mesh.cell_groups == ()
    assert ["mesh.merge" in note for note in mesh.notes] == [True]


def test_second_order_in_another_plane(read):
    nodes = "1 0 5 0\n2 2 5 0\n3 0 5 2\n4 1 5 0\n5 1.2 5 1.2\n6 0 5 1"
    mesh = read("a.msh", msh(nodes, "1 9 2 1 1 1 2 3 4 5 6\n2 8 2 2 1 2 3 5"))
    assert mesh.points.tolist() == [[0, 0], [2, 0], [0, 2]]
    assert boundaries(mesh) == {"2": [[1, 2]]}
    assert "only in x and z" in mesh.notes[0]
    assert [part.tolist() for part in mesh.middles] == [[[1, 2]], [[1.2, 1.2]]]


def test_gmsh_partitions_carry_groups_but_their_cuts_do_not(read):
    mesh = read(
        "a.msh",
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PartitionedEntities\n2\n0\n0 1 2 0\n"
        "9 2 1 2 1 2 0 0 0 1 1 0 1 5 0\n2 2 1 1 1 0 0 0 1 1 0 2 5 -6 0\n"
        "3 2 1 1 2 0 0 0 1 1 0 1 5 0\n$EndPartitionedEntities\n"
        "$Nodes\n1 4 1 4\n2 2 0 4\n1 2 3 4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes\n"
        "$Elements\n3 3 1 3\n1 9 1 1\n1 1 3\n2 2 2 1\n2 1 2 3\n2 3 2 1\n3 1 3 4\n$EndElements\n"
        '$NodeData\n1\n"u"\n$EndNodeData\n',
    )
    assert (regions(mesh), boundaries(mesh)) == ({"5": [0, 1], "6": [0]}, {})


def test_abaqus_instances_sets_and_includes(read, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/nodes.txt").write_text("1, 0., 0.\n2, 1.\n3, 1., 1.\n4, , 1.\n")
    (tmp_path / "sub/part.inc").write_text(
        "*Node, input=nodes.txt, nset=n\n*Element,\n type=CPE3\n1, 1, 2, 3\n** no\n3, 1, 3, 4\n"
        '*Elset, elset="All of it", generate\n1, 999999999999, 2\n'
    )
    mesh = read(
        "a.inp",
        "*Heading\n**Include, input=none\n*Part, name=P\n*INCLUDE, INPUT=sub\\part.inc\n*End Part\n"
        "*Assembly, name=A\n*Instance, name=L, part=p\n*End Instance\n"
        "*Instance, name=R, part=P\n2., 0., 0.\n2., 0., 0., 2., 0., 1., 90.\n*End Instance\n"
        "*Node\n1, 5., 5., 5.\n*Element, type=MASS\n1, L.1\n"
        "*Elset, elset=_top, internal, instance=R\n3,\n*Elset, elset=Both\nL.1, _TOP\n"
        "*Surface, type=ELEMENT, name=Top\n_top, S2\nL.3, S2\n*Surface, name=Skin\nL.1,\n"
        "*End Assembly\n*Step\n*Node Output\nU\n*End Step\n",
    )
    assert mesh.points[:4].tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert_allclose(mesh.points[4:], [[2, 0], [2, 1], [1, 1], [1, 0]], atol=1e-15)
    assert regions(mesh) == {"L.All of it": [0, 1], "R.All of it": [2, 3], "Both": [0, 3]}
    assert boundaries(mesh) == {"Top": [[2, 3], [6, 7]], "Skin": [[0, 1], [1, 2]]}
    assert [f.name for f in input_files(tmp_path / "a.inp")] == ["a.inp", "part.inc", "nodes.txt"]


def test_abaqus_element_continues_on_a_second_line(read):
    nodes = "1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n" + "".join(f"{k},9,9,9\n" for k in range(5, 11))
    mesh = read("a.inp", f"*NODE\n{nodes}*ELEMENT,TYPE=C3D10M,ELSET=E\n7,1,2,3,4,5,6,\n7,8,9,10")
    assert (mesh.cells.tolist(), regions(mesh)) == ([[0, 1, 2, 3]], {"E": [0]})


def test_nastran_fields_continuations_systems_and_includes(read, tmp_path):
    def fixed(name, *fields, width=8):
        return f"{name:8}" + "".join(f"{field:>{width}}" for field in fields) + "\n"

    (tmp_path / "more grids.blk").write_text(
        "grid\t3\t\t\t1.+1\nGRID,4,7,2.,90.,1.D0\nCORD2C,7,,0.,0.,1.,0.,0.,2.,+A\n+A,1.,0.,1.\n"
    )
    mesh = read(
        "a.bdf",
        "TITLE = GRID, 1\nBEGIN BULK\n$ GRID,9\n"
        + fixed("GRID", 1, "", "-.123456", "-1.25-10", "1.2345+2")
        + fixed("GRID*", 2, 0, "1.00000000000001", "2.5E-1", "*G2", width=16)
        + fixed("*G2", "3.", width=16)
        + "include 'more g\n  rids.blk'\n\n"
        + fixed("CTETRA", 1, 5, 1, 2, 3, 4, 11, 12)
        + fixed("", 13, 14, 15, 16)
        + fixed("CTRIA3*", 2, 6, 1, 2, width=16)
        + fixed("*", 4, "30.", width=16)
        + "ENDDATA\nGRID,1\n",
    )
    expected = [[-0.123456, -1.25e-10, 123.45], [1.00000000000001, 0.25, 3], [0, 10, 0], [0, 2, 2]]
    assert_allclose(mesh.points, expected, rtol=0, atol=1e-15)
    assert (regions(mesh), boundaries(mesh)) == ({"5": [0]}, {"6": [[0, 1, 3]]})
    assert "lacks node 16" in mesh.notes[0]
    assert input_files(tmp_path / "a.bdf")[1].name == "more grids.blk"


def test_exodus_names(tmp_path):
    exodus(tmp_path / "a.e", sample(3), hdf=True)
    with h5py.File(tmp_path / "a.e", "a") as file:
        file["eb_names"] = np.array([b"steel\0junk", b"", b"air"], "S33").view("S1").reshape(3, 33)
    groups = read_mesh(tmp_path / "a.e").cell_groups
    assert [(g.name, g.number) for g in groups] == [("steel", 1), (None, 2), ("air", 3)]


def test_netgen_names_join_groups_but_default_does_not(read, tmp_path):
    m = sample(2)
    m.cell_tags, m.face_tags = np.array([1] * 3 + [2] * 5), np.array([1, 1, 2, 2, 3, 4, 4])
    netgen(tmp_path / "a.vol", m)
    names = "materials\n2\n1 air\n2 iron\nbcnames\n4\n1\twall\n2\twall\n3\tdefault\n4\tdefault\n"
    text = (tmp_path / "a.vol").read_text().replace("endmesh", names + "endmesh")
    mesh = read("b.vol", text.replace("edgesegments", "  surf1  surf2  p1  p2\nedgesegments"))
    assert list(regions(mesh)) == ["air", "iron"]
    assert {tag: len(f) for tag, f in boundaries(mesh).items()} == {"wall": 4, "3": 1, "4": 2}


def test_triangle_marker_zero_is_no_tag_and_either_file_names_the_mesh(tmp_path):
    m = sample(2)
    m.face_tags[:] = [0, 0, 0, 0, 0, 0, 8]
    triangle(tmp_path / "a.1.node", m)
    assert list(boundaries(read_mesh(tmp_path / "a.1.ele"))) == ["8"]
    assert {f.suffix for f in input_files(tmp_path / "a.1.ele")} == {".node", ".ele", ".poly"}


def as_meshio(m, **fields):
    cells = [("triangle", m.faces), ("tetra", m.cells)]
    data = {name: [np.full(len(c), value) for _, c in cells] for name, value in fields.items()}
    return meshio.Mesh(m.points, cells, cell_data=data | {"region": [m.face_tags, m.cell_tags]})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtk", {}),
        ("a.meshb", {}),
        ("a.xdmf", {}),
        ("a.xdmf", {"data_format": "Binary"}),
    ],
)
def test_files_that_meshio_writes(tmp_path, name, options):
    meshio.write(tmp_path / name, as_meshio(sample(3)), **options)
    assert_same(read_mesh(tmp_path / name), sample(3))
    assert set(input_files(tmp_path / name)) == set(tmp_path.iterdir())


def test_the_field_with_the_likeliest_name_gives_the_tags(tmp_path):
    meshio.write(tmp_path / "a.vtu", as_meshio(sample(3), colour=7, heat=1.0, vtkGhostType=0))
    mesh = read_mesh(tmp_path / "a.vtu")
    assert_same(mesh, sample(3))
    assert mesh.notes == ("Tags come from the cell field region, and not from colour.",)


@pytest.mark.parametrize("kind", ["text", "binary", "xml"])
def test_files_that_vtk_writes(tmp_path, kind):
    legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
    from vtkmodules.vtkCommonCore import vtkStringArray
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    vtk(tmp_path / "a.vtk", sample(3))
    reader = legacy.vtkUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "a.vtk"))
    reader.Update()
    grid = reader.GetOutput()
    grid.GetPoints().GetData().GetRange(-1)  # is kept, and written as metadata
    if kind == "xml":
        writer, path = vtkXMLUnstructuredGridWriter(), tmp_path / "b.vtu"
        writer.EncodeAppendedDataOff()
    else:
        title = vtkStringArray()
        title.SetName("title")
        title.InsertNextValue("POINTS 1 " * 10)
        grid.GetFieldData().AddArray(title)
        writer, path = legacy.vtkUnstructuredGridWriter(), tmp_path / "b.vtk"
        writer.SetFileType(1 if kind == "text" else 2)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    mesh, m = read_mesh(path), sample(3)
    assert_allclose(mesh.points, m.points, rtol=1e-5)
    m.points = mesh.points
    assert_same(mesh, m)


def test_vtk_polygonal_data(read):
    mesh = read(
        "a.vtk",
        "# vtk DataFile Version 3.0\nflat\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n"
        "0 0 0 1 0 0 0 1 0\nLINES 1 3\n2 0 1\nPOLYGONS 1 4\n3 0 1 2\n"
        "CELL_DATA 2\nFIELD f 1\nMaterial%20Id 1 2 float\n4 5\n",
    )
    assert (regions(mesh), boundaries(mesh)) == ({"5": [0]}, {"4": [[0, 1]]})


@pytest.mark.parametrize("nodes", ["same", "borrowed", "renumbered"])
def test_xdmf_face_tags_file(tmp_path, nodes):
    m = sample(2)
    path = xdmf_file(tmp_path / "a.xdmf", xdmf_grid(m.cells, m.cell_tags, m.points))
    faces, points = m.faces, m.xyz if nodes == "same" else None
    if nodes == "renumbered":
        faces, points = len(m.points) - 1 - faces, m.points[::-1]
    tags = xdmf_file(tmp_path / "f.xdmf", xdmf_grid(faces, m.face_tags, points))
    assert_same(read_mesh(path, tags), m)
    assert input_files(path, tags) == [path, tags]


def test_stl_text_and_binary_that_starts_like_text(tmp_path):
    corners = np.arange(18.0).reshape(2, 3, 3) / 4
    facets = "".join(
        "facet normal 0 0 1\r\nouter loop\r\n"
        + "".join("VERTEX {:e} {:e} {:e}\r\n".format(*corner) for corner in facet)
        + "endloop\r\nendfacet\r\n"
        for facet in corners
    )
    (tmp_path / "a.stl").write_text(f"solid vertex of a part\r\n{facets}endsolid\r\n")
    records = b"".join(struct.pack("<12fH", 0, 0, 1, *facet.ravel(), 0) for facet in corners)
    (tmp_path / "b.stl").write_bytes(b"solid".ljust(80) + struct.pack("<I", 2) + records)
    for name in ("a.stl", "b.stl"):
        assert read_stl(tmp_path / name).tolist() == corners.tolist()


@pytest.mark.parametrize("digits", [6, 17])
def test_an_oblique_section_or_line_is_turned_with_its_lengths(read, digits):
    flat = np.array([[0, 0], [2, 0], [2, 1], [0, 1], [1, -0.2], [2, 0.5], [1, 0.5]])
    axes = np.array([[2, 2, 1], [-2, 1, 2]]) / 3
    nodes = lines(np.arange(1, 8), (flat @ axes + [1, 2, 3]).round(digits))[:-1]
    mesh = read("a.msh", msh(nodes, "1 9 0 1 2 3 5 6 7\n2 2 0 1 3 4"))
    assert_allclose(pdist([*mesh.points, *mesh.middles[1]]), pdist(flat[:5]), atol=3e-6)
    assert "oblique plane" in mesh.notes[0]
    mesh = read("a.msh", msh(nodes, "1 1 0 1 7\n2 1 0 7 3"))
    assert_allclose(np.ptp(mesh.points), 5**0.5, atol=3e-6)


def test_a_vertical_section_keeps_its_height(read):
    mesh = read("a.msh", msh("1 0 0 0\n2 .6 .8 0\n3 0 0 1", "1 2 0 1 2 3"))
    assert_allclose(mesh.points, [[0, 0], [1, 0], [0, 1]], atol=1e-15)
    assert "x is 0.6 x + 0.8 y and y is z" in mesh.notes[0]


ABAQUS = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n2,1,3,4\n"
VTK = "# vtk DataFile\n\nASCII\nDATASET POLYDATA\nPOINTS 3 int\n"
VTK += "0 0 0 1 0 0 0 1 0\nPOLYGONS 1 4\n3 0 1 2\n"


@pytest.mark.parametrize(
    ("name", "text", "cut"),
    [
        ("a.inp", ABAQUS, False),
        ("a.inp", ABAQUS + "*ELSET,ELSET=a\n1,2\n", False),
        ("a.inp", ABAQUS[:-8], True),
        ("a.inp", ABAQUS + "*ELSET,ELSET=a\n", True),
        ("a.inp", ABAQUS + "*NSET,NSET=a\n" + "1,2,3,4,1,2,3,4\n" * 2, True),
        ("a.inp", ABAQUS + "*ELS", True),
        ("a.inp", ABAQUS + "*ELSET,ELSET=a\n1,2,3\n", True),
        ("a.bdf", "BEGIN BULK\nGRID,1\nGRID,2,,1.\nGRID,3,,,1.\nCTRIA3,1,1,1,2,3\n", True),
        ("a.vtk", VTK, False),
        ("a.vtk", VTK + "CELL_DATA 1\n", True),
        ("a.vtk", VTK + "CELL_DATA 1\nSCALARS tag int\n1", True),
    ],
)
def test_a_file_that_may_be_cut_gets_a_note(read, name, text, cut):
    assert ["truncated" in note for note in read(name, text).notes] == [True] * cut


def test_the_content_counts_more_than_the_extension(read):
    assert len(read("a.mesh", msh(SQUARE, "1 2 0 1 2 3")).cells) == 1
    assert (
        len(read("a.txt", "MeshVersionFormatted 1\nVertices 2 0 0 0 0 1 0 0 0 Edges 1 1 2 0").cells)
        == 1
    )


def test_an_hdf5_file_that_another_program_has_open_for_writing(tmp_path):
    med(tmp_path / "a.med", sample(2))
    with (tmp_path / "a.med").open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)  # as HDF5 does
        assert_same(read_mesh(tmp_path / "a.med"), sample(2))
    with h5py.File(tmp_path / "a.med", "a"):
        assert_same(read_mesh(tmp_path / "a.med"), sample(2))


@pytest.mark.parametrize(("name", "write"), [("a.inp", abaqus), ("a.bdf", nastran)])
def test_a_lost_line_of_a_format_without_counts_gets_a_note(read, tmp_path, name, write):
    m = sample(3)
    m.faces, m.face_tags = m.faces[:0], m.face_tags[:0]
    write(tmp_path / name, m)
    text = re.sub(r"\n(CTETRA,)?40,.*", "", (tmp_path / name).read_text())
    assert "truncated" in read(name, text).notes[0]
    text = re.sub(r"\n(CTETRA,)?4[12],.*", "", text)
    assert "truncated" in read(name, text).notes[0]
