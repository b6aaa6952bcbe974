"""Sides, node sets and names, by the manual of each format."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.mesh_files import (
    boundaries,
    exodus_file,
    lines,
    measure,
    med,
    regions,
    sample,
    sizes,
    xdmf_file,
    xdmf_grid,
    xdmf_item,
)

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import read_mesh

CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
SQUARE = CUBE[:4, :2]
NODES = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n"
SOLIDS = {"HEX": range(8), "WEDGE": [0, 1, 2, 4, 5, 6], "PYRAMID": range(5), "TETRA": [0, 1, 2, 4]}


def corners(groups):
    """Tag: its nodes from 1, as one word."""
    return {g.name or str(g.number): "".join(map(str, np.unique(g.members) + 1)) for g in groups}


def nodes_of(sides):
    return {str(k): "".join(sorted(side)) for k, side in enumerate(sides.split(), 1)}


@pytest.mark.parametrize(
    ("kind", "shape", "sides"),
    [
        ("C3D8R", "HEX", "1234 5876 1562 2673 3784 4851"),
        ("C3D6", "WEDGE", "123 465 1452 2563 3641"),
        ("C3D5", "PYRAMID", "1234 152 253 354 451"),
    ],
)
def test_sides_of_abaqus_solids(read, kind, shape, sides):
    points = CUBE[SOLIDS[shape]]
    numbers = np.arange(1, len(points) + 1)
    text = f"*NODE\n{lines(numbers, points, sep=',')}"
    text += f"*ELEMENT,TYPE={kind}\n{lines(1, [numbers], sep=',')}"
    text += "".join(f"*SURFACE,NAME={k}\n1,S{k}\n" for k in nodes_of(sides))
    assert corners(read("a.inp", text).face_groups) == nodes_of(sides)


@pytest.mark.parametrize(
    ("kind", "word", "edges"),
    [
        ("S4R", "SPOS", None),
        ("M3D4", "sneg", None),
        ("S4", "", None),
        ("S4", "S2", None),
        ("CPS4", "SP", None),
        ("S4", "E2", [[1, 2]]),
        ("S4", "S3", [[0, 1]]),
        ("S4", "S6", [[0, 3]]),
        ("CPS4", "S3", [[2, 3]]),
        ("S4", "EDGE", [[0, 1], [0, 3], [1, 2], [2, 3]]),
        ("CPE4", "", [[0, 1], [0, 3], [1, 2], [2, 3]]),
    ],
)
@pytest.mark.parametrize("label", ["1", "all"])
def test_sides_of_abaqus_shells(read, kind, word, edges, label):
    text = f"{NODES}*ELEMENT,TYPE={kind},ELSET=all\n1,1,2,3,4\n*SURFACE,NAME=s\n{label},{word}\n"
    mesh = read("a.inp", text)
    assert (regions(mesh).get("s"), boundaries(mesh).get("s")) == (None if edges else [0, 1], edges)


def test_a_skin_on_a_solid_has_faces_and_edges(read):
    text = f"*NODE\n{lines(np.arange(1, 9), CUBE, sep=',')}*ELEMENT,TYPE=C3D8\n1,1,2,3,4,5,6,7,8\n"
    text += "*ELEMENT,TYPE=S4\n2,5,6,7,8\n*SURFACE,NAME=top\n2,SPOS\n*SURFACE,NAME=rim\n2,E1\n"
    mesh = read("a.inp", text)
    assert corners(mesh.face_groups + mesh.edge_groups) == {"top": "5678", "rim": "56"}


def side_sets(sides, element=1):
    arrays = {"ss_prop1": np.array(sides)}
    for place, side in enumerate(sides, 1):
        arrays |= {f"elem_ss{place}": np.array([element]), f"side_ss{place}": np.array([side])}
    return arrays


@pytest.mark.parametrize(
    ("kind", "points", "sides"),
    [
        ("HEX8", CUBE, "1265 2376 3487 1584 1432 5678"),
        ("WEDGE", CUBE[SOLIDS["WEDGE"]], "1254 2365 1463 132 456"),
        ("PYRAMID5", CUBE[:5], "125 235 345 415 1432"),
        ("QUAD4", SQUARE, "12 23 34 41"),
        ("QUAD", CUBE[:4], "12 23 34 41"),
        ("SHELL4", CUBE[:4], "- - 12 23 34 41"),
        ("SHELL4", SQUARE, "- - 12 23 34 41"),
        ("TRI3", SQUARE[:3], "12 23 31"),
        ("TRI3", CUBE[:3], "- - 12 23 31"),
        ("TRISHELL3", SQUARE[:3], "- - 12 23 31"),
    ],
)
@pytest.mark.parametrize("hdf", [False, True])
def test_sides_of_exodus(tmp_path, kind, points, sides, hdf):
    expected = nodes_of(sides)
    arrays = {"coord": points.T * 1.0, "connect1": np.arange(1, len(points) + 1)[None]}
    arrays |= {"eb_prop1": np.array([9]), "ns_prop1": np.array([1]), "node_ns1": np.array([3, 1])}
    exodus_file(tmp_path / "a.e", arrays | side_sets(list(map(int, expected))), kind, hdf)
    mesh = read_mesh(tmp_path / "a.e")
    assert corners(mesh.face_groups) == {k: nodes for k, nodes in expected.items() if nodes != "-"}
    assert list(regions(mesh)) == ["9", *(k for k, nodes in expected.items() if nodes == "-")]
    assert corners(mesh.point_groups) == {"1": "13"}


@pytest.mark.parametrize(
    ("side", "cells", "faces"), [(1, {"1": [0]}, {}), (2, {}, {"2": [[1, 2]]})]
)
def test_exodus_triangles_in_space_with_the_sides_1_and_2(tmp_path, side, cells, faces):
    arrays = {"coord": CUBE[:4].T * 1.0, "connect1": np.array([[1, 3, 2], [1, 4, 3]])}
    exodus_file(tmp_path / "a.e", arrays | {"eb_prop1": np.array([9])} | side_sets([side]), "TRI3")
    mesh = read_mesh(tmp_path / "a.e")
    assert (regions(mesh), boundaries(mesh)) == ({"9": [0, 1]} | cells, faces)
    assert len(mesh.notes) == len(cells)


def test_an_exodus_block_and_set_of_one_number_stay_two_groups(tmp_path):
    arrays = {"coord": SQUARE.T * 1.0, "connect1": np.array([[1, 2, 3], [1, 3, 4]])}
    arrays |= {"eb_prop1": np.array([1]), "els_prop1": np.array([1]), "elem_els1": np.array([2])}
    exodus_file(tmp_path / "a.e", arrays, "TRI3")
    assert regions(read_mesh(tmp_path / "a.e")) == {"1": [0, 1], "element set 1": [1]}


def test_abaqus_node_sets(read):
    mesh = read(
        "a.inp",
        "*Part, name=P\n*Node, nset=all\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,.5,0\n6,1,.5\n7,.5,.5\n"
        "*Element, type=CAX6\n1,1,2,3,5,6,7\n*Element, type=CAX3, elset=e\n2,1,3,4\n"
        "*Nset, nset=base\n1,2,5\n*Nset, nset=odd, generate\n1,3,2\n*Nset, nset=of, elset=e\n"
        "*End Part\n*Assembly\n*Instance, name=I, part=P\n*End Instance\n*Node\n1,9,9\n"
        "*Nset, nset=_a, internal, instance=I\n4\n*Nset, nset=_b, internal, instance=I\n3\n"
        '*Nset, nset="a, b"\n_a, I.2\n*Nset, nset=far\n1\n*Surface, name=s, type=NODE\n"a, b", 1.\n'
        "*End Assembly\n*Boundary\n_b, 1, 2\n",
    )
    assert corners(mesh.point_groups) == {
        "all": "1234", "base": "12", "odd": "13", "of": "134", "a, b": "24", "s": "24", "_b": "3"
    }  # fmt: skip
    assert ["out of the group far" in note for note in mesh.notes] == [True]
    assert mesh.axisymmetric


def test_nastran_sets_constraints_and_rings(read):
    mesh = read(
        "a.bdf",
        "GRID,1,,1.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,2.,0.,1.\nGRID,4,,1.,0.,1.\nGRID,5,,2.1,0.,.5\n"
        "CTRIAX6,11,1,1,,2,5,3\nCTRAX3,12,1,1,3,4\nSET1,7,1,THRU,3\nSET3,8,ELEM,12\nSET1,9,11\n"
        "SPC1,2,123,1\nSPC,2,4,1,0.\nSET,6,GRID,LIST\n,2,4\nSET1,5,SKIN\nCIFQUAD,13,1\nENDDATA\n",
    )
    assert corners(mesh.point_groups) == {"SPC 2": "14", "SET 7": "123", "SET 6": "24"}
    assert regions(mesh) == {"1": [0, 1], "SET 8": [1], "SET 9": [0]}
    assert [part.tolist() for part in mesh.middles] == [[[1, 2]], [[2.1, 0.5]]]
    assert mesh.axisymmetric
    assert "CIFQUAD" in mesh.notes[0]
    assert "SET 5" in mesh.notes[1]


XDMF = xdmf_grid(np.array([[0, 1, 2], [0, 2, 3]]), points=SQUARE)[: -len("</Grid>")]
NODE_SETS = {
    "a.mesh": "Dimension 2 Vertices 4 0 0 7 1 0 7 1 1 0 0 1 0 Quadrilaterals 1 1 2 3 4 0 End",
    "a.msh": "4 2 0\n0 0 7\n1 0 7\n1 1 0\n0 1 0\n1 2 3 0\n1 3 4 0\n",
    "a.unv": "    -1\n2411\n"
    + lines(np.arange(1, 5), "1 1 11\n", CUBE[:4])
    + "    -1\n    -1\n2412\n"
    "1 84 1 1 7 4\n1 2 3 4\n2 161 1 1 7 1\n1\n    -1\n    -1\n2435\n3 0 0 0 0 0 0 2\n7\n"
    "7 1 0 0 7 2 0 0\n    -1\n",
    "a.vol": f"mesh3d\ndimension\n2\nsurfaceelements\n1\n1 1 0 0 4 1 2 3 4\n"
    f"points\n4\n{lines(CUBE[:4])}"
    "pointelements\n3\n1 1\n2 1\n3 2\ncd2names\n2\n1 7\n2 default\nendmesh\n",
    "a.xdmf": f'<Xdmf>{XDMF}<Set Name="7" SetType="Node">'
    f"{xdmf_item(np.arange(2))}</Set></Grid></Xdmf>",
    "a.vtk": f"# vtk DataFile\n\nASCII\nDATASET POLYDATA\nPOINTS 4 int\n{lines(CUBE[:4])}"
    "POLYGONS 1 5\n4 0 1 2 3\nPOINT_DATA 4\nScalars node_groups int1\nLOOKUP_TABLE a\n7 7 0 0\n",
}


@pytest.mark.parametrize("name", NODE_SETS)
def test_node_sets(read, name):
    mesh = read(name, NODE_SETS[name])
    assert (corners(mesh.point_groups), measure(mesh)) == ({"7": "12"}, 1)
    assert mesh.axisymmetric == (name == "a.unv")


def test_markers_of_nodes_and_edges_in_tetgen(read, tmp_path):
    (tmp_path / "a.ele").write_text("1 4 0\n1 1 2 3 4\n")
    (tmp_path / "a.edge").write_text("2 1\n1 1 4 5\n2 1 2 0\n")
    mesh = read(
        "a.node", f"4 3 1 1\n{lines(np.arange(1, 5), CUBE[SOLIDS['TETRA']], 0.5, [7, 7, 0, 0])}"
    )
    assert corners(mesh.point_groups + mesh.edge_groups) == {"7": "12", "5": "14"}


def test_med_node_groups_and_several_meshes(tmp_path):
    path, m = tmp_path / "a.med", sample(2)
    med(path, m)
    with h5py.File(path, "a") as file:
        file.copy("ENS_MAA/box", "ENS_MAA/rod")
        file["ENS_MAA/rod/step/NOE/FAM"] = np.arange(9) < 2
        file.create_group("FAS/rod/NOEUD/F").attrs["NUM"] = 1
        file["FAS/rod/NOEUD/F/GRO/NOM"] = np.array([b"tip"], "S80")
    assert "only box was read. mesh.name chooses another: rod" in read_mesh(path).notes[0]
    mesh = read_mesh(path, name="rod")
    assert (corners(mesh.point_groups), mesh.notes) == ({"tip": "12"}, ())
    with pytest.raises(InputError, match="no mesh named 'Rod'; it has box, rod"):
        read_mesh(path, name="Rod")


def test_names_that_look_like_comments_or_numbers(read):
    netgen = NODE_SETS["a.vol"].replace(
        "endmesh",
        "edgesegments\n2\n1 0 1 2 # one\n2 0 3 4\nbcnames\n2\n1 port #1\n2 port #2\nendmesh",
    )
    assert list(boundaries(read("a.vol", netgen))) == ["port #1", "port #2"]
    zone = "NDIME= 2\nNELEM= 1\n9 0 1 2 3 0\nNPOIN= 4\n{}NMARK= 2\n" + "".join(
        f"MARKER_TAG= 50%{side} % a comment\nMARKER_ELEMS= 1\n3 0 1\n" for side in "ab"
    )
    su2 = "NZONE= 2\nIZONE= 1\n" + zone.replace("{}", lines(SQUARE))
    mesh = read("a.su2", su2 + "IZONE= 2\n" + zone.replace("{}", lines(2 * SQUARE)), name="2")
    assert (list(boundaries(mesh)), measure(mesh)) == (["50%a", "50%b"], 4)
    mesh = read(
        "a.msh",
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 1 "2"\n$EndPhysicalNames\n'
        f"$Nodes\n4\n{lines(np.arange(1, 5), CUBE[:4])}$EndNodes\n"
        "$Elements\n2\n1 2 1 1 1 2 3\n2 2 1 2 1 3 4\n$EndElements\n",
    )
    assert [(g.name, g.number) for g in mesh.cell_groups] == [("2", 1), ("number 2", 2)]


def named(name, grid):
    return grid.replace("<Grid>", f'<Grid Name="{name}">')


def test_xdmf_grids_that_use_one_number_stay_apart(tmp_path):
    edges = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    path = xdmf_file(
        tmp_path / "a.xdmf",
        XDMF + "</Grid>",
        named("inlet", xdmf_grid(edges[:1], np.array([1]))),
        named("walls", xdmf_grid(edges[1:3], np.array([1, 2]))),
        named("lid", xdmf_grid(edges[3:])),
    )
    expected = {"inlet": "12", "walls.1": "23", "2": "34", "lid": "14"}
    assert corners(read_mesh(path).face_groups) == expected


def test_xdmf_with_several_meshes_or_pieces(tmp_path):
    cell = np.array([[0, 1, 2]])
    grids = [
        named(k, xdmf_grid(cell, points=p))
        for k, p in (("a", SQUARE[:3]), ("b", SQUARE[[0, 2, 3]]))
    ]
    link = "/Grid[@Name='b']/Geometry"
    faces = xdmf_grid(cell[:, :2], np.array([5])).replace("/Grid/Geometry", link)
    path = xdmf_file(tmp_path / "a.xdmf", *grids, faces)
    first, second = read_mesh(path), read_mesh(path, name="b")
    assert (first.face_groups, sizes(second.face_groups), second.notes) == ((), {"5": 1}, ())
    assert "mesh.name chooses another: b" in first.notes[0]
    xdmf_file(path, '<Grid GridType="Collection" CollectionType="Spatial">', *grids, "</Grid>")
    mesh = read_mesh(path)
    assert (len(mesh.points), regions(mesh)) == (4, {"a": [0], "b": [1]})


def test_one_abaqus_part_of_several(read):
    part = "*Part, name={}\n*Node\n1,0,0\n2,{},0\n3,0,1\n"
    part += "*Element, type=CPS3\n1,1,2,3\n*End Part\n"
    assert measure(read("a.inp", part.format("a", 2) + part.format("rod", 6), name="rod")) == 3


@pytest.mark.parametrize(
    ("space", "edges"),
    [
        ("Quadratic", [[0.5, 0], [1, 0.5], [0.5, 0.5], [0.5, 1.25], [0, 0.5]]),
        ("H1_2D_P3", None),
    ],
)
def test_mfem_nodes_and_named_sets(read, space, edges):
    if edges is None:  # the same parabola at Gauss-Lobatto points
        s = (1 + np.array([-1, 1]) / 5**0.5) / 2
        edges = [(s, 0 * s), (1 + 0 * s, s), (s, s), (1 - s, 1 + s * (1 - s)), (0 * s, s)]
        edges = np.transpose(edges, (0, 2, 1)).reshape(-1, 2)
    mesh = read(
        "a.mesh",
        "MFEM mesh v1.3\ndimension\n2\nelements\n2\n1 2 0 1 2\n2 2 0 2 3\n"
        'attribute_sets\n1\n"both #1" 2 1 2\nboundary\n0\nvertices\n4\n'
        "\nnodes\nFiniteElementSpace\n"
        f"FiniteElementCollection: {space}\nVDim: 2\nOrdering: 0\n"
        f"{lines(np.vstack([SQUARE, edges]).T.ravel())}\nmfem_mesh_end\n",
    )
    assert sizes(mesh.cell_groups) == {"1": 1, "2": 1, "both #1": 2}
    assert mesh.middles[0].tolist() == [[2, 3]]
    assert_allclose(mesh.middles[1], [[0.5, 1.25]])
