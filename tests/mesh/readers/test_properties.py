"""Seeded round trips, truncations and garblings of every format."""

import codecs
import gzip
import re

import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.mesh_files import WRITERS, assert_same, gmsh_2, gmsh_4, sample

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import FORMATS, input_files, read_mesh
from qopt_mpi.mesh.readers.formats import format_of

NOT_HDF = [name for name in WRITERS if not name.startswith("hdf")]
TEXT = [name for name in NOT_HDF if not re.search(r"binary|endian|\.exo|\.gen", name)]
DIMS = st.sampled_from([2, 3])
PLACES = st.integers(0, 10**6)


def seeded(count):
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def news(mesh):
    """The notes, but for the one that every file of FEniCS gets."""
    return [note for note in mesh.notes if not note.startswith("FEniCS XML has no names")]


def written(folder, name, m):
    for old in folder.iterdir():
        old.unlink()
    WRITERS[name](folder / name, m)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
@seeded(6)
@given(dim=DIMS, seed=PLACES)
def test_round_trip(tmp_path, name, dim, seed):
    m = sample(dim, seed)
    mesh = read_mesh(written(tmp_path, name, m))
    assert_same(mesh, m, cell_tags="su2" not in name)
    assert (mesh.points.dtype, mesh.cells.dtype, news(mesh)) == (np.float64, np.int64, [])


@pytest.mark.parametrize("write", [gmsh_2, gmsh_4])
def test_intervals_have_points_as_faces(tmp_path, write):
    write(tmp_path / "a.msh", sample(1))
    assert_same(read_mesh(tmp_path / "a.msh"), sample(1))


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    "change",
    [
        lambda data: codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: data.decode().encode("utf-16"),
        gzip.compress,
    ],
)
def test_encoding_and_file_name_do_not_matter(tmp_path, name, change):
    for path in input_files(written(tmp_path, name, sample(3))):
        path.with_name(f"Pièce {path.name.upper()}").write_bytes(change(path.read_bytes()))
    assert_same(read_mesh(tmp_path / f"Pièce {name.upper()}"), sample(3), "su2" not in name)


@pytest.mark.parametrize("name", WRITERS)
@seeded(20)
@given(dim=DIMS, place=PLACES, at_a_line_end=st.booleans())
def test_a_cut_file_is_refused_or_noted_or_whole(tmp_path, name, dim, place, at_a_line_end):
    m = sample(dim)
    files = input_files(written(tmp_path, name, m))
    victim = files[place % len(files)]
    data = victim.read_bytes()
    end = place * 7919 % len(data)
    victim.write_bytes(data[: data.rfind(b"\n", 0, end) + 1 if at_a_line_end else end])
    try:
        mesh = read_mesh(files[0])
    except InputError as error:
        assert name in str(error)
    else:
        if not any("truncated" in note for note in mesh.notes):
            np.testing.assert_array_equal(mesh.points[mesh.cells], m.points[m.cells])
            # A file that ends between its cells and its tags is a sound file.
            if mesh.cell_groups or mesh.face_groups:
                assert_same(mesh, m, cell_tags="su2" not in name)


JUNK = st.sampled_from([b"", b"-1", b"9" * 11, b"9" * 30, b"nan", b"1e999", b"\n", b"\xff" * 4])


@pytest.mark.parametrize("name", WRITERS)
@seeded(20)
@given(dim=DIMS, place=PLACES, length=st.integers(0, 8), junk=JUNK | st.binary(max_size=4))
def test_garbling_gives_a_refusal_or_a_sound_mesh(tmp_path, capfd, name, dim, place, length, junk):
    files = input_files(written(tmp_path, name, sample(dim)))
    victim = files[place % len(files)]
    data = victim.read_bytes()
    start = place * 7919 % len(data)
    victim.write_bytes(data[:start] + junk + data[start + length :])
    try:
        mesh = read_mesh(files[0])
    except InputError as error:
        assert name in str(error)
        assert "memory" not in str(error)
    else:
        assert len(mesh.cells) >= len(sample(dim).cells) or news(mesh)
        n_vertices, dim = mesh.points.shape
        assert np.isfinite(mesh.points).all()
        assert mesh.cells.shape[1] == dim + 1
        assert np.unique(mesh.cells).tolist() == list(range(n_vertices))
        for group in mesh.cell_groups:
            assert 0 <= group.members.min() <= group.members.max() < len(mesh.cells)
        for group in mesh.face_groups:
            assert group.members.shape[1] == dim
        for group in mesh.face_groups + mesh.edge_groups + mesh.point_groups:
            assert 0 <= group.members.min() <= group.members.max() < n_vertices
    assert capfd.readouterr() == ("", "")


UNTAGGED = {
    **dict.fromkeys(("a.avs", "a.cgns", "a.f3grid", "a.h5m", "a.hmf", "a.mdpa", "a.post"), (3, {})),
    **dict.fromkeys(("a.dat", "a.ugrid", "a.lb8.ugrid", "a.meshb"), (3, {})),
    **dict.fromkeys(("a.obj", "a.off", "a.ply", "a.wkt", "a.stl"), (2, {})),
    "binary.stl": (2, {"binary": True}),
    "hdf.xdmf": (3, {}),
    "fluent.msh": (3, {"file_format": "ansys", "binary": False}),
}


def written_by_meshio(folder, name):
    dim, options = UNTAGGED[name]
    m = sample(dim)
    cells = {"triangle" if dim == 2 else "tetra": m.cells.astype(np.int32)}
    meshio.write(folder / name, meshio.Mesh((m.xyz / np.ptp(m.points)).round(6), cells), **options)
    return folder / name


def test_no_format_is_left_out(tmp_path):
    found = {format_of(written(tmp_path, name, sample(3))).name for name in WRITERS}
    found |= {format_of(written_by_meshio(tmp_path, name)).name for name in UNTAGGED}
    # Gmsh reads these in a process of its own; see test_cad.
    assert {each.name for each in FORMATS} - found == {"STEP or BREP"}


@pytest.mark.parametrize("name", UNTAGGED)
@seeded(15)
@given(place=PLACES, length=st.integers(0, 8) | st.just(10**6), junk=JUNK)
def test_the_other_formats_lose_no_cell_in_silence(tmp_path, capfd, name, place, length, junk):
    path = written_by_meshio(tmp_path, name)
    victim, whole = input_files(path)[-1], len(sample(UNTAGGED[name][0]).cells)
    data = victim.read_bytes()
    start = place * 7919 % len(data)
    victim.write_bytes(data[:start] + junk + data[start + length :])
    capfd.readouterr()
    try:
        mesh = read_mesh(path)
    except InputError as error:
        assert name in str(error)
    else:
        assert len(mesh.cells) >= whole or "truncated" in " ".join(mesh.notes)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("1.msh", rb"(?<=\$NOD\n)\d+"),
        ("2.msh", rb"(?<=\$Elements\n)\d+"),
        ("2 binary.msh", rb"(?<=\$Nodes\n)\d+"),
        ("4.1.msh", rb"(?<=\n1 1 1 )27"),
        ("4.1.msh", rb"(?<=\$Nodes\n)1"),
        ("text.mesh", rb"(?<=Vertices )\d+"),
        ("text.vol", rb"(?<=points\n)\d+"),
        ("text.su2", rb"(?<=NPOIN= )\d+"),
        ("from 1.node", rb"^\d+"),
        ("text.vtk", rb"(?<=POINTS )\d+"),
        ("binary.vtk", rb"(?<=POINTS )\d+"),
        ("freefem.msh", rb"^\d+"),
        ("mfem.mesh", rb"(?<=vertices\n)\d+"),
        ("fenics.xml", rb'(?<=size=")\d+'),
        ("zlib.vtu", rb'(?<=NumberOfCells=")\d+'),
        ("tags.xdmf", rb'(?<=Dimensions=")\d+'),
    ],
)
def test_a_header_that_claims_too_much(tmp_path, name, count):
    path = written(tmp_path, name, sample(3))
    path.write_bytes(re.sub(count, b"1000000000000", path.read_bytes(), count=1))
    with pytest.raises(InputError, match=r"header .*claims"):
        read_mesh(path)
