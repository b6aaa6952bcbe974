"""[sweep]: each case equals its own run, and nothing is done twice."""

import numpy as np
import pytest
from support.cases import COMM, poisson

import qopt_mpi
from qopt_mpi.driver import solution
from qopt_mpi.solvers import Solver

pytestmark = pytest.mark.mpi
PROBES = {"probes": [[0.3, 0.4], [0.8, 0.5]], "estimate": True}
MOVING = [{"type": "volume", "value": "x"}, {"type": "point", "at": ["s", 0.5], "value": 1}]
PLATE = {"problem": "plate", "boundary": [{"on": "xmin", "type": "clamped"}]}
SOLID = {"problem": "elasticity", "load": [{"type": "volume", "value": [0, 1]}]}
PULLED = [{"on": "xmin"}, {"on": "xmax", "value": ["s", 0]}]
# The keys of each sweep, and the number of matrices that it needs.
SWEEPS = {
    "load": ({"load": MOVING}, 1),
    "held value": ({"boundary": [{"on": "xmin", "value": "s*y"}]}, 1),
    "ambient": (
        {"boundary": [{"on": "xmin", "type": "convection", "coefficient": 9, "ambient": "s"}]},
        1,
    ),
    "conductivity": ({"material": {"conductivity": "s"}}, 3),
    "mesh": ({"mesh": {"box": [4, 4], "upper": ["1 + s", 1]}}, 3),
    "settlement": ({**PLATE, "support": [{"at": [[1, 0], [1, 1]], "value": "s"}]}, 1),
    "column": ({**PLATE, "support": [{"at": ["s", 0.5]}]}, 3),
    "steel": ({**SOLID, "material": {"young": 1, "poisson": 0.3}, "boundary": PULLED}, 1),
    "rubber": ({**SOLID, "material": {"young": 1, "poisson": 0.4999}, "boundary": PULLED}, 3),
}


def numbers(report):
    forces = [np.ravel(support["force"]) for support in report.get("supports", ())]
    values = np.ravel([probe["value"] for probe in report["probes"]])
    flows = np.ravel([*report.get("reactions", report.get("boundary_flux")).values()])
    return np.concatenate([values, flows, *forces, [report["error_estimate"]["energy"]]])


@pytest.mark.parametrize("name", SWEEPS)
def test_each_case_equals_its_own_run(name, monkeypatch):
    (keys, matrices), values, made = SWEEPS[name], [0.6, 0.2, 0.9], []
    case = poisson(output=PROBES, **keys)
    expected = [qopt_mpi.solve(case | {"parameters": {"s": s}}).report for s in values]
    original = Solver.__init__
    monkeypatch.setattr(Solver, "__init__", lambda *given: made.append(original(*given)))
    report = qopt_mpi.solve(case | {"sweep": {"s": values}}).report
    assert len(made) == matrices
    assert [entry["parameters"] for entry in report["sweep"]] == [{"s": s} for s in values]
    for found, own in zip(report["sweep"], expected, strict=True):
        assert numbers(found) == pytest.approx(numbers(own), rel=1e-6, abs=1e-7)
    history = np.array([own["probes"][1]["value"] for own in expected])
    assert report["envelope"]["probes"][1]["max"] == pytest.approx(history.max(axis=0), abs=1e-7)
    assert report["envelope"]["probes"][1]["min"] == pytest.approx(history.min(axis=0), abs=1e-7)


def test_a_load_that_stays_is_not_integrated_for_every_case(monkeypatch):
    kinds, original = [], solution.make_loads

    def counting(case, *rest):
        kinds.extend(load.type for load in case.loads)
        return original(case, *rest)

    monkeypatch.setattr(solution, "make_loads", counting)
    qopt_mpi.solve(poisson(load=MOVING, sweep={"s": {"from": 0.1, "to": 0.9, "count": 7}}))
    assert (kinds.count("point"), kinds.count("volume")) == (7, 2)


def test_the_file_holds_every_case(tmp_path):
    path = COMM.bcast(tmp_path) / "all.vtkhdf"
    sweep = {"s": [0.2, 0.7], "names": ["near", "far"]}
    case = poisson(load=MOVING, sweep=sweep, output={**PROBES, "file": str(path)})
    report = qopt_mpi.solve(case).report
    for entry in report["sweep"]:
        found = qopt_mpi.open_result(path, step=entry["name"]).evaluate(PROBES["probes"])
        assert found == pytest.approx([probe["value"] for probe in entry["probes"]])


def test_a_failing_case_is_named_and_leaves_no_file(tmp_path):
    folder = COMM.bcast(tmp_path)
    case = poisson(load=MOVING, sweep={"s": [0.5, 1.5]}, output={"file": str(folder / "r.vtkhdf")})
    with pytest.raises(qopt_mpi.InputError, match=r"with s = 1.5: .*outside"):
        qopt_mpi.solve(case)
    COMM.Barrier()
    assert not list(folder.iterdir())
