"""Files that Gmsh, VTK and meshio write, which know the formats apart from us."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.mesh_files import measure, outer_faces, sample, sizes

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import read_lines, read_mesh

KINDS = ["triangles", "quadrilaterals", "tetrahedra", "prisms", "hexahedra", "pyramids"]


def ring(gmsh, kind, order=2, complete=False):
    """A quarter of the ring 1 < r < 2, in 3D of height 1, with three edges along each arc."""
    geo, solid = gmsh.model.geo, kind not in KINDS[:2]
    places = [(0, 0), (1, 0), (2, 0), (0, 2), (0, 1)]
    centre, a, b, c, d = (geo.addPoint(x, y, 0) for x, y in places)
    curves = [geo.addLine(a, b), geo.addCircleArc(b, centre, c)]
    curves += [geo.addLine(c, d), geo.addCircleArc(d, centre, a)]
    base = geo.addPlaneSurface([geo.addCurveLoop(curves)])
    for curve, count in zip(curves, (2, 4, 2, 4), strict=True):
        geo.mesh.setTransfiniteCurve(curve, count)
    geo.mesh.setTransfiniteSurface(base)
    if kind in ("quadrilaterals", "hexahedra", "pyramids"):
        geo.mesh.setRecombine(2, base)
    body, rim = base, curves[1]
    if solid:
        layers = [] if kind in ("tetrahedra", "pyramids") else [2]
        made = geo.extrude([(2, base)], 0, 0, 1, layers, recombine=bool(layers))
        body, rim = made[1][1], made[3][1]
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2 + solid, [body], 1, "body")
    gmsh.model.addPhysicalGroup(1 + solid, [rim], 2, "rim")
    gmsh.model.addPhysicalGroup(0, [b], 4, "corner")
    if solid:
        gmsh.model.addPhysicalGroup(1, [curves[1]], 3, "arc")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.6)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", not complete)
    gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
    gmsh.model.mesh.generate(2 + solid)
    gmsh.model.mesh.setOrder(order)


def assert_round(mesh, tolerance):
    """The middles of edges on the cylinders lie on them, and halfway between their ends."""
    edges, middles = mesh.middles
    ends = mesh.points[edges]
    outer = {
        frozenset(pair) for f in outer_faces(mesh) for pair in zip(f, f[1:] + f[:1], strict=True)
    }
    is_outer = np.array([frozenset(edge) in outer for edge in edges.tolist()])
    for radius in (1, 2):
        on = is_outer & (np.abs(np.hypot(ends[..., 0], ends[..., 1]) - radius) < 1e-4).all(axis=1)
        assert on.sum() >= 3
        assert_allclose(np.hypot(*middles[on, :2].T), radius, atol=tolerance)
        assert np.linalg.norm(middles[on] - ends[on].mean(axis=1), axis=1).max() < 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_that_gmsh_writes_gives_the_same_curved_mesh(gmsh, tmp_path, kind):
    ring(gmsh, kind)
    gmsh.write(str(tmp_path / "a.msh"))
    first = read_mesh(tmp_path / "a.msh")
    assert_round(first, 1e-9)
    assert sizes(first.point_groups) == {"corner": 1}
    assert sizes(first.edge_groups) == ({"arc": 3} if first.points.shape[1] == 3 else {})
    for name in ("a.msh2", "a.inp", "a.unv", "a.med", "a.vtk", "a.bdf"):
        if kind == "pyramids" and name in ("a.unv", "a.inp", "a.bdf", "a.vtk"):
            continue  # Gmsh does not write curved ones there
        gmsh.write(str(tmp_path / name))
        mesh = read_mesh(tmp_path / name)
        assert measure(mesh) == pytest.approx(measure(first), 1e-5), name
        assert_round(mesh, 1e-4)
        assert len(mesh.middles[0]) == len(first.middles[0]), name
        assert not [note for note in mesh.notes if "straightened" in note or "touch" in note]
        for kept, expected in ((mesh.cell_groups, "body"), (mesh.face_groups, "rim")):
            assert sizes(first.cell_groups + first.face_groups)[expected] in sizes(kept).values()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("order", "tolerance"), [(2, 1e-9), (3, 5e-4), (4, 1e-9)])
def test_complete_cells_of_any_order(gmsh, tmp_path, kind, order, tolerance):
    ring(gmsh, kind, order, complete=True)
    for name in ("a.msh", "a.msh2", *(["a.vtk"] if order == 2 and kind != "pyramids" else [])):
        gmsh.write(str(tmp_path / name))
        assert_round(read_mesh(tmp_path / name), tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_straight_cells_in_the_other_formats(gmsh, tmp_path, kind):
    ring(gmsh, kind, order=1)
    gmsh.write(str(tmp_path / "a.msh"))
    first = read_mesh(tmp_path / "a.msh")
    unwritten = {"pyramids": ("a.mesh", "a.su2"), "prisms": ("a.mesh",)}.get(kind, ())
    for name in {"a.mesh", "a.su2", "a.msh1"}.difference(unwritten):
        gmsh.write(str(tmp_path / name))
        mesh = read_mesh(tmp_path / name)
        assert measure(mesh) == pytest.approx(measure(first)), name
        assert list(sizes(mesh.face_groups).values()) == list(sizes(first.face_groups).values())
        assert mesh.middles is None


@pytest.mark.parametrize("kind", [*KINDS[:3], "hexahedra"])
def test_curved_cells_that_meshio_writes(gmsh, tmp_path, kind):
    ring(gmsh, kind)
    gmsh.write(str(tmp_path / "a.msh"))
    source = meshio.read(tmp_path / "a.msh")
    plain = meshio.Mesh(source.points, source.cells[-1:])
    # meshio does not have Netgen's order for hexahedra.
    for name in ("a.vtu", "a.xdmf") if kind == "hexahedra" else ("a.vtu", "a.xdmf", "a.vol"):
        meshio.write(tmp_path / name, plain)
        if name == "a.vol" and kind in KINDS[:2]:
            text = (tmp_path / name).read_text()
            (tmp_path / name).write_text(text.replace("dimension\n3", "dimension\n2"))
        assert_round(read_mesh(tmp_path / name), 1e-9)


def test_nodes_in_a_wrong_order_give_no_shape(gmsh, tmp_path):
    ring(gmsh, "tetrahedra")
    gmsh.write(str(tmp_path / "a.msh"))
    source = meshio.read(tmp_path / "a.msh")
    swapped = source.cells[-1].data[:, [*range(8), 9, 8]]
    meshio.write_points_cells(tmp_path / "a.vtu", source.points, {"tetra10": swapped})
    mesh = read_mesh(tmp_path / "a.vtu")
    assert mesh.middles is None
    assert "not in the order" in mesh.notes[0]


@pytest.mark.parametrize(
    ("name", "dim", "options"),
    [
        *((name, 3, {}) for name in ("a.avs", "a.cgns", "a.f3grid", "a.h5m", "a.hmf", "a.mdpa")),
        *((name, 3, {}) for name in ("a.post", "a.dat", "a.ugrid", "a.lb8.ugrid", "a.xml")),
        ("a.f3grid", 3, {"binary": True}),
        ("a.msh", 3, {"file_format": "ansys", "binary": False}),
        ("a.inp", 3, {"file_format": "avsucd"}),
        *((name, 2, {}) for name in ("a.obj", "a.off", "a.ply", "a.wkt", "a.stl")),
    ],
)
def test_the_other_formats_of_meshio(tmp_path, capfd, name, dim, options):
    m = sample(dim, seed=1)
    points = (m.xyz / np.ptp(m.points)).round(6)
    cells = {"triangle" if dim == 2 else "tetra": m.cells.astype(np.int32)}
    meshio.write(tmp_path / name, meshio.Mesh(points, cells), **options)
    capfd.readouterr()
    mesh = read_mesh(tmp_path / name)
    volumes = np.linalg.det(points[m.cells[:, 1:], :dim] - points[m.cells[:, :1], :dim])
    assert measure(mesh) == pytest.approx(np.abs(volumes).sum() / (2 if dim == 2 else 6), 1e-5)
    assert ["lost" in note for note in mesh.notes] == ([] if name in ("a.stl", "a.wkt") else [True])
    data = (tmp_path / name).read_bytes()
    for length in range(len(data) // 9, len(data) * 8 // 9, len(data) // 9):
        (tmp_path / name).write_bytes(data[:length])
        try:
            assert "truncated" in " ".join(read_mesh(tmp_path / name).notes)
        except InputError as error:
            assert "memory" not in str(error)
    assert capfd.readouterr() == ("", "")


def test_flac3d_groups(read):
    nodes = "".join(
        f"G {k} {x} {y} {z}\n" for k, (x, y, z) in enumerate([*np.eye(4, 3), (1, 1, 1)], 1)
    )
    mesh = read("a.f3grid", nodes + 'Z T4 1 4 1 2 3\nZ T4 2 1 2 3 5\nZGROUP "clay" SLOT 1\n2\n')
    assert [(g.name, g.members.tolist()) for g in mesh.cell_groups] == [("clay", [1])]


def vtk_writers(xml, legacy, kind):
    """A writer, and the extension of its file, for each encoding."""
    for mode, compressor, encode, wide in [(0, 0, 0, 0), (1, 0, 0, 1), (1, 1, 0, 0), (2, 0, 1, 0),
                                           (2, 1, 1, 1), (2, 0, 0, 0), (2, 3, 0, 1)]:  # fmt: skip
        writer = xml.vtkXMLDataSetWriter()
        writer.SetDataMode(mode)
        writer.SetCompressorType(compressor)
        writer.SetEncodeAppendedData(encode)
        writer.SetHeaderType(64 if wide else 32)
        writer.SetByteOrder(1 - wide)
        writer.SetBlockSize(64)
        yield writer, kind
    for binary, version in ((1, 42), (2, 51)):
        writer = legacy.vtkDataSetWriter()
        writer.SetFileType(binary)
        writer.SetFileVersion(version)
        yield writer, "vtk"


def written_by_vtk(folder, data, kind):
    from vtkmodules import vtkIOLegacy, vtkIOXML

    for writer, extension in vtk_writers(vtkIOXML, vtkIOLegacy, kind):
        writer.SetInputData(data)
        writer.SetFileName(str(folder / f"a.{extension}"))
        writer.Write()
        yield folder / f"a.{extension}"


def add_field(table, name, values):
    from vtkmodules.util.numpy_support import numpy_to_vtk

    array = numpy_to_vtk(np.array(values), deep=True)
    array.SetName(name)
    table.AddArray(array)


@pytest.mark.parametrize("kind", ["vti", "vtr", "vts", "vtu"])
@pytest.mark.parametrize("height", [1, 3])
def test_grids_that_vtk_writes(tmp_path, kind, height):
    model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet

    grid = model.vtkRectilinearGrid() if kind == "vtr" else model.vtkImageData()
    grid.SetDimensions(4, 3, height)
    if kind == "vtr":
        grid.SetXCoordinates(numpy_to_vtk(np.array([1.0, 3, 5, 7]), deep=True))
        grid.SetYCoordinates(numpy_to_vtk(np.array([0.0, 1, 2]), deep=True))
        grid.SetZCoordinates(numpy_to_vtk(np.arange(height) / 2, deep=True))
    else:
        grid.SetOrigin(1, 0, 0)
        grid.SetSpacing(2, 1, 0.5)
    add_field(grid.GetCellData(), "region", np.arange(grid.GetNumberOfCells()) % 3 + 1)
    add_field(grid.GetPointData(), "node_groups", 5 * (np.arange(12 * height) % 4 == 3))
    if kind in ("vts", "vtu"):
        convert = vtkImageDataToPointSet() if kind == "vts" else vtkAppendFilter()
        convert.SetInputData(grid)
        convert.Update()
        grid = convert.GetOutput()
    for path in written_by_vtk(tmp_path, grid, kind):
        mesh = read_mesh(path)
        assert measure(mesh) == pytest.approx(12)
        for group in mesh.cell_groups:
            x = mesh.points[mesh.cells[group.members], 0]
            assert (x.min(), x.max()) == (2 * group.number - 1, 2 * group.number + 1)
        assert len(mesh.cell_groups) == 3
        assert mesh.points[mesh.point_groups[0].members, 0].tolist() == [[7]] * 3 * height


def polydata(points):
    model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    from vtkmodules.vtkCommonCore import vtkPoints

    data, stored = model.vtkPolyData(), vtkPoints()
    for point in points:
        stored.InsertNextPoint(point)
    data.SetPoints(stored)
    data.AllocateEstimate(4, 4)
    return data


def test_strips_polylines_and_lines_with_values(tmp_path):
    data = polydata([(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0), (2, 0, 0), (2, 1, 0)])
    for kind, nodes in ((1, [5]), (4, [0, 2, 4]), (3, [1, 3]), (6, [0, 1, 2, 3, 4, 5])):
        data.InsertNextCell(kind, len(nodes), nodes)
    add_field(data.GetCellData(), "region", [9, 7, 8, 1])
    add_field(data.GetCellData(), "Value", [0.0, 2.5, -1.0, 0.0])
    for path in written_by_vtk(tmp_path, data, "vtp"):
        mesh = read_mesh(path)
        assert measure(mesh) == 2
        groups = mesh.cell_groups + mesh.face_groups + mesh.point_groups
        assert sizes(groups) == {"1": 4, "7": 2, "8": 1, "9": 1}
        ends, values = read_lines(path)
        assert ends[..., :2].tolist() == [[[0, 0], [1, 0]], [[1, 0], [2, 0]], [[0, 1], [1, 1]]]
        assert values.tolist() == [2.5, 2.5, -1]


def test_curved_lines_and_values_at_points(tmp_path):
    points, path = np.array([[0.0, 0, 0], [2, 0, 0], [1, 1, 0]]), tmp_path / "a.vtu"
    meshio.write_points_cells(path, points, {"line3": [[0, 1, 2]]}, {"value": [0.0, 4.0, 2.0]})
    ends, values = read_lines(path)
    assert (ends.tolist(), values.tolist()) == (points[[[0, 2], [2, 1]]].tolist(), [1, 3])
    meshio.write_points_cells(path, points, {"line": [[0, 1]]}, {"radius": [1.0, 1.0, 1.0]})
    assert read_lines(path)[1] is None
    meshio.write_points_cells(path, points, {"triangle": [[0, 1, 2]]})
    with pytest.raises(InputError, match=r"a\.vtu: the file holds no lines"):
        read_lines(path)


def test_pieces_of_a_parallel_file_are_joined_without_their_ghosts(tmp_path):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    for rank in range(2):
        ghosts = {"vtkGhostType": [np.array([rank, 1 - rank], np.uint8)]}
        cells = {"triangle": [[0, 1, 2], [0, 2, 3]]}
        meshio.write_points_cells(tmp_path / f"{rank}.vtu", points, cells, cell_data=ghosts)
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
        '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    mesh = read_mesh(tmp_path / "a.pvtu")
    assert (len(mesh.points), len(outer_faces(mesh)), measure(mesh)) == (4, 4, 1)
    assert ["pieces" in note for note in mesh.notes] == [True]
