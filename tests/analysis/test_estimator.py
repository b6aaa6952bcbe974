"""The error estimate, against exact solutions and against solutions of a higher degree."""

from dataclasses import replace
from math import hypot

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, largest, poisson, report, report_on, solution_on, total
from support.meshes import distorted

import qopt_mpi
from qopt_mpi.analysis.estimator import squared_indicators
from qopt_mpi.driver.estimate import estimate
from qopt_mpi.fem.fields import Field
from qopt_mpi.linalg.batched import eliminate

pytestmark = pytest.mark.mpi
ON = {"estimate": True}
SIP, NIP, CONTINUOUS = ({"variant": name} for name in ("sip", "nip", "continuous"))
CLAMPED = [{"on": "all", "type": "clamped"}]
FORCE = [{"type": "point", "at": [0.41, 0.43], "value": 1}]
WEIGHT = {"problem": "elasticity", "load": [{"type": "volume", "value": [0, -1]}]}
SOFT = {"mu": 1, "lambda": 1.5}
KINK, CUT = "abs(x + 0.37*y - 0.6)", [[0.6, 0], [0.23, 1]]
SHEET = [[[0.6, 0, 0], [0.23, 1, 0], [0.23, 1, 1]], [[0.6, 0, 0], [0.6, 0, 1], [0.23, 1, 1]]]


def box(dim=2, n=4, comm=COMM):
    return distorted(comm, dim, n, scatter=True)


def held(value):
    return [{"on": "all", "type": "dirichlet", "value": value}]


def effectivity(mesh, exact, **keys):
    keys = {"boundary": held(exact), "load": [{"type": "exact"}], **keys}
    found = report_on(mesh, exact={"value": exact}, output=ON, **keys)
    return found["error_estimate"]["energy"] / found["errors"]["energy"]


def against_higher_degree(degree, higher, method=SIP, **keys):
    mesh = box()
    solution = solution_on(mesh, method={"degree": degree, **method}, **keys)
    better = solution_on(mesh, method={"degree": higher}, **keys).field
    own, around = solution.field, solution.problem.surroundings
    raised = own.coefficients @ own.basis.values(better.basis.nodes).T
    error = Field(own.mesh, better.basis, better.coefficients - raised)
    form, found = solution.problem.form, estimate(solution)
    squares = form.jumps.energy(own) + form.stiffness.energy(error)
    for term in filter(None, (around.bulk, around.boundary)):
        squares += replace(term, towards=None).energy(error)
    return found.energy / total(squares * (1 if found.weights is None else found.weights)) ** 0.5


@pytest.mark.parametrize(
    ("dim", "degree", "method"),
    [(1, 3, SIP), (2, 1, SIP), (2, 4, SIP), (2, 2, NIP), (2, 2, CONTINUOUS), (3, 1, SIP)],
)
def test_a_smooth_error_is_met_closely(dim, degree, method):
    exact = ["sin(3*x)", "sin(3*x)*cos(2*y + x)", "sin(x + y)*exp(z)"][dim - 1]
    mesh = box(dim, 4 if dim < 3 else 2)
    assert 0.8 < effectivity(mesh, exact, method={"degree": degree, **method}) < 1.25


@pytest.mark.parametrize("method", [SIP, CONTINUOUS])
def test_the_end_of_a_held_edge(method):
    exact = "hypot(x - 0.5, y)^0.5 * sin(atan2(y, x - 0.5)/2)"
    boundary = [{"where": "x > 0.5 or y > 1e-9", "type": "dirichlet", "value": exact}]
    keys = {"boundary": boundary, "load": [], "method": {"degree": 3, **method}}
    assert 0.7 < effectivity(box(), exact, **keys) < 1.4


@pytest.mark.parametrize(
    ("dim", "degree", "exact", "load"),
    [
        (1, 3, "abs(x - 0.41)", {"type": "point", "at": [0.41], "value": -2}),
        (2, 3, KINK, {"type": "line", "points": CUT, "value": -2 * hypot(1, 0.37)}),
        (2, 3, KINK, {"type": "exact"}),
    ],
)
def test_a_load_through_cells(dim, degree, exact, load):
    assert 0.85 < effectivity(box(dim), exact, load=[load], method={"degree": degree}) < 1.2


def test_a_surface_through_cells():
    """The energy of |s| is known, and a conforming solution's error is orthogonal to it."""
    load = [{"type": "surface", "triangles": SHEET, "value": -2 * hypot(1, 0.37)}]
    boundary = [{"on": "xmin", "type": "dirichlet", "value": "0.6 - 0.37*y"}]
    slope = {"xmax": 1, "ymin": "-0.37*sign(x - 0.6)", "ymax": "0.37*sign(x - 0.23)"}
    load += [{"type": "face", "on": tag, "value": value} for tag, value in slope.items()]
    keys = {"load": load, "boundary": boundary, "method": {"degree": 2, **CONTINUOUS}}
    solution = solution_on(box(3, 2), **keys)
    corners = solution.mesh.corners[solution.mesh.owned]
    points, weights = solution.field.basis.rule(14)
    sign = np.sign((points @ corners) @ [1, 0.37, 0] - 0.6).T
    slopes = solution.field.evaluate(solution.mesh.owned, points, 1)[0]
    misses = slopes - np.array([1, 0.37, 0])[:, None, None] * sign
    error = total(weights @ (misses**2).sum(axis=0) * solution.mesh.volumes[solution.mesh.owned])
    assert 0.8 < estimate(solution).energy / error**0.5 < 1.25


@pytest.mark.parametrize("lame", [1.5, 1e6])
@pytest.mark.parametrize("second", ["-cos(3*x)*sin(3*y)", "x*y*y"], ids=["flow", "pressure"])
def test_elasticity_at_any_lambda(lame, second):
    keys = {"problem": "elasticity", "material": {"mu": 1, "lambda": lame}}
    assert 0.7 < effectivity(box(), ["sin(3*x)*cos(3*y)", second], **keys) < 1.4


@pytest.mark.parametrize(("lame", "most"), [(50, 2), (1e4, 10)])
def test_the_locking_of_continuous_elements_shows(lame, most):
    exact = ["sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2"]
    keys = {"problem": "elasticity", "material": {"mu": 1, "lambda": lame}}
    assert 0.5 < effectivity(box(), exact, method={"degree": 2, **CONTINUOUS}, **keys) < most


@pytest.mark.parametrize("degree", [2, 3])
def test_a_plate_with_boundary_values(degree):
    boundary = [{"on": "all", "type": "simply-supported", "value": "sin(2*x + y)"}]
    keys = {"problem": "plate", "boundary": boundary, "method": {"degree": degree}}
    assert 0.7 < effectivity(box(), "sin(2*x + y)", **keys) < 1.4


CONVECTION = {"on": "all", "type": "convection", "coefficient": 1e6, "ambient": "1 + sin(3*x)"}
REAL = {
    "contrast": {"material": {"regions": {"right": {"conductivity": 1e6}}}},
    "layer": {"material": {"reaction": 1e6, "ambient": 1}},
    "convection": {"boundary": [CONVECTION]},
    "point source": {"load": FORCE},
    "cantilever": {**WEIGHT, "material": SOFT, "boundary": [{"on": "xmin", "type": "dirichlet"}]},
    "columns": {
        "problem": "plate",
        "boundary": [],
        "support": [{"at": [[0.1, 0.1], [0.9, 0.13], [0.43, 0.9], [0.45, 0.41]]}],
    },
    "wall": {
        "problem": "plate",
        "boundary": [{"on": "xmin", "type": "clamped"}],
        "support": [{"points": [[0.7, 0], [0.8, 1]]}],
    },
}


@pytest.mark.parametrize("name", REAL)
def test_real_problems(name):
    degree = 2 if REAL[name].get("problem") == "plate" else 1
    assert 0.6 < against_higher_degree(degree, degree + 3, **REAL[name]) < 1.6


QUADRATIC = "1 + x*x - 2*x*y"
IN_THE_SPACE = {
    "reaction": {"exact": {"value": QUADRATIC}, "material": {"reaction": 50, "ambient": "x"}},
    "continuous": {"exact": {"value": QUADRATIC}, "method": {"degree": 2, **CONTINUOUS}},
    "line on faces": {
        "boundary": held("abs(x - 0.5)"),
        "load": [{"type": "line", "points": [[0.5, 0], [0.5, 1]], "value": -2}],
    },
    "convection": {
        "boundary": [{"on": "xmin", "type": "convection", "coefficient": 3, "ambient": 2}],
    },
    "elasticity": {
        "problem": "elasticity",
        "material": {"mu": 1, "lambda": 1e4},
        "exact": {"value": [QUADRATIC, "y*y"]},
        "boundary": held([QUADRATIC, "y*y"]),
    },
    "rollers": {
        "problem": "elasticity",
        "material": SOFT,
        "boundary": [{"on": ["xmin", "xmax", "ymin"], "type": "roller"}],
        "load": WEIGHT["load"],
    },
    "ring": {
        "problem": "elasticity",
        "material": SOFT,
        "method": {"degree": 2, **CONTINUOUS},
        "exact": {"value": ["x*y", "x*x - y*y"]},
        "boundary": [{"on": "xmax", "type": "dirichlet", "value": ["x*y", "x*x - y*y"]}],
    },
    "beam": {
        "problem": "plate",
        "material": {"rigidity": 2, "poisson": 0},
        "method": {"degree": 4},
        "boundary": [{"on": "xmin", "type": "clamped", "value": 1, "slope": 0.5}],
    },
    "propped beam": {
        "problem": "plate",
        "material": {"rigidity": 2, "poisson": 0},
        "method": {"degree": 4},
        "boundary": [{"on": "xmin", "type": "clamped"}],
        "support": [{"points": [[0.5, 0], [0.5, 1]], "stiffness": 30}],
    },
}


@pytest.mark.parametrize("name", IN_THE_SPACE)
def test_it_vanishes_for_a_solution_in_the_space(name):
    keys = {"method": {"degree": 2}, "solver": {"rtol": 1e-12}, **IN_THE_SPACE[name]}
    if "exact" in keys:
        keys = {"boundary": held(QUADRATIC), "load": [{"type": "exact"}], **keys}
    mesh = box()
    mesh.axisymmetric = name == "ring"
    assert estimate(solution_on(mesh, **keys)).relative < 1e-8


def test_a_constant_solution_gets_no_warning():
    found = report(boundary=held(300), load=[], output=ON)
    assert (found["error_estimate"]["relative"], found["notes"]) == (0, [])


@pytest.mark.parametrize(
    ("dim", "keys"),
    [
        (2, {"load": [*FORCE, {"type": "line", "points": CUT, "value": 3}]}),
        (3, {"load": [{"type": "line", "points": [[0.1, 0.2, 0.3], [0.8, 0.7, 0.4]], "value": 1}]}),
        (2, REAL["columns"]),
        (2, {**WEIGHT, "material": SOFT, "boundary": [], "support": [{"at": [[0, 0], [1, 0]]}]}),
    ],
)
def test_the_indicators_do_not_depend_on_the_partition(dim, keys):
    shared, whole = (
        solution_on(box(dim, 6 - dim, comm), solver={"rtol": 1e-12}, **keys)
        for comm in (COMM, MPI.COMM_SELF)
    )
    expected = estimate(whole).squares[np.argsort(whole.mesh.ids)]
    found = estimate(shared).squares - expected[shared.mesh.ids[shared.mesh.owned]]
    assert largest(found) < 1e-8 * expected.max()
    assert (estimate(shared).weights is None) == (keys.get("problem") == "plate")


def test_a_dual_solution_has_no_boundary_or_ambient_values():
    mesh, keys = box(), {"material": {"reaction": 9}, "method": CONTINUOUS}
    dual = solution_on(mesh, **keys)
    keys["material"]["ambient"] = 4
    problem = solution_on(mesh, boundary=held("exp(x)"), **keys).problem
    loads = [load for _, load in dual.load.loads]
    found = squared_indicators(problem, dual.field, loads, homogeneous=True)
    assert found == pytest.approx(estimate(dual).squares)


def test_the_weighted_estimate_falls_at_a_point_source():
    levels = qopt_mpi.study(poisson(load=FORCE, output=ON), 3)["levels"]
    assert all(level["error_estimate"]["weighted"] for level in levels)
    assert 0.6 < np.mean([level["rates"]["estimate"] for level in levels[1:]]) < 1.1


def test_a_support_that_bears_nothing_brings_no_weights():
    pull = [
        {"type": "face", "on": on, "value": [f"{s}y*y", 0]}
        for on, s in [("xmin", "-"), ("xmax", "")]
    ]
    support = [{"at": [0, 0]}, {"at": [1, 0], "components": ["y"]}]
    keys = {"problem": "elasticity", "material": SOFT, "boundary": [], "support": support}
    assert estimate(solution_on(box(), load=pull, **keys)).weights is None


def test_a_beam_one_cell_thick_gets_a_warning():
    keys = {**REAL["cantilever"], "mesh": {"box": [2, 1]}}
    (note,) = report(**keys, output=ON)["notes"]
    assert "the error is estimated at" in note
    assert not report(**keys, method={"degree": 4}, output=ON)["notes"]
    assert "error_estimate" not in report(**keys, output={"estimate": False})


@pytest.mark.parametrize("size", [5, 60])
def test_elimination_gives_the_schur_complement(size):
    factors = np.random.default_rng(0).normal(size=(3, size + 2, 2 * size))
    whole = factors @ factors.swapaxes(1, 2)
    solved = eliminate(whole[:, :size].transpose(1, 2, 0).copy())
    schur = whole[:, size:, size:] - np.einsum("kin,kjn->nij", solved, solved)
    assert np.linalg.inv(schur) == pytest.approx(np.linalg.inv(whole)[:, size:, size:])


def test_data_that_only_the_estimate_cannot_evaluate_do_not_end_the_run():
    """The solver's rule has two points in a cell, and the estimate's has one in the middle."""
    load = [{"type": "volume", "value": "abs(x - 0.25)^-0.25"}]
    found = report(mesh={"box": [2]}, load=load, output=ON)
    assert "error_estimate" not in found
    assert ["could not be estimated: load" in note for note in found["notes"]] == [True]


@pytest.mark.parametrize("radius", [1e-2, 1e-6])
def test_a_well_far_smaller_than_its_cell(radius):
    """For a unit source, ‖u - U‖² is about u - U there."""
    exact = f"log(max(hypot(x - 0.41, y - 0.43), {radius})) / (-2*pi)"
    load = [FORCE[0] | {"radius": radius}]
    found = report_on(
        box(),
        boundary=held(exact),
        load=load,
        method=CONTINUOUS,
        output=ON | {"probes": [[0.41, 0.43]]},
    )
    missing = -np.log(radius) / (2 * np.pi) - found["probes"][0]["value"]
    assert 0.7 < found["error_estimate"]["energy"] / missing**0.5 < 1.4


@pytest.mark.parametrize(
    "keys", [REAL["wall"], {**REAL["cantilever"], "method": {"degree": 2}}, REAL["layer"]]
)
def test_the_kernel_gives_the_same_indicators(keys, compile_kernels):
    solution = solution_on(box(n=3), **keys)
    given = solution.problem, solution.field, [load for _, load in solution.load.loads]
    expected = squared_indicators(*given)
    compile_kernels()
    assert squared_indicators(*given) == pytest.approx(expected, rel=1e-9, abs=0)
