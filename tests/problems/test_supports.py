"""Supports at points and along lines, against statics and the formulas of beams."""

import numpy as np
import pytest
from support.cases import COMM, report, report_on, shaped
from support.meshes import distorted

import qopt_mpi
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.reactions import reactions_report
from qopt_mpi.driver.solution import LoadCase, Solution
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.mesh.refine import bisect, rebalance

pytestmark = pytest.mark.mpi
PLATE = {"problem": "plate", "boundary": []}
SOLVERS = [{"type": "iterative"}, {"type": "direct"}]
TRIPOD = [[0.11, 0.13], [0.93, 0.21], [0.5, 1.0]]


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize("smoother", ["hct", "full", "averaging", "none"])
@pytest.mark.parametrize("stiffness", [None, 1e-2, 1e3, 1e12])
def test_a_tripod_has_the_forces_of_statics(stiffness, smoother, solver):
    found = report_on(
        distorted(COMM, 2, 4, scatter=True, amount=0.1),
        support=[{"at": TRIPOD, "stiffness": stiffness, "value": "0.01*x", "name": "legs"}],
        method={"smoother": smoother},
        output={"probes": TRIPOD},
        solver=solver,
        **PLATE,
    )
    shares = np.linalg.solve(np.vstack([np.ones(3), np.transpose(TRIPOD)]), [1, 0.5, 0.5])
    assert found["supports"] == [{"name": "legs", "force": pytest.approx(-shares, rel=1e-6)}]
    sunk = 0.01 * np.array(TRIPOD)[:, 0] + shares / (stiffness or np.inf)
    assert [probe["value"] for probe in found["probes"]] == pytest.approx(sunk, rel=1e-6)


@pytest.mark.parametrize(("cells", "degree"), [(15, 3), (8, 4)], ids=["through cells", "on edges"])
def test_a_wall_under_two_spans(cells, degree):
    """One span loaded: the wall bears 5/8, and that span sags by 7/768 in its middle."""
    found = report(
        problem="plate",
        mesh={"box": [cells, 4], "upper": [2, 1]},
        method={"degree": degree},
        boundary=[{"on": ["xmin", "xmax"], "type": "simply-supported"}],
        support=[{"points": [[1, 0], [1, 0.4], [1, 1]]}],
        load=[{"type": "volume", "value": "x < 1", "quadrature": 20}],
        output={"probes": [[0.5, 0.5]]},
    )
    (wall,) = found["supports"]
    assert wall["force"] == pytest.approx(-5 / 8, rel=3e-3)
    assert found["reactions"]["xmax"] == pytest.approx(1 / 16, rel=3e-3)
    assert found["probes"][0]["value"] == pytest.approx(7 / 768, rel=2e-3)
    assert wall["force"] + found["reactions"]["all"] == pytest.approx(-found["total_load"])


def test_an_elastic_wall_under_the_tip_of_a_cantilever():
    """The tip would sag by 1/8, and has the compliance 1/3 in series with the wall's 1/6."""
    found = report(
        problem="plate",
        method={"degree": 4},
        boundary=[{"on": "xmin", "type": "clamped"}],
        support=[{"points": [[1, 0], [1, 1]], "stiffness": 6}],
    )
    assert found["supports"][0]["force"] == pytest.approx(-1 / 4)


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize(("degree", "ratio"), [(1, 0.3), (2, 0.3), (1, 0.49999)])
def test_a_body_on_a_pin_and_a_roller(degree, ratio, solver):
    found = report_on(
        distorted(COMM, 2, 4, scatter=True),
        problem="elasticity",
        material={"young": 1, "poisson": ratio},
        method={"degree": degree},
        boundary=[],
        support=[{"at": [0.1, 0.2]}, {"at": [0.9, 0.3], "components": ["y"], "value": -0.5}],
        load=[{"type": "volume", "value": [0, -1]}],
        output={"probes": [[0.1, 0.2], [0.9, 0.3]]},
        solver=solver,
    )
    pin, roller = (entry["force"] for entry in found["supports"])
    assert [*pin, *roller] == pytest.approx([0, 0.5, 0, 0.5], abs=1e-6)
    assert found["probes"][0]["value"] == pytest.approx([0, 0], abs=1e-6)
    assert found["probes"][1]["value"][1] == pytest.approx(-0.5, abs=1e-6)
    assert any("holds nothing in the limit" in note for note in found["notes"])


def test_points_that_only_remove_rigid_motions_get_no_note():
    found = report(
        problem="elasticity",
        material={"young": 1, "poisson": 0},
        boundary=[],
        support=[{"at": [0, 0]}, {"at": [1, 0], "components": ["y"]}],
        load=[{"type": "face", "on": ["xmin", "xmax"], "pressure": -1}],
        output={"probes": [[1, 1]]},
    )
    assert found["probes"][0]["value"] == pytest.approx([1, 0], abs=1e-7)
    assert not found["notes"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {
                "support": [{"at": [[0, 0], [0.3, 0.3], [0.9, 0.9]]}],
                "load": [{"type": "point", "at": [1, 0], "value": 1}],
            },
            "nothing holds it against tilting",
        ),
        (
            {"support": [{"at": TRIPOD}, {"at": [0.5, 1]}]},
            r"support\[1\] repeats support\[0\] at \(0.5, 1\)",
        ),
        (
            {"support": [{"points": [[0, 0.3], [1, 0.3]]}, {"at": [0.4, 0.3]}]},
            r"repeats .* at \(0.4, 0.3\)",
        ),
        (
            {"support": [{"points": [[0, 0.3], [0.6, 0.3]]}, {"points": [[0.4, 0.3], [1, 0.3]]}]},
            "repeats",
        ),
        (
            {"support": [{"at": [0, 0.3]}], "boundary": [{"on": "xmin", "type": "clamped"}]},
            r"at \(0, 0.3\) repeats a \[\[boundary",
        ),
        ({"support": [{"at": TRIPOD}, {"at": [2, 1]}]}, r"support\[1\].at"),
        ({"support": [{"at": TRIPOD, "stiffness": "x - 0.2"}]}, r"negative.* at \(0.11, 0.13\)"),
    ],
)
def test_bad_supports_are_named_with_their_place(keys, message):
    with pytest.raises(qopt_mpi.InputError, match=message):
        report(**PLATE | keys)


def test_walls_may_cross_and_meet():
    walls = [[[0, 0.3], [1, 0.3]], [[0.6, 0], [0.6, 1]], [[0, 0.3], [0, 1]]]
    found = report(support=[{"points": wall} for wall in walls], **PLATE)
    assert sum(wall["force"] for wall in found["supports"]) == pytest.approx(-1)


@pytest.mark.parametrize("smoother", ["hct", "full"])
def test_columns_on_vertices_are_the_limit_of_columns_beside_them(smoother):
    def solved(shift):
        places = np.array([[0, 0], [1, 0.25], [0.25, 1], [0.5, 0.5], [0.75, 0.75]])
        found = report(
            support=[{"at": (places + shift * (0.6 - places)).tolist(), "value": "0.001*x*y"}],
            method={"degree": 3, "smoother": smoother},
            output={"probes": [[0.9, 0.9]], "extremes": False},
            **PLATE,
        )
        assert "extremes" not in found
        return [*found["supports"][0]["force"], 100 * found["probes"][0]["value"]]

    assert solved(0) == pytest.approx(solved(1e-7), abs=1e-5)


@pytest.mark.parametrize("columns", [[], [{"at": [[0.2, 0.2]]}]], ids=["alone", "with a column"])
def test_a_wall_on_tiny_cells_balances_the_load_after_a_loose_solve(columns):
    mesh, wall = distorted(COMM, 2, 8), [[0.64, 0.51], [0.43, 0.9]]
    for _ in range(8):
        distances = np.linalg.norm(mesh.corners[mesh.owned] - wall[0], axis=2).min(axis=1)
        mesh = rebalance(bisect(mesh, 2 * (distances < 3 * np.sqrt(mesh.volumes[mesh.owned])))).mesh
    case = shaped(
        mesh,
        problem="plate",
        method={"degree": 3},
        boundary=[{"on": ["xmin", "xmax"], "type": "simply-supported"}],
        support=[{"points": wall}, *columns],
        solver={"type": "iterative"},
    )
    with Discretisation(case, mesh, Stopwatch(COMM)) as discretisation:
        found = reactions_report(Solution(LoadCase(discretisation), rtol=1e-5))
    forces = sum(np.sum(support["force"]) for support in found["supports"])
    assert forces + found["reactions"]["all"] == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 2)])
def test_iterations_level_off_as_a_bed_of_springs_stiffens(dim, degree):
    def iterations(stiffness):
        return report(
            problem="elasticity",
            mesh={"box": [8 if dim == 2 else 2] * dim},
            material={"young": 1, "poisson": 0.3},
            method={"degree": degree},
            boundary=[{"on": ["xmin", "ymin"], "type": "spring", "stiffness": stiffness}],
            load=[{"type": "volume", "value": [1] * dim}],
            solver={"type": "iterative"},
        )["solver"]["iterations"]

    assert iterations(1e9) <= 3 * iterations(1)
