"""Reaction, convection, springs and foundations, and coefficients that are matrices or vary.

The loads are derived by hand.
"""

import numpy as np
import pytest
from support.cases import COMM, report, report_on
from support.meshes import distorted

import qopt_mpi

pytestmark = pytest.mark.mpi
SINE = "sin(pi*x)*sin(pi*y)"
TIGHT = {"rtol": 1e-11}


def volume(value):
    return [{"type": "volume", "value": value}]


def rates(degree, method=(), mesh=(), sizes=(8, 16), **keys):
    method = {"degree": degree, **dict(method)}
    coarse, fine = (
        report(mesh={"box": [n, n], **dict(mesh)}, method=method, solver=TIGHT, **keys)["errors"]
        for n in sizes
    )
    return [np.log2(coarse[name] / fine[name]) for name in ("energy", "l2")]


POISSON = {
    "reaction": {
        "material": {"reaction": "5 + x", "ambient": "y"},
        "load": volume(f"2*pi^2*{SINE} + (5 + x)*({SINE} - y)"),
        "exact": {"value": SINE},
    },
    # -du/dx = 3 (u - ambient) at x = 1
    "convection": {
        "boundary": [
            {"on": ["xmin", "ymin", "ymax"]},
            {"on": "xmax", "type": "convection", "coefficient": 3, "ambient": "-pi/3*sin(pi*y)"},
        ],
        "load": volume(f"2*pi^2*{SINE}"),
        "exact": {"value": SINE},
    },
    "tensor": {
        "material": {"conductivity": [[3, 1], [1, 2]]},
        "load": volume(f"5*pi^2*{SINE} - 2*pi^2*cos(pi*x)*cos(pi*y)"),
        "exact": {"value": SINE},
    },
    "varying": {
        "material": {"conductivity": "exp(2*x)"},
        "load": volume(f"exp(2*x)*(2*pi^2*{SINE} - 2*pi*cos(pi*x)*sin(pi*y))"),
        "exact": {"value": SINE},
    },
    "varying tensor": {
        "material": {"conductivity": ["1 + y", "1 + x"]},
        "load": volume(f"(2 + x + y)*pi^2*{SINE}"),
        "exact": {"value": SINE},
    },
    "axisymmetric": {
        "mesh": {"axisymmetric": True},
        "load": volume("(4 + pi^2*(1 - x^2))*sin(pi*y)"),
        "exact": {"value": "(1 - x^2)*sin(pi*y)"},
    },
}


@pytest.mark.parametrize(("degree", "variant"), [(1, "sip"), (3, "sip"), (2, "continuous")])
@pytest.mark.parametrize("name", POISSON)
def test_poisson_keeps_its_full_order(name, degree, variant):
    energy, l2 = rates(degree, {"variant": variant}, **POISSON[name])
    assert energy > degree - 0.12
    assert l2 > degree + 0.75


@pytest.mark.parametrize("solver", ["iterative", "direct"])
@pytest.mark.parametrize("reaction", [1e-8, 1e-2, 1e3, 1e8])
@pytest.mark.parametrize(("dim", "variant"), [(2, "sip"), (2, "nip"), (3, "sip")])
def test_a_solution_in_the_space_is_reproduced_with_any_reaction(dim, variant, reaction, solver):
    u = "1 + x^2 - 3*x*y"
    # At x = 1 the outflow -du/dx is 3y - 2.
    wall = {"type": "convection", "coefficient": 7, "ambient": f"{u} - (3*y - 2)/7"}
    found = report_on(
        distorted(COMM, dim, 8 - 2 * dim, scatter=True),
        material={"reaction": reaction},
        method={"degree": 2, "variant": variant},
        boundary=[{"on": ["xmin", "ymin", "ymax"], "value": u}, {"on": "xmax", **wall}],
        load=volume(f"-2 + {reaction}*({u})"),
        exact={"value": u},
        solver={"type": solver, "rtol": 1e-12},
    )
    assert found["errors"]["l2"] < 1e-10
    assert found["absorbed"] == pytest.approx(reaction * 7 / 12)
    assert found["boundary_flux"]["xmax"] == pytest.approx(-0.5)


@pytest.mark.parametrize(
    "method",
    [{"smoother": name} for name in ("full", "first-order", "averaging", "none", "cell-moments")]
    + [{"variant": "continuous", "degree": 3}],
    ids=str,
)
@pytest.mark.parametrize("held", [[], [{"on": "ymin", "value": "x"}]], ids=["free", "held"])
def test_the_flows_balance_the_load(method, held):
    wall = {"on": "xmax", "type": "convection", "coefficient": "1 + y", "ambient": 2}
    found = report_on(
        distorted(COMM, 2, 4, scatter=True),
        material={"regions": {"left": {"reaction": 40}, "right": {"conductivity": [2, 3]}}},
        method=method,
        boundary=[*held, wall],
        load=[{"type": "point", "at": [0.3, 0.1], "value": 5}],
        solver=TIGHT,
    )
    assert found["total_load"] == pytest.approx(5)
    assert found["boundary_flux"]["all"] + found["absorbed"] == pytest.approx(5, rel=1e-9)
    assert not any("freely" in note for note in found["notes"])


@pytest.mark.parametrize("variant", ["sip", "continuous"])
def test_a_value_held_on_inner_faces_feeds_both_sides(variant):
    inner = {"where": "abs(x - 0.5) < 1e-9", "inner": True, "value": 1}
    found = report_on(
        distorted(COMM, 2, 4, scatter=True),
        method={"variant": variant},
        material={"regions": {"right": {"conductivity": 3}}},
        boundary=[{"on": ["xmin", "xmax"]}, inner],
        load=[{"type": "face", "where": "abs(x - 0.5) < 1e-9", "value": 1}],
        output={"probes": [[0.25, 0.3]]},
    )
    flows = found["boundary_flux"]
    assert [flows["xmin"], flows["xmax"], flows["boundary[1]"]] == pytest.approx([2, 6, -7])
    assert found["probes"][0]["value"] == pytest.approx(0.5)


def test_a_formula_that_jumps_between_cells_acts_as_regions():
    mesh = distorted(COMM, 2, 4)
    expected = report_on(mesh, material={"regions": {"right": {"conductivity": 1e4}}})
    found = report_on(mesh, material={"conductivity": "1 + 9999*(x > 0.5)"})
    assert found["work"] == pytest.approx(expected["work"], rel=1e-9)


SUPPORTED = {"problem": "plate", "boundary": [{"on": "all", "type": "simply-supported"}]}
PLATES = {
    "foundation": {"material": {"foundation": 900}, "load": volume(f"(4*pi^4 + 900)*{SINE}")},
    "orthotropic": {
        "material": {"rigidity": [[10, 0.3, 0], [0.3, 1, 0], [0, 0, 0.5]]},
        "load": volume(f"13.6*pi^4*{SINE}"),
    },
    # With ν = 0 and D = 1 + x, the load is D Δ²w + 2 ∂_x Δw.
    "varying": {
        "material": {"young": 12, "poisson": 0, "thickness": "(1 + x)^(1/3)"},
        "load": volume(f"4*pi^4*(1 + x)*{SINE} - 4*pi^3*cos(pi*x)*sin(pi*y)"),
    },
}


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("name", PLATES)
def test_plates_keep_their_full_order(name, degree):
    energy, _ = rates(degree, **SUPPORTED, **PLATES[name], exact={"value": SINE})
    assert energy > degree - 1.15


def test_a_plate_has_the_shear_forces_and_reactions_of_the_sine_load():
    load, probes = volume(f"4*pi^4*{SINE}"), {"probes": [[0.2, 0.4]]}
    found = report(
        **SUPPORTED, mesh={"box": [8, 8]}, method={"degree": 5}, load=load, output=probes
    )
    x, y = 0.2 * np.pi, 0.4 * np.pi
    shear = 2 * np.pi**3 * np.array([np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)])
    assert found["probes"][0]["shear"] == pytest.approx(shear, rel=3e-3)
    assert found["reactions"]["xmin"] == pytest.approx(-4 * np.pi**2, rel=1e-6)
    assert found["reactions"]["all"] == pytest.approx(-found["total_load"], rel=1e-7)


@pytest.mark.parametrize("modulus", [50, 1e-5], ids=["firm", "near rounding"])
def test_a_slab_sinks_evenly_into_its_foundation(modulus):
    keys = {"problem": "plate", "boundary": [], "output": {"probes": [[0.1, 0.7]]}}
    found = report(material={"foundation": modulus}, mesh={"box": [16, 16]}, **keys)
    assert found["probes"][0]["value"] == pytest.approx(1 / modulus, rel=1e-4)
    assert found["reactions"] == pytest.approx({"foundation": -1, "all": -1}, rel=1e-4)
    assert not found["notes"]


@pytest.mark.parametrize("solver", ["iterative", "direct"])
@pytest.mark.parametrize(("dim", "degree", "ratio"), [(2, 1, 0), (2, 2, 0.4999), (3, 1, 0.3)])
def test_a_bar_on_springs_moves_and_stretches(dim, degree, ratio, solver):
    springs = {"on": "xmin", "type": "spring", "stiffness": 4, "components": ["normal"]}
    sides = [{"on": f"{axis}min", "components": [axis]} for axis in "yz"[: dim - 1]]
    found = report_on(
        distorted(COMM, dim, 2, scatter=True),
        problem="elasticity",
        material={"young": 10, "poisson": ratio},
        method={"degree": degree},
        boundary=[springs, *sides],
        load=[{"type": "face", "on": "xmax", "pressure": -2}],
        output={"probes": [[1] * dim]},
        solver={"type": solver},
    )
    stretch = 0.2 * (1 - ratio**2 * (dim == 2))
    assert found["probes"][0]["value"][0] == pytest.approx(0.5 + stretch, rel=1e-6)
    assert found["reactions"]["xmin"][0] == pytest.approx(-2, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"material": {"conductivity": [[1, 0.5], [0, 1]]}}, "conductivity is not symmetric"),
        ({"material": {"conductivity": [[1, 2], [2, 1]]}}, "not positive definite"),
        ({"material": {"conductivity": [1, "x - 0.1"]}}, r"not positive definite at \(\d"),
        ({"material": {"conductivity": [1, 2, 3]}}, "a list of 2 or 2 rows of 2"),
        ({"material": {"conductivity": "0.9 - x"}}, r"must be positive, but is -.* at \((0.9|1)"),
        ({"material": {"reaction": -1}}, "reaction must be zero or positive"),
        ({"material": {"reaction": [1, 2]}}, "one number or formula"),
        (
            {"boundary": [{"on": "xmin", "type": "convection", "coefficient": "0.9 - y"}]},
            r"coefficient must not be negative, but is -.* at \(0, 0.9",
        ),
        ({"mesh": {"box": [2, 2], "axisymmetric": True}, "boundary": [{"on": "xmin"}]}, "axis"),
    ],
)
def test_bad_coefficients_are_named_with_their_place(keys, message):
    with pytest.raises(qopt_mpi.InputError, match=message):
        report(**keys)
