"""The adaptive loop, with the energy as its goal."""

import signal

import numpy as np
import pytest
from support.cases import COMM, HELD, UNIT_LOAD

import qopt_mpi
from qopt_mpi.driver import adapt
from scripts.evidence.meshes import l_shape

pytestmark = pytest.mark.mpi

# ‖∇u‖² for -Δu = 1 on the L-shape.
L_ENERGY = 0.2140758036140825


def torsion(degree, variant="continuous", **keys):
    method = {"degree": degree, "variant": variant}
    case = {"problem": "poisson", "mesh": l_shape(), "boundary": HELD, "load": UNIT_LOAD}
    return case | {"method": method} | keys


def true_error(report):
    return np.sqrt(1 - report["work"] / L_ENERGY)


def test_the_l_shape_at_degree_four_needs_few_steps():
    report = qopt_mpi.solve(torsion(4, adapt={"tolerance": 1e-4})).report
    steps = report["adapt"]["steps"]
    assert report["adapt"]["reached"]
    assert len(steps) <= 5
    assert steps[-1]["dofs"] == report["dofs"] < 10_000
    assert steps[-1]["estimate"] == report["error_estimate"]["relative"]
    assert 3e-5 < true_error(report) < 1.5e-4


def test_the_meshes_do_not_depend_on_the_ranks():
    case = torsion(2, "sip", adapt={"tolerance": 1e-2})
    reports = (qopt_mpi.solve(case, comm).report for comm in (COMM, COMM.Split(COMM.rank)))
    shared, alone = ([step["cells"] for step in each["adapt"]["steps"]] for each in reports)
    assert shared == alone
    assert len(shared) > 1


@pytest.mark.parametrize("most", [100, 2000])
def test_max_unknowns_is_used_but_not_exceeded(most):
    report = qopt_mpi.solve(torsion(2, adapt={"tolerance": 1e-6, "max_unknowns": most})).report
    assert most / 2 < report["dofs"] <= most
    assert not report["adapt"]["reached"]
    assert "adapt.max_unknowns" in report["shortfall"]


def test_without_a_tolerance_a_miss_is_a_note():
    report = qopt_mpi.solve(torsion(1, adapt={"max_unknowns": 100})).report
    assert "shortfall" not in report
    assert any("was not reached" in note for note in report["notes"])


def test_a_signal_leaves_the_last_complete_step(monkeypatch):
    def bisect(*arguments):
        if COMM.rank == COMM.size - 1:
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    original = adapt.bisect
    monkeypatch.setattr(adapt, "bisect", bisect)
    report = qopt_mpi.solve(torsion(1, adapt={"tolerance": 1e-4})).report
    assert "SIGTERM" in report["shortfall"]
    assert report["dofs"] == report["adapt"]["steps"][-1]["dofs"]


@pytest.mark.parametrize("kept", [0, 10**6])
def test_one_mesh_serves_all_cases_of_a_sweep(kept, monkeypatch):
    monkeypatch.setattr(adapt, "_KEPT", kept)
    load = [{"type": "volume", "value": "s**8 * exp(-100 * ((x - s)**2 + (y - 0.5)**2))"}]
    keys = {"parameters": {"s": 0.1}, "sweep": {"s": [-0.1, 0.7]}, "adapt": {"tolerance": 0.02}}
    report = qopt_mpi.solve(torsion(3, load=load, **keys)).report
    errors = [each["error_estimate"]["relative"] for each in report["sweep"]]
    assert max(errors) == pytest.approx(report["adapt"]["steps"][-1]["estimate"], rel=1e-3)
    assert max(errors) <= 0.02 < report["adapt"]["steps"][0]["estimate"]


def test_a_load_that_goes_straight_into_a_support_leaves_nothing_to_refine():
    case = {
        "problem": "plate",
        "mesh": {"box": [3, 7]},
        "boundary": [{"on": ["xmin", "xmax"], "type": "simply-supported"}],
        "load": [{"type": "face", "on": "xmax", "value": 1}],
        "adapt": {"max_unknowns": 1000},
    }
    found = qopt_mpi.solve(case).report
    assert (len(found["adapt"]["steps"]), found["notes"]) == (1, [])
    assert found["reactions"]["xmax"] == pytest.approx(-1)
