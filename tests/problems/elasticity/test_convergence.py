"""Rates, and behaviour in the incompressible limit."""

import numpy as np
import pytest
from support.cases import COMM, load_case, shaped
from support.elastic_cases import keys, mixed, solved, solved_on
from support.meshes import distorted

import qopt_mpi

SMOOTH = ["sin(2*x + y)", "exp(x) * cos(2*y)"]
# Its stress and body force for μ = 1 and λ = 1.5, derived by hand.
XX, YY = "(7*cos(2*x + y) - 3*exp(x)*sin(2*y))", "(3*cos(2*x + y) - 7*exp(x)*sin(2*y))"
XY = "(cos(2*x + y) + exp(x)*cos(2*y))"
BODY = ["15*sin(2*x + y) + 5*exp(x)*sin(2*y)", "5*sin(2*x + y) + 13*exp(x)*cos(2*y)"]
SMOOTH_LOADS = [
    {"type": "volume", "value": BODY},
    {"type": "face", "on": "xmax", "value": [XX, XY]},
    {"type": "face", "on": "ymax", "value": [XY, YY]},
    {"type": "face", "on": "ymin", "value": [f"-{XY}", f"-{YY}"]},
]
WHIRL = ["sin(pi*x)^2 * sin(2*pi*y)", "-sin(2*pi*x) * sin(pi*y)^2"]
TWIST = ["sin(y + z)", "cos(x - z)", "exp(x*y)"]


@pytest.mark.parametrize("degree, penalty", [(1, 2), (2, 0), (2, 2), (3, 0), (4, 0), (4, 2)])
def test_the_rates_are_the_theorys(degree, penalty):
    case = keys(
        2,
        mesh={"box": [8, 8] if degree == 1 else [4, 4]},
        method={"degree": degree, "penalty": penalty},
        boundary=mixed(2, SMOOTH),
        load=SMOOTH_LOADS,
        exact={"value": SMOOTH},
        solver={"rtol": 1e-12},
    )
    *_, coarse, fine = (level["errors"] for level in qopt_mpi.study(case, 3)["levels"])
    assert np.log2(coarse["energy"] / fine["energy"]) == pytest.approx(degree, abs=0.1)
    assert np.log2(coarse["l2"] / fine["l2"]) == pytest.approx(degree + 1, abs=0.2)
    assert 1 <= fine["ratio"] < 2


@pytest.mark.parametrize("exact, degree", [(WHIRL, 1), (TWIST, 1), (WHIRL, 2), (WHIRL, 3)])
def test_a_divergence_free_solution_does_not_lock(exact, degree):
    dim = len(exact)

    def error(lame):
        return solved_on(
            distorted(COMM, dim, 18 - 5 * dim),
            lame,
            method={"degree": degree, "smoother": "divergence" if degree == 1 else "full"},
            boundary=[{"on": "all", "value": exact}],
            load=[{"type": "exact"}],
            exact={"value": exact},
        )["errors"]["energy"]

    moderate, large, huge = error(1), error(1e4), error(1e7)
    assert huge == pytest.approx(large, rel=1e-3)
    assert huge < 1.25 * moderate


@pytest.mark.parametrize("dim", [2, 3])
def test_a_gradient_load_moves_nothing_in_the_limit(dim):
    """The pressure x - 1/2 bears it, so λ work tends to the square of its cell means' norm."""

    def work(lame, smoother):
        load = [{"type": "volume", "value": np.eye(dim)[0]}]
        return solved(dim, lame, method={"smoother": smoother}, load=load)["work"]

    limit = 1 / 12 - 1 / 16 / {2: 18, 3: 24}[dim]
    assert 1e5 * work(1e5, "divergence") == pytest.approx(limit, rel=1e-3)
    assert 1e7 * work(1e7, "divergence") == pytest.approx(limit, rel=1e-5)
    assert work(1e7, "none") == pytest.approx(work(1e5, "none"), rel=0.01)


def test_conserving_cell_means_gains_an_order_on_the_classical_solution():
    def distance(n, smoother):
        mesh = distorted(COMM, 2, n)
        cases = (shaped(mesh, **keys(2, method={"smoother": s})) for s in (smoother, "none"))
        ours, classical = (load_case(case, mesh) for case in cases)
        difference = ours.right_side - classical.right_side
        with ours.discretisation, ours.discretisation.solving() as solver:
            return np.sqrt(difference @ solver.solve(difference).unknowns)

    for smoother, order in ("full", 1), ("cell-moments", 2):
        rate = np.log2(distance(48, smoother) / distance(96, smoother))
        assert rate == pytest.approx(order, abs=0.15)
