"""Points, lines and dipoles from lists, files and tags; totals; wells and wires."""

import numpy as np
import pytest
from support.cases import COMM, load_case, poisson, report, report_on, shaped, total
from support.meshes import distorted

import qopt_mpi
from qopt_mpi import InputError
from qopt_mpi.loads.functionals import cut_cells, singular_pieces

pytestmark = pytest.mark.mpi
SEGMENTS = [[[0.1, 0.2], [0.8, 0.3]], [[0.5, 0.9], [0.5, 0.1]], [[0.2, 0.7], [0.9, 0.9]]]


def right_side(mesh, *loads, **keys):
    return load_case(shaped(mesh, load=list(loads), **keys), mesh).right_side


def written(tmp_path, name, text):
    path = COMM.bcast(tmp_path / name)
    if COMM.rank == 0:
        path.write_text(text)
    return path


def test_a_list_a_file_and_entries_are_the_sum_of_their_segments(tmp_path):
    mesh, values = distorted(COMM, 2, scatter=True), [2, -3, 0.5]
    entries = [
        {"type": "line", "points": s, "value": v} for s, v in zip(SEGMENTS, values, strict=True)
    ]
    expected = sum(right_side(mesh, entry) for entry in entries)
    rows = "".join(
        f"{v},{a},{b},{c},{d}\n" for ((a, b), (c, d)), v in zip(SEGMENTS, values, strict=True)
    )
    path = written(tmp_path, "net.csv", "value,x0,y0,x1,y1\n" + rows)
    listed = {"type": "line", "segments": SEGMENTS, "values": values}
    for loads in (entries, [listed], [{"type": "line", "file": path}]):
        np.testing.assert_allclose(right_side(mesh, *loads), expected, atol=1e-14)


def test_entries_keep_their_own_formulas_and_totals():
    mesh = distorted(COMM, 2, scatter=True)
    amounts = [{"value": "x"}, {"total": 3}, {"value": lambda x: x[1]}, {"value": "x"}]
    entries = [{"type": "line", "points": SEGMENTS[i % 3], **a} for i, a in enumerate(amounts)]
    expected = sum(right_side(mesh, entry) for entry in entries)
    np.testing.assert_allclose(right_side(mesh, *entries), expected, atol=1e-14)


def test_a_refusal_names_its_entry():
    entries = [{"type": "line", "points": s, "value": 1} for s in (*SEGMENTS, [[0, 0], [2, 0]])]
    with pytest.raises(InputError, match=r"^load\[3\]: .* \(2, 0\) is outside"):
        report(load=entries)


@pytest.mark.parametrize(
    ("dim", "load", "measure"),
    [
        (2, {"type": "volume", "in": "left"}, 0.5),
        (3, {"type": "face", "on": ["xmax", "ymin"]}, 2),
        (2, {"type": "line", "points": [[0.1, 0.1], [0.4, 0.5], [0.4, 0.7]]}, 0.7),
        (2, {"type": "line", "on": "xmax"}, 1),
        (3, {"type": "surface", "triangles": np.eye(3)}, 0.75**0.5),
        (2, {"type": "point", "at": [[0.1, 0.2], [0.5, 0.5]]}, 2),
    ],
)
def test_a_total_is_spread_evenly(dim, load, measure):
    mesh = distorted(COMM, dim, 2)
    found, expected = (right_side(mesh, load | a) for a in ({"total": 5}, {"value": 5 / measure}))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("load", "ring"),
    [
        ({"type": "volume"}, np.pi),
        ({"type": "face", "on": "ymax"}, np.pi),
        ({"type": "line", "points": [[0.1, 0.1], [0.4, 0.5]]}, 2 * np.pi * 0.25 * 0.5),
        ({"type": "point", "at": [0.3, 0.4]}, 1),
        ({"type": "point", "at": [0, 0.4], "radius": 0.1}, 1),
    ],
)
def test_an_axisymmetric_load_is_for_the_whole_ring(load, ring):
    mesh = distorted(COMM, 2)
    mesh.axisymmetric = True
    for amount, expected in (("value", ring), ("total", 1)):
        case = shaped(mesh, load=[load | {amount: 1}], boundary=[{"on": "xmax"}])
        found = load_case(case, mesh)
        assert total(found.functional.values) == pytest.approx(expected, rel=1e-12)
        assert not found.notes


@pytest.mark.parametrize(
    "place", [{"type": "face", "on": "xmin"}, {"type": "line", "points": [[0, 0], [0, 1]]}]
)
def test_a_load_on_the_axis_is_refused(place):
    mesh = distorted(COMM, 2)
    mesh.axisymmetric = True
    with pytest.raises(InputError, match="on the axis"):
        right_side(mesh, place | {"value": 1}, boundary=[{"on": "xmax"}])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_dipole_is_the_limit_of_two_points(dim):
    mesh, at, moment = (
        distorted(COMM, dim, 2),
        np.array([0.31, 0.43, 0.57][:dim]),
        np.arange(dim) + 1.0,
    )
    pair = {"type": "point", "at": [at + 1e-5 * moment, at - 1e-5 * moment], "values": [5e4, -5e4]}
    dipole = {"type": "dipole", "at": [at], "values": [moment]}
    np.testing.assert_allclose(right_side(mesh, dipole), right_side(mesh, pair), atol=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_value_in_a_well_is_that_at_its_radius(dim):
    """Thiem's solution and its like: the free field outside, and constant inside."""
    r = f"max(0.3, sqrt({' + '.join(f'({a} - 0.5)^2' for a in 'xyz'[:dim])}))"
    field = [f"-{r}/2", f"-log({r})/(2*pi)", f"1/(4*pi*{r})"][dim - 1]
    found = report(
        mesh={"box": [[10], [12, 12], [5, 5, 5]][dim - 1]},
        method={"degree": 2},
        boundary=[{"on": "all", "value": field}],
        load=[{"type": "point", "at": [0.5] * dim, "value": 1, "radius": 0.3}],
        output={"probes": [[0.5] * dim]},
    )
    exact = [-0.15, -np.log(0.3) / (2 * np.pi), 1 / (1.2 * np.pi)][dim - 1]
    assert found["probes"][0]["value"] == pytest.approx(exact, rel=[1e-7, 2e-4, 5e-3][dim - 1])
    assert found["total_load"] == pytest.approx(1)
    assert not found["notes"]


def test_a_wire_on_an_edge_of_symmetry():
    found = report(
        mesh={"box": [8, 8, 1]},
        method={"degree": 2},
        boundary=[{"on": ["xmax", "ymax"], "value": "-log(hypot(x, y))/(2*pi)"}],
        load=[{"type": "line", "points": [[0, 0, 0], [0, 0, 1]], "value": 0.25, "radius": 0.3}],
        output={"probes": [[0, 0, 0.5]]},
    )
    assert found["probes"][0]["value"] == pytest.approx(-np.log(0.3) / (2 * np.pi), rel=2e-3)
    assert ["carries the whole load" in note for note in found["notes"]] == [True]


def test_a_radius_beyond_the_body_is_refused():
    with pytest.raises(InputError, match="larger than the body"):
        report(load=[{"type": "point", "at": [0.5, 0.5], "value": 1, "radius": 2}])


@pytest.mark.parametrize(
    ("load", "words"),
    [
        ({"type": "point", "at": [0.3, 0.3]}, "value is infinite"),
        ({"type": "point", "at": [0.3, 0.3, 0.3]}, "value is infinite"),
        ({"type": "line", "points": [[0.1, 0.1, 0.1], [0.9, 0.9, 0.9]]}, "on a line load"),
        ({"type": "line", "points": [[0.1, 0.1], [0.9, 0.9]]}, None),
        ({"type": "point", "at": [0.3]}, None),
        ({"type": "point", "at": [0.3, 0.3], "radius": 0.01}, "too small for the cells"),
        ({"type": "point", "at": [0.3, 0.3], "value": 0}, None),
    ],
)
def test_a_probe_on_a_singularity_gets_a_note(load, words):
    dim = np.shape(load.get("at") or load["points"])[-1]
    probes = [[0.301] + [0.3] * (dim - 1), [0.3] * dim]
    found = report_on(
        distorted(COMM, dim, 2), load=[{"value": 1} | load], output={"probes": probes}
    )
    assert [
        words in note and ("0.301" in note) == ("radius" in load) for note in found["notes"]
    ] == [True] * bool(words)


def test_loads_say_which_cells_they_cut():
    mesh = distorted(COMM, 2, 4)
    inside = mesh.comm.bcast(mesh.corners[0].mean(axis=0))
    keys = [{"type": "line", "points": [[0.5, 0], [0.5, 1]]}, {"type": "point", "at": inside}]
    case = shaped(mesh, load=[each | {"value": 1} for each in keys])
    loads = [load for _, load in load_case(case, mesh).loads]
    assert total(cut_cells(mesh, loads)) == 1
    assert [total(pieces.measure) for pieces in singular_pieces(loads)] == [1]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("x,y,value\n0.5,0.5,1\n", {"value": 2}, "has values too"),
        ("x,y,rate\n0.5,0.5,1\n", {}, "a column named value"),
        ("x,y\n0.5,0.5\n", {"values": [1, 2]}, "has 2 entries, but a.csv has 1"),
        ("x,y\n0.5,0.5\n500,500\n", {"value": 2}, r"load\[0\].file: the point \(500, 500\)"),
        ("x,y\n0.5,a\n", {"value": 2}, r"load\[0\].file: .*line 2, column y"),
    ],
)
def test_a_file_that_does_not_fit(text, keys, message, tmp_path):
    load = {"type": "point", "file": written(tmp_path, "a.csv", text), **keys}
    with pytest.raises(InputError, match=message):
        qopt_mpi.solve(poisson(load=[load]))


def test_node_sets_carry_point_loads(tmp_path):
    text = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
    text += "2,1,3,4\n*NSET,NSET=tips\n2,3\n"
    keys = {
        "mesh": {"file": written(tmp_path, "a.inp", text), "refine": 2},
        "boundary": [{"where": "x < 1e-9"}],
    }
    for more in ({}, {"radius": 0.1}):
        places = ({"on": "tips"}, {"at": [[1, 0], [1, 1]]})
        found = [
            report(load=[{"type": "point", "value": "1 + y", **p, **more}], **keys) for p in places
        ]
        assert found[0]["work"] == pytest.approx(found[1]["work"], rel=1e-9)


def test_the_lines_of_a_vtk_file(tmp_path):
    text = "# vtk DataFile Version 3.0\nnet\nASCII\nDATASET POLYDATA\nPOINTS 4 double\n"
    text += "0.1 0.2 0 0.8 0.3 0 0.5 0.9 0 0.5 0.1 0\nLINES 2 7\n3 0 1 2\n2 2 3\n"
    text += "CELL_DATA 2\nSCALARS value double\nLOOKUP_TABLE default\n2 -3\n"
    mesh = distorted(COMM, 2)
    found = right_side(mesh, {"type": "line", "file": written(tmp_path, "a.vtk", text)})
    points = [[0.1, 0.2], [0.8, 0.3], [0.5, 0.9], [0.5, 0.1]]
    expected = right_side(mesh, {"type": "line", "points": points, "values": [2, 2, -3]})
    np.testing.assert_allclose(found, expected, atol=1e-14)
