"""Errors against an exact solution. Where U = 0 they are norms that are known in closed form."""

from math import factorial, pi, sqrt

import numpy as np
import pytest
from support.cases import COMM, HELD, poisson, report, solution_on
from support.meshes import distorted

import qopt_mpi
from qopt_mpi.analysis.errors import Accuracy
from qopt_mpi.driver.loads import exact_derivatives
from qopt_mpi.fem.rough_rules import lobatto_rule
from qopt_mpi.reference import lattice

CONTINUOUS = {"variant": "continuous"}


@pytest.mark.parametrize(("dim", "degree"), [(1, 5), (2, 7), (3, 4), (3, 9)])
def test_the_closed_rule_is_exact_and_has_the_vertices(dim, degree):
    points, weights = lobatto_rule(dim, degree)
    for powers in lattice(dim, degree):
        mean = np.prod([*map(factorial, powers)]) * factorial(dim) / factorial(degree + dim)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(mean)
    assert weights.min() > 0
    assert (points.max(axis=0) == 1).all()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "u", "square"),
    [
        # ∫ 1/r over the unit square is 2 asinh 1.
        (2, "2 * hypot(x, y)^0.5", 2 * np.arcsinh(1)),
        (3, "2 * hypot(x, y)^0.5", 2 * np.arcsinh(1)),
        (2, "max(x + 0.37*y - 0.6, 0)", (1 + 0.37**2) * 0.585),
        (3, "max(x + 0.37*y - 0.6, 0)", (1 + 0.37**2) * 0.585),
        (2, "min(x, 0.004) + 0.1*y", 0.014),
    ],
)
def test_singularities_jumps_and_thin_layers_get_three_digits(dim, u, square):
    solution = solution_on(distorted(COMM, dim, 2), method=CONTINUOUS, load=[], exact={"value": u})
    accuracy = Accuracy(solution.problem, exact_derivatives(solution.case), solution.field, 0.0)
    assert accuracy.energy(solution.field) == pytest.approx(sqrt(square), rel=1e-3)
    points = COMM.allreduce(sum(batch.weights.size for batch in accuracy.rule))
    assert points < (2e5 if "hypot" in u else 1e6)


@pytest.mark.mpi
def test_the_norm_has_the_lower_order_terms():
    cooled = {"on": "xmax", "type": "convection", "coefficient": 5}
    keys = {"material": {"conductivity": "1 + y", "reaction": 6}, "boundary": [cooled]}
    errors = report(method=CONTINUOUS, load=[], exact={"value": "x"}, **keys)["errors"]
    assert errors["energy"] == pytest.approx(sqrt(1.5 + 2 + 5))


@pytest.mark.mpi
def test_best_is_galerkin_s_solution_with_a_reaction():
    keys = {"material": {"reaction": 1e3}, "exact": {"value": "x*(1-x)*y*(1-y)"}}
    case = poisson(method=CONTINUOUS, boundary=HELD, load=[{"type": "exact"}], **keys)
    for level in qopt_mpi.study(case, 2)["levels"]:
        assert level["errors"]["ratio"] == pytest.approx(1, abs=1e-4)


@pytest.mark.mpi
def test_a_floating_section_ignores_its_weighted_mean():
    mesh = {"box": [2, 2], "axisymmetric": True}
    errors = report(mesh=mesh, boundary=[], load=[], exact={"value": "x + 7"})["errors"]
    assert errors == pytest.approx({"energy": sqrt(pi), "l2": sqrt(pi / 18)})
