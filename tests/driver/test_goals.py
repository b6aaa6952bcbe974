"""Adaptive runs against exact solutions and known answers."""

import numpy as np
import pytest
from support.cases import COMM, HELD, UNIT_LOAD

import qopt_mpi
from scripts.evidence import adaptivity
from scripts.evidence.jobs import jobs
from scripts.evidence.meshes import l_shape

LARGE = ("NAFEMS LE10", "ISO 10211 case 4, heat flow", "vessel network")


@pytest.mark.parametrize(
    ("name", "degree", "tolerances", "expected"),
    [
        ("L-shape", 1, (5e-2, 1.5e-2), 0.5),
        ("L-shape", 3, (2e-4, 3e-5), 1.5),
        ("slit", 2, (5e-3, 1e-3), 1),
        ("elastic slit", 2, (1e-2, 2e-3), 1),
        ("Kellogg's checkerboard", 1, (0.15, 0.06), 0.5),
        ("clamped L-shaped plate", 3, (3e-2, 6e-3), 1),
        ("peak", 1, (0.1, 0.03), 0.5),
        ("wave front", 1, (0.2, 0.1), 0.5),
        ("Fichera's corner", 2, (4e-2, 2e-2), 2 / 3),
    ],
)
def test_the_error_falls_as_if_the_solution_were_smooth(name, degree, tolerances, expected):
    slope, worst = adaptivity.slope(name, degree, tolerances)
    assert slope > 0.9 * expected
    assert 0.3 < worst < 1.5


def test_the_uncertainties_are_honest():
    found = [
        adaptivity.outcome(job, adaptivity.run(job)) / job.tolerance
        for name, job in jobs().items()
        if name not in LARGE
    ]
    errors, uncertainties = np.vstack(found).T
    assert errors.max() < 1.5
    assert np.mean(errors <= uncertainties) >= 0.9
    assert np.median(uncertainties / errors) < 10


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name", ["NAFEMS T4, heat flow", "NAFEMS LE1", "de Glee's well", "flat slab, reactions"]
)
def test_each_goal_is_met_on_any_number_of_ranks(name):
    job = jobs()[name]
    report = adaptivity.run(job)
    assert report["adapt"]["reached"]
    assert adaptivity.outcome(job, report).max() < 1.5 * job.tolerance


def corner(probes, goal, load=UNIT_LOAD):
    case = {"problem": "poisson", "mesh": l_shape(), "boundary": HELD, "load": load}
    keys = {"method": {"degree": 2}, "output": {"probes": probes}}
    return qopt_mpi.solve(case | keys | {"adapt": {"goal": goal, "tolerance": 1e-2}}).report


@pytest.mark.mpi
def test_the_flux_in_a_corner_is_named_and_the_other_probe_goes_on():
    report = corner([[0, 0], [-0.4, 0.7]], "stresses")
    assert "the flux at (0, 0) has no finite value" in report["shortfall"]
    assert report["dofs"] < 50_000
    given_up, other = report["probes"]
    assert given_up["uncertainty"] is None
    assert other["uncertainty"] < 1e-2 * np.abs(other["flux"]).max()


@pytest.mark.mpi
def test_the_value_under_a_point_source_is_given_up_at_once():
    report = corner([[-0.4, 0.3]], "probes", [{"type": "point", "at": [-0.4, 0.3], "value": 1}])
    assert "is infinite" in report["shortfall"]
    assert len(report["adapt"]["steps"]) == 1


@pytest.mark.mpi
def test_the_final_mesh_serves_another_case(tmp_path):
    path = COMM.bcast(tmp_path) / "adapted.vtkhdf"
    case = {"problem": "poisson", "boundary": HELD, "load": UNIT_LOAD, "method": {"degree": 2}}
    keys = {"mesh": l_shape(), "adapt": {"tolerance": 1e-2}, "output": {"file": path}}
    first = qopt_mpi.solve(case | keys).report
    second = qopt_mpi.solve(case | {"mesh": {"file": path}}).report
    assert second["dofs"] == first["dofs"] > first["adapt"]["steps"][0]["dofs"]
    assert second["work"] == pytest.approx(first["work"], rel=1e-5)
