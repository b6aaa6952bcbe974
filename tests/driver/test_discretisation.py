"""One set-up, many right sides."""

import pytest
from support.cases import COMM, largest, report_on, shaped
from support.elastic_cases import keys
from support.meshes import distorted

from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.report import make_report
from qopt_mpi.driver.solution import LoadCase, Solution
from qopt_mpi.driver.stopwatch import Stopwatch

pytestmark = pytest.mark.mpi


def test_a_correction_does_not_loosen_the_next_solve():
    mesh = distorted(COMM, 2, 8)
    with Discretisation(shaped(mesh), mesh, Stopwatch(COMM)) as shared, shared.solving() as solver:
        right_side = LoadCase(shared).right_side
        first = solver.solve(right_side)
        solver.correct(first, right_side, 1e-2)
        assert largest(solver.solve(right_side).unknowns - first.unknowns) == 0


def test_each_load_case_keeps_its_own_reactions():
    mesh = distorted(COMM, 2, 4)
    cases = [keys(2, load=[{"type": "volume", "value": f}]) for f in ([1, 0], [0, "x"])]
    with Discretisation(shaped(mesh, **cases[0]), mesh, Stopwatch(COMM)) as shared:
        loads = [LoadCase(shared, shaped(mesh, **case)) for case in cases]
        found = [make_report(Solution(load), ())["reactions"]["xmin"] for load in loads]
    for reaction, case in zip(found, cases, strict=True):
        assert reaction == pytest.approx(report_on(mesh, **case)["reactions"]["xmin"])
