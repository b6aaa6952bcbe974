"""The summary and the CSV file say what a solve has found, and no more."""

import csv

import numpy as np
import pytest
from support.cases import COMM, ROOT, poisson

import qopt_mpi
from qopt_mpi.case import MeshSpec
from qopt_mpi.cli.summary import mesh_summary, solve_summary, study_ending, study_lines
from qopt_mpi.driver.inspect import inspect_mesh
from qopt_mpi.output.answers import answer_rows
from qopt_mpi.output.digits import Digits, number
from qopt_mpi.output.table import as_text, write_csv

pytestmark = pytest.mark.mpi
ENDS = [{"on": "xmin", "value": 10}, {"on": "xmax", "value": 30}]
# Pulled by 8 along x, with nothing to hinder it.
BAR = {
    "problem": "elasticity",
    "material": {"young": 200, "poisson": 0.25, "plane": "stress"},
    "boundary": [{"on": "xmin", "components": ["x"]}, {"on": "ymin", "components": ["y"]}],
    "load": [{"type": "face", "on": "xmax", "value": [8, 0]}],
    "output": {"probes": [[1, 0]]},
}


def summary(**keys):
    """Each heading with its lines."""
    result = qopt_mpi.solve(poisson(**keys))
    rows, heading = {}, ""
    for line in solve_summary(result.report, None, result.case).splitlines():
        heading = line[:14].strip() or heading
        rows.setdefault(heading, []).append(line[15:].strip())
    return rows


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((92558812.0, 3), "9.26e+07"),
        ((1234567.0,), "1234567"),
        ((123.456, 2), "120"),
        ((-1e-17, 7, 1e-12), "0"),
        ((1.23456e-5, 7, 5e-8), "1.23e-05"),
        (([10.123456, -1e-9, 0.5016], 4), "(10.12, 0, 0.5)"),
        ((None,), "-"),
    ],
)
def test_numbers(arguments, text):
    assert number(*arguments) == text


def test_a_wall_between_two_temperatures():
    output = {"probes": [[0.25, 0.5]], "quantity": "temperature", "estimate": True}
    rows = summary(boundary=ENDS, load=[], output=output)
    assert rows["probe"] == ["(0.25, 0.5): temperature 15, flux (-20, 0)"]
    assert rows["outflow"] == ["xmin: 20", "xmax: -20", "all: 0"]
    assert rows["temperature"][0].startswith("min 10 at (0, ")
    assert rows["flux"] == ["20 everywhere"]
    assert rows["error"] == ["none beyond the solver's tolerance"]
    assert "work" not in rows
    assert "work" in summary()


def test_a_held_boundary_is_listed_although_nothing_flows():
    for value in (0, 293.15):
        boundary = [{"on": "xmin", "value": value}, {"where": "x > 0.999", "value": value}]
        rows = summary(boundary=boundary, load=[])
        assert {"xmin: 0", "boundary[1]: 0"} <= set(rows["outflow"])
        assert (rows["flux"], rows["energy norm"]) == (["0 everywhere"], ["0"])
        assert rows["where"] == ["boundary[1]: 4 faces, from (1, 0) to (1, 1)"]


def test_a_bar_shows_its_stress():
    rows = summary(**BAR)
    assert rows["probe"] == [
        "(1, 0): displacement (0.04, 0)",
        "stress xx 8, yy 0, xy 0",
        "von Mises stress 8",
    ]
    assert rows["principal"] == ["max 8 everywhere", "min 0 everywhere"]
    assert set(rows["reaction"]) == {"xmin: (-8, 0)", "ymin: (0, 0)", "all: (-8, 0)"}


def test_principal_moments_of_a_twisted_plate():
    edge = {"on": "all", "type": "clamped", "value": "x*y"}
    edges = [
        edge | {"on": on, "slope": s}
        for on, s in zip(("xmin", "xmax", "ymin", "ymax"), ("-y", "y", "-x", "x"), strict=True)
    ]
    material = {"rigidity": 2, "poisson": 0.25}
    found = qopt_mpi.solve(poisson(problem="plate", boundary=edges, load=[], material=material))
    assert found.field("principal_moment_max") == pytest.approx(1.5)
    assert found.field("principal_moment_min") == pytest.approx(-1.5)


def test_digits_follow_the_estimate_and_the_solver():
    def shown(relative, low=0.0, rtol=1e-8):
        extremes = {"smoothed": {"min": low, "max": low + 2}}
        report = {"error_estimate": {"relative": relative}, "extremes": extremes}
        return Digits(report, {"solver": {"rtol": rtol}}).field("smoothed", low + 1.23456789)

    assert [shown(r) for r in (0.5, 0.02, 1e-5)] == ["1.23", "1.2346", "1.234568"]
    assert (shown(0.5, low=290), shown(1e-5, rtol=1e-4)) == ("291.23", "1.23")


def test_the_automatic_penalty_is_one_that_could_be_given():
    automatic = qopt_mpi.solve(poisson(mesh={"box": [8]}, boundary=[ENDS[0]])).report["method"]
    # Twice (d + 1) Σ w² C h, with C h = 1: w is 1/2 on both sides inside, and 1 at the end.
    assert (automatic["penalty"], automatic["penalty_used"]) == ("auto", {"min": 2, "max": 4})
    given = qopt_mpi.solve(poisson(method={"penalty": 17}, material={"conductivity": 3})).report
    assert given["method"]["penalty_used"] == pytest.approx({"min": 17, "max": 17})


def test_a_study_follows_the_stress_and_the_estimate():
    load = [*BAR["load"], {"type": "volume", "value": [4, 0]}]
    material = BAR["material"] | {"poisson": 0}
    case = poisson(
        **BAR
        | {"load": load, "material": material, "output": {"probes": [[0, 0.5]], "estimate": True}}
    )
    report = qopt_mpi.study(case, 3)
    assert report["extrapolated"][0]["probes"][0]["stress"][0][0] == pytest.approx(12, rel=2e-3)
    heading, row = study_lines(report["levels"][0]).splitlines()
    assert (heading.split()[2], heading.split()[-1], row.split()[-2]) == (
        "estimate",
        "stress",
        "xx",
    )
    assert "stress xx 1" in study_ending(report)


def test_goals_sweeps_and_modes_have_their_rows():
    base = qopt_mpi.solve(poisson(output={"probes": [[0.5, 0.5]]})).report
    probe = base["probes"][0] | {"value": 0.0736713, "uncertainty": 2.34e-5}
    steps = [{"dofs": 96}, {"dofs": 900}]
    adapted = base | {"probes": [probe], "adapt": {"reached": False, "steps": steps}}
    adapted["error_estimate"] = {"relative": 0.01, "bound": 0.01234 * base["energy_norm"]}
    rows = dict(answer_rows(adapted, {"adapt": {"goal": "probes", "tolerance": 1e-4}}))
    assert rows["probe"].startswith("(0.5, 0.5): u 0.073671 ± 2.3e-05")
    assert rows["adaptivity"].startswith("0.01 % in probes NOT reached")
    assert rows["error"].endswith("guaranteed below 1.3 %")
    modes = [{"eigenvalue": e, "omega": abs(e) ** 0.5, "frequency": e / 8} for e in (0.0, 4.0)]
    rows = dict(answer_rows(base | {"modes": modes}, {}))
    assert (rows["mode 1"][:12], rows["mode 2"][:22]) == ("frequency 0,", "frequency 0.5, omega 2")


def test_lines_may_leave_the_body_and_reach_the_csv_file(tmp_path):
    path, line = (
        COMM.bcast(tmp_path / "values.csv"),
        {"from": [-0.5, 0.3], "to": [1, 0.3], "count": 4},
    )
    output = {"probes": [[0.25, 0.5]], "lines": [line], "csv": str(path), "quantity": "head"}
    report = qopt_mpi.solve(poisson(boundary=ENDS, load=[], output=output)).report
    values = [point["value"] for point in report["lines"][0]["points"]]
    assert values == pytest.approx([None, 10, 20, 30])
    heading, *rows = csv.reader(path.read_text().splitlines())
    assert heading == ["at", "x", "y", "distance", "head", "flux_x", "flux_y"]
    assert rows[1] == ["line 1", "-0.5", "0.3", "0.0", "", "", ""]
    np.testing.assert_allclose(np.array(rows[4][1:], float), [1, 0.3, 1.5, 30, -20, 0], atol=1e-6)
    with pytest.raises(qopt_mpi.InputError, match=r"lines\[0\] has no point in the mesh"):
        qopt_mpi.solve(poisson(output={"lines": [line | {"to": [-0.1, 0]}]}))


@pytest.mark.parametrize("start", ["", " ", "\t", "\r", "a;", "a,", 'a;"', "a\n;"])
@pytest.mark.parametrize("sign", "=+-@＝")
def test_no_text_becomes_a_formula(start, sign):
    for cell in as_text(f"{start}{sign}SUM(1)").replace(";", ",").split(","):
        assert not cell.lstrip('" \t\r\n').startswith(sign)


def test_a_sweep_keeps_text_and_numbers_apart(tmp_path):
    probes = [{"at": [0.5], "value": -2.0, "flux": [1.0]}]
    sweep = [{"name": "=é", "parameters": {"x": -1.5, "f": "-2*y"}, "probes": probes}]
    write_csv(tmp_path / "a.csv", {"sweep": sweep}, {"output": {"quantity": "@flux"}})
    assert (tmp_path / "a.csv").read_text("utf-8-sig").splitlines() == [
        "case,x_,f,at,x,'@flux,flux",
        "'=é,-1.5,'-2*y,probe 1,0.5,-2.0,1.0",
    ]


def test_a_sweep_is_a_table_with_an_envelope():
    ends = [{"on": "xmin", "value": 0}, {"on": "xmax", "value": "t"}]
    keys = {"boundary": ends, "load": [], "parameters": {"t": 1}, "sweep": {"t": [4, -8]}}
    rows = summary(**keys, output={"probes": [[0.25, 0.5]]})
    assert rows["sweep"][0].startswith("case  t   u at (0.25, 0.5)  outflow xmin  outflow xmax")
    assert rows["sweep"][2].split() == ["2", "-8", "-2", "-8", "8", "-8"]
    assert {"u: -8 to 4", "u at (0.25, 0.5): -2 to 1"} <= set(rows["envelope"])


def test_mesh_tells_the_face_tags_apart():
    spec = MeshSpec(ROOT / "meshes/bracket.msh")
    lines = [line[15:] for line in mesh_summary(inspect_mesh(COMM, spec, None), None).splitlines()]
    assert "wall (1): area 2400, from (0, 0, 0) to (0, 40, 60)" in lines


def test_a_small_flow_beside_a_good_conductor_is_not_taken_for_noise():
    ends = [{"on": "xmin", "value": 293}, {"on": "xmax", "value": 294}]
    material = {"conductivity": "1 + 1e7*(x < 0.5)"}
    rows = summary(boundary=ends, load=[], material=material, mesh={"box": [32, 32]})
    assert float(rows["outflow"][1].split()[1]) == pytest.approx(-2, rel=1e-4)


def test_parts_with_constants_of_their_own_show_no_flow():
    points = [[0, 0], [1, 0.1], [0.3, 1], [2, 0], [3, 0.1], [2.3, 1]]
    mesh = {"points": points, "cells": [[0, 1, 2], [3, 4, 5]], "refine": 1}
    held = [{"where": "x < 1.5", "value": 100}, {"where": "x > 1.5", "value": 7}]
    rows = summary(mesh=mesh, boundary=held, load=[])
    assert [row.split()[-1] for row in rows["outflow"]] == ["0"] * 3
    assert rows["flux"] == ["0 everywhere"]


def test_a_balanced_load_shows_no_reactions():
    load = [*BAR["load"], {"type": "face", "on": "xmin", "value": [-8, 0]}]
    assert set(summary(**BAR | {"load": load})["reaction"]) == {
        f"{name}: (0, 0)" for name in ("xmin", "ymin", "all")
    }


def test_a_sweep_with_a_goal_shows_the_goal_and_its_uncertainty():
    keys = {"sweep": {"q": [1, -2]}, "load": [{"type": "volume", "value": "q"}]}
    keys |= {"output": {"probes": [[0.25, 0.5]], "estimate": True}, "method": {"degree": 3}}
    rows = summary(**keys, adapt={"goal": "stresses"})
    assert "flux at (0.25, 0.5)" in rows["sweep"][0]
    assert "peak" not in rows["sweep"][0]
    assert "±" in rows["sweep"][1]
    assert any(row.startswith("flux x at (0.25, 0.5): -0.1") for row in rows["envelope"])
