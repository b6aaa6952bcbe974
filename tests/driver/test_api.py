"""The Python interface: communicators, results, and what repeated solves leave behind."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest
from support.cases import COMM, ROOT, poisson

import qopt_mpi

pytestmark = pytest.mark.mpi
QUADRATIC = {
    "method": {"degree": 2},
    "boundary": [{"on": "all", "value": "x^2 + 3*x*y"}],
    "load": [{"type": "volume", "value": -2}],
    "solver": {"rtol": 1e-12},
}
OTHER_PROBLEMS = [
    poisson(
        problem="elasticity",
        material={"mu": 1, "lambda": lame},
        load=[{"type": "volume", "value": [1, "x"]}],
    )
    for lame in (1, 1e4)
] + [poisson(problem="plate", boundary=[{"on": "all", "type": "clamped"}])]


def check_quadratic(result):
    x, y = points = np.array([[0.3, 0.5, 1.0], [0.7, 0.5, 0.0]])
    assert result.evaluate(points.T) == pytest.approx(x**2 + 3 * x * y)
    gradients = result.evaluate(points.T, "solution", derivative=1)
    assert gradients == pytest.approx(np.column_stack([2 * x + 3 * y, 3 * x]))


def test_all_public_names_exist():
    assert all(getattr(qopt_mpi, name).__doc__ for name in qopt_mpi.__all__)


def test_a_result_is_evaluated_before_and_after_it_is_stored(tmp_path):
    path = COMM.bcast(tmp_path / "result.vtkhdf")
    check_quadratic(qopt_mpi.solve(poisson(**QUADRATIC, output={"file": path})))
    part = COMM.Split(COMM.rank % 2)
    stored = qopt_mpi.open_result(path, part)
    check_quadratic(stored)
    part.Free()
    again = qopt_mpi.solve(stored.case | {"output": {"file": False}})
    assert again.report["work"] == pytest.approx(stored.report["work"])


def test_a_stored_result_of_format_1_opens():
    stored = qopt_mpi.open_result(ROOT / "tests/data/result-format-1.vtkhdf")
    check_quadratic(stored)
    assert (stored.case["method"]["degree"], stored.report["dofs"]) == (2, 48)


@pytest.mark.parametrize("points", [[[0.5, 2]], [[0.5] * 3], "here", [[np.nan, 0]]])
def test_bad_points_are_refused(points):
    with pytest.raises(qopt_mpi.InputError, match="evaluate"):
        qopt_mpi.solve(poisson()).evaluate(points)


def test_split_communicators_solve_different_cases_at_once():
    part, factor = COMM.Split(COMM.rank % 2), 1 + COMM.rank % 2
    work = qopt_mpi.solve(poisson(load=[{"type": "volume", "value": factor}]), part).report["work"]
    part.Free()
    assert work == pytest.approx(factor**2 * qopt_mpi.solve(poisson()).report["work"])


def test_a_hundred_solves_leak_neither_memory_nor_communicators():
    if COMM.size > 2:
        pytest.skip("one and two ranks cover both kinds of matrix")
    cases = [poisson(mesh={"box": [24, 24]}), poisson(solver={"type": "direct"}), *OTHER_PROBLEMS]

    def state_after(count):
        for case in cases * (count // len(cases)):
            part = COMM.Split(0)
            qopt_mpi.solve(case, part)
            part.Free()
        gc.collect()
        # Handles are reused lowest first, so many in a row reach past all that are still taken.
        probes = [COMM.Dup() for _ in range(8)]
        handles = {probe.py2f() for probe in probes}
        for probe in probes:
            probe.Free()
        return handles, int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf(
            "SC_PAGE_SIZE"
        )

    (handles, resident), (later_handles, later_resident) = state_after(20), state_after(100)
    assert later_handles == handles
    assert later_resident - resident < 4e6


def test_a_study_varies_python_values():
    levels = qopt_mpi.study(poisson(), 1, vary={"mesh.box": [(1, 1), np.array([2, 1])]})["levels"]
    assert [level["dofs"] for level in levels] == [6, 12]


def test_a_diverging_series_has_no_limit():
    load = [{"type": "point", "value": 1, "at": [0.41, 0.37]}]
    found = qopt_mpi.study(poisson(mesh={"box": [3, 3]}, load=load), 4)
    assert found["extrapolated"][0]["work"] is None


def test_an_unbalanced_moment_is_taken_about_the_hinge():
    hinged = poisson(problem="plate", boundary=[{"on": "xmin", "type": "simply-supported"}])
    with pytest.raises(qopt_mpi.InputError, match=r"net moment of -?0\.5\)"):
        qopt_mpi.solve(hinged)
