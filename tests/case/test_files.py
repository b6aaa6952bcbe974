"""Case files as editors save them, and as hands type them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qopt_mpi.case import for_dimension, make_case, read_case, text
from qopt_mpi.errors import InputError

CASE = """title = "Câble – 20 °C"
problem = "poisson"
[mesh]
file = "maillé.msh"
[[boundary]]
on = "côté"
type = "dirichlet"
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "mes études").mkdir()
    return tmp_path / "mes études" / "câble 1.toml"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(path, encoding, newline):
    path.write_bytes(CASE.encode())
    clean = read_case(path)
    assert clean.mesh.file == path.parent / "maillé.msh"
    assert clean.output.file == path.parent / "câble 1.vtkhdf"
    typed = CASE.replace("\n", newline).replace("dirichlet", "Dirichlet").replace(" =", "\xa0=")
    path.write_bytes(typed.encode(encoding))
    assert read_case(path).resolved() == clean.resolved()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (r'file = "meshes\part.msh"', "backslashes"),
        (r'file = "C:\Users\me\part.msh"', "backslashes"),
        (r'file = "meshes\new.msh"', r"meshes\\new.msh.*backslashes"),
        (r'file = "meshes\box.msh"', r"meshes\\box.msh.*backslashes"),
        (r"file = 'meshes\part.msh'", "backslashes"),
        ("refine = 1,5", "line 3.*decimal comma"),
        ("upper = [0,05, 1]", "decimal comma"),
        ("upper = [.5, 1]", r"write 0\.5"),
        ("file = part.msh", "in quotes"),
        ("file = “part.msh”", "straight quotes"),
        ("file = False", "lower case"),
        ("[mesh]", "may appear once"),
        pytest.param("box = " + "[" * 5000 + "]" * 5000, "too deeply", id="lists"),
        pytest.param("box = " + "[" * 50 + "]" * 50, "too deeply", id="some lists"),
        pytest.param("a." * 50000 + "a = 1", "too deeply", id="keys"),
        pytest.param("box = " + "9" * 5000, "digits|finite", id="digits"),
        ('file = "a.msh"\n[output]\nfile = "a.msh"', "overwrite an input, mesh.file"),
        ('box = [1]\n[output]\nfile = "../mes études/câble 1.toml"', "the case file"),
    ],
)
def test_slips(path, line, message):
    path.write_bytes(f'problem = "poisson"\n[mesh]\n{line}\n'.encode())
    with pytest.raises(InputError, match=message) as error:
        read_case(path)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "not a case file"),
        (b"$MeshFormat\n4.1 0 8\n", "not a case file"),
        (b'[parameters]\nproblem = "poisson"', "move it above"),
        (b"#" * 2000, "too large"),
    ],
    ids=["empty", "binary", "mesh", "late", "large"],
)
def test_no_case(path, content, message, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_case(path)


def test_a_stray_byte_leaves_the_rest_alone(path):
    path.write_bytes(CASE.encode() + "# 20 °C".encode("cp1252"))
    assert read_case(path).boundaries[0].on == ("côté",)


def test_unreadable(path):
    for unreadable in (path, path.parent):
        with pytest.raises(InputError, match="cannot read the case file"):
            read_case(unreadable)


def test_many_point_loads_share_their_formula():
    loads = [{"type": "point", "at": [n / 2000, 0], "value": "1 + x"} for n in range(2000)]
    case = make_case({"problem": "poisson", "mesh": {"box": [1, 1]}, "load": loads})
    assert len({id(load.value.program) for load in case.loads}) == 1


FULL = {
    "problem": "elasticity",
    "parameters": {"a": 1},
    "mesh": {"box": [1, 1], "lower": [0, 0], "refine": 0},
    "material": {"young": 1, "poisson": 0, "plane": "stress", "regions": {"a": {"young": 2}}},
    "method": {"degree": 1, "penalty": 1, "smoother": "full"},
    "boundary": {"on": 1, "type": "dirichlet", "value": 0, "components": ["x"]},
    "load": {"type": "point", "value": 0, "at": [0, 0], "quadrature": 1},
    "exact": {"value": 0, "gradient": 0},
    "solver": {"rtol": 0.1, "max_iterations": 1},
    "output": {"file": "a", "probes": []},
}
PLACES = [(name, None) for name in FULL]
PLACES += [(name, key) for name, table in FULL.items() if name != "problem" for key in table]
JUNK = st.recursive(
    st.sampled_from([True, 0, -1, 2, 10**400, 1e308, 5e-324, float("nan"), "", "x", "a", "\0"]),
    lambda items: st.lists(items, max_size=3) | st.dictionaries(st.just("a"), items),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(st.sampled_from(PLACES), JUNK)
def test_any_entry_gives_a_case_or_an_input_error(place, junk):
    name, key = place
    try:
        case = for_dimension(make_case(FULL | {name: FULL[name] | {key: junk} if key else junk}), 2)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert make_case(case.resolved()).resolved() == case.resolved()
