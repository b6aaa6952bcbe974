"""Two materials that meet on the circle r = 1.5, against closed forms."""

from math import log2, pi

import numpy as np
import pytest
from support.cases import largest, solution_on
from support.curved_meshes import ring

from qopt_mpi.driver.report import make_report
from qopt_mpi.formula import Scope

R2, BOND = "(x^2 + y^2)", 1.5**2


def layers(inside, outside):
    """Formulas for the core and the rest, as one for the boundary's data."""
    return f"where({R2} < {BOND}, {inside}, {outside})"


def error(solution, inside, outside):
    """The largest at the cells' centres, each against the formulas of its own region."""
    mesh, centre = solution.mesh, np.full((1, solution.mesh.dim + 1), 1 / (solution.mesh.dim + 1))
    x = mesh.points(mesh.owned, centre)
    core, rest = (Scope({}).value(each, "u")(x) for each in (inside, outside))
    exact = np.where(mesh.cells.labels[mesh.owned] > 0, core, rest)
    fields = solution.whole, solution.smoothed
    return max(largest(field.evaluate(mesh.owned, centre) - exact) for field in fields)


def conduction(n, degree, contrast, variant, high=0, reaction=0):
    inside = "x*y"
    outside = f"x*y*({(1 + contrast) / 2} + {(1 - contrast) / 2 * BOND**2}/{R2}^2)"
    solution = solution_on(
        ring(n, 2 * n, high, layered=True),
        method={"degree": degree, "variant": variant},
        material={"reaction": reaction, "regions": {"core": {"conductivity": contrast}}},
        boundary=[{"on": "all", "value": layers(inside, outside)}],
        load=[
            {"type": "volume", "value": f"{reaction}*{outside}"},
            {"type": "volume", "in": "core", "value": f"{reaction}*({inside} - {outside})"},
        ],
        solver={"rtol": 1e-11},
    )
    return error(solution, [inside], [outside])


def compound(n, degree, variant, high=0, lame=1.0):
    """A core with u = x, in a ring of u = (a + b/r²) x, in plane strain."""
    core = {"mu": 5.0, "lambda": 2.0}
    a = (core["mu"] + core["lambda"] + 1) / (2 + lame)
    inside, outside = (
        [f"{factor}*x", f"{factor}*y", "0"][: 3 if high else 2]
        for factor in ("1", f"({a} + {(1 - a) * BOND}/{R2})")
    )
    solution = solution_on(
        ring(n, 2 * n, high, layered=True),
        problem="elasticity",
        method={"degree": degree, "variant": variant},
        material={"mu": 1, "lambda": lame, "regions": {"core": core}},
        boundary=[{"on": "all", "value": [*map(layers, inside, outside)]}],
        load=[],
        solver={"rtol": 1e-11},
    )
    return error(solution, inside, outside)


@pytest.mark.parametrize(
    ("degree", "contrast", "variant", "reaction"),
    [(2, 1e3, "sip", 0), (4, 1e-3, "continuous", 0), (4, 10, "sip", 30)],
)
def test_conduction_has_the_full_order(degree, contrast, variant, reaction):
    coarse, fine = (conduction(n, degree, contrast, variant, 0, reaction) for n in (4, 8))
    assert log2(coarse / fine) > degree + 0.6


@pytest.mark.parametrize(("degree", "variant", "lame"), [(4, "continuous", 1), (3, "sip", 1e6)])
def test_a_compound_cylinder_has_the_full_order(degree, variant, lame):
    coarse, fine = (compound(n, degree, variant, 0, lame) for n in (4, 8))
    assert log2(coarse / fine) > degree + 0.6


@pytest.mark.mpi
def test_an_interface_that_meets_held_faces():
    """The polygon is off by 2e-2."""
    assert conduction(2, 4, 10, "sip", 1) < 2e-3
    assert compound(2, 3, "continuous", 1) < 2e-3


@pytest.mark.mpi
def test_each_region_has_its_true_volume_and_the_flows_balance():
    solution = solution_on(
        ring(4, 6, layered=True),
        method={"degree": 3},
        material={"regions": {"core": {"conductivity": 100}}},
        boundary=[{"on": "outer", "type": "convection", "coefficient": 2}],
        load=[
            {"type": "volume", "in": "core", "value": 1},
            {"type": "face", "on": "bond", "value": 1},
        ],
        output={"probes": [[1.5, 0]]},
    )
    found, heat = make_report(solution, ()), pi / 4 * (BOND - 1) + 0.75 * pi
    assert found["total_load"] == pytest.approx(heat, rel=1e-8)
    assert found["boundary_flux"]["outer"] == pytest.approx(heat, rel=1e-7)
    assert found["probes"][0]["value"] == pytest.approx(
        2 * heat / pi * (0.25 + np.log(4 / 3)), 1e-5
    )


@pytest.mark.mpi
def test_a_probe_between_a_face_and_the_interface_is_in_its_true_region():
    at = [[r * np.cos(pi / 16), r * np.sin(pi / 16)] for r in (1.49, 1.51)]
    solution = solution_on(
        ring(4, 4, layered=True),
        method={"degree": 4},
        material={"regions": {"core": {"conductivity": 0.01}}},
        boundary=[{"on": "outer", "type": "dirichlet"}],
        load=[{"type": "face", "on": "r0", "value": 1}],
        output={"probes": at},
    )
    exact = [np.log(2 / 1.5) + 100 * np.log(1.5 / 1.49), np.log(2 / 1.51)]
    values = [probe["value"] for probe in make_report(solution, ())["probes"]]
    assert values == pytest.approx(exact, rel=1e-3)
