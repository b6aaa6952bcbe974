"""The multigrid, the compiled operator, and how solves end."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import (
    COMM,
    largest,
    method_on,
    poisson,
    random_unknowns,
    report,
    report_on,
    system_of,
)
from support.meshes import distorted, share

import qopt_mpi
from qopt_mpi.fast.poisson_rest import CompiledRest
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.tags import Tags

pytestmark = pytest.mark.mpi
ITERATIVE = {"type": "iterative"}
TWO_MATERIALS = {"regions": {"right": {"conductivity": 50}}}


@pytest.mark.parametrize("counts", [[1, 1], [7, 5], [3, 2, 2]])
def test_the_work_does_not_depend_on_the_ranks(counts):
    load = [{"type": "flux", "value": ["where(x + y > 0.9, 1, 0)"] * len(counts)}]
    case = poisson(mesh={"box": counts}, method={"degree": 2}, load=load)
    alone = qopt_mpi.solve(case, MPI.COMM_SELF).report["work"]
    assert qopt_mpi.solve(case).report["work"] == pytest.approx(alone, rel=1e-12)


@pytest.mark.parametrize(("dim", "cells", "degree"), [(2, 24, 1), (2, 16, 3), (3, 8, 1)])
def test_a_checkerboard_of_contrast_a_million_needs_few_iterations(dim, cells, degree):
    box = box_mesh(MPI.COMM_SELF, [cells] * dim).cells
    labels = 1 + np.floor(4 * box.centres()).sum(axis=1).astype(np.int32) % 2
    mesh = share(
        COMM, replace(box, labels=labels, face_labels=0 * box.face_labels), Tags.disjoint("ab")
    )
    keys = {"material": {"regions": {"b": {"conductivity": 1e6}}}, "method": {"degree": degree}}
    found = report_on(mesh, solver=ITERATIVE, **keys)
    assert found["solver"]["iterations"] <= 20
    assert found["work"] == pytest.approx(
        report_on(mesh, solver={"type": "direct"}, **keys)["work"]
    )


@pytest.mark.parametrize("solver", ["iterative", "direct"])
def test_metres_and_microns_give_the_same(solver):
    keys = {"method": {"degree": 2}, "solver": {"type": solver}}
    metres = report(mesh={"box": [4, 4, 4]}, **keys)
    microns = report(
        mesh={"box": [4, 4, 4], "upper": [1e-6] * 3}, material={"conductivity": 1e-12}, **keys
    )
    assert microns["solver"] == metres["solver"]
    assert microns["work"] == pytest.approx(1e-18 * metres["work"], rel=1e-10, abs=0)


TENSOR = [[2, 0.5], [0.5, 1]]
CONVECTION = [{"on": "ymin"}, {"on": "xmax", "type": "convection", "coefficient": 3, "ambient": 0}]
TERMS = {
    "constant": {"material": {"conductivity": TENSOR, "reaction": 40}, "boundary": CONVECTION},
    "varying": {
        "material": {"conductivity": "where(x < 0.5, 2 + sin(3*y), 9)", "reaction": "exp(x)"}
    },
    "matrix": {"material": {"conductivity": [["2 + sin(x)", "y/2"], ["y/2", "1 + x*y"]]}},
}


@pytest.mark.parametrize("variant", ["sip", "nip", "continuous"])
@pytest.mark.parametrize(
    ("dim", "degree", "terms"),
    [
        (1, 3, ""),
        (2, 1, ""),
        (2, 6, ""),
        (3, 2, ""),
        (3, 4, ""),
        (2, 1, "varying"),
        (2, 2, "axisymmetric"),
    ]
    + [(2, 2, name) for name in TERMS],
)
def test_the_compiled_operator_is_the_form(
    dim, degree, terms, variant, compile_kernels, monkeypatch
):
    compile_kernels()
    for general in ("assemble", "StoredCells"):
        monkeypatch.delattr(f"qopt_mpi.preconditioners.poisson.{general}")
    mesh = distorted(COMM, dim, 2 + 2 * (dim < 3), scatter=True)
    mesh.axisymmetric = terms == "axisymmetric"
    keys = {"material": TWO_MATERIALS, "boundary": [{"on": "xmax"}]}
    keys |= TERMS.get("constant" if mesh.axisymmetric else terms, {})
    method = method_on(mesh, method={"degree": degree, "variant": variant}, **keys)
    with PetscScope() as scope:
        levels = system_of(method).hierarchy(scope)
        x, y = map(scope.keep, levels.operator.createVecs())
        x.array[:] = given = random_unknowns(method)
        levels.operator.mult(x, y)
        given = levels.change.times(given) if levels.change else given
        expected = method.space.restrict(method.form.apply(method.space.field(given)))
        expected = levels.change.transposed(expected) if levels.change else expected
        assert largest(y.array - expected) < 1e-11 * largest(expected)


@pytest.mark.parametrize("variant", ["sip", "continuous"])
@pytest.mark.parametrize(
    "keys",
    [
        {"mesh": {"box": [12, 12], "upper": [1, 1e-3]}},
        {"mesh": {"box": [3, 3, 3], "upper": [1, 1, 1e-3]}},
        {"mesh": {"box": [3, 3, 3], "upper": [1e3, 1, 1]}},
        {"mesh": {"box": [12, 12]}, "material": {"conductivity": [[1, 0], [0, 1e6]]}},
        {"mesh": {"box": [12, 12]}, "material": {"conductivity": [[1, 300], [300, 90001]]}},
    ],
    ids=["thin", "flat", "long", "aligned", "oblique"],
)
def test_stretched_cells_need_few_iterations(keys, variant, either_path):
    keys = keys | {"boundary": [{"on": "xmin"}], "method": {"degree": 2, "variant": variant}}
    found = report(solver=ITERATIVE, **keys)
    assert found["solver"]["iterations"] <= 25
    assert found["work"] == pytest.approx(report(solver={"type": "direct"}, **keys)["work"])


@pytest.mark.parametrize("variant", ["sip", "continuous"])
@pytest.mark.parametrize(("counts", "degree"), [([4, 4], 8), ([2, 2, 2], 5)])
def test_high_degrees_need_few_iterations(counts, degree, variant):
    keys = {"mesh": {"box": counts}, "method": {"degree": degree, "variant": variant}}
    assert report(solver=ITERATIVE, **keys)["solver"]["iterations"] <= 15


@pytest.mark.parametrize(
    "keys",
    [
        {"method": {"degree": 2}},
        {"method": {"variant": "nip"}},
        {"boundary": [], "load": [{"type": "volume", "value": "x - 0.5"}]},
    ],
)
def test_the_answer_is_the_same_with_and_without_a_matrix(keys, compile_kernels):
    mesh = distorted(COMM, 2, 6, scatter=True)
    stored = report_on(mesh, material=TWO_MATERIALS, solver=ITERATIVE, **keys)
    compile_kernels()
    free = report_on(mesh, material=TWO_MATERIALS, solver=ITERATIVE, **keys)
    assert free["work"] == pytest.approx(stored["work"], rel=1e-9)
    assert free["solver"]["iterations"] <= 2 * stored["solver"]["iterations"]


def test_a_strip_one_cell_wide_needs_no_coarse_space(either_path):
    keys = {"mesh": {"box": [40, 1], "upper": [40, 1]}}
    found = report(solver=ITERATIVE, **keys)
    assert found["work"] == pytest.approx(report(solver={"type": "direct"}, **keys)["work"])
    assert found["solver"]["iterations"] <= 20


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("load", [1, 0])
def test_too_small_a_penalty_is_named_with_a_safe_value(solver, load):
    keys = {"solver": {"type": solver}, "load": [{"type": "volume", "value": load}]}
    with pytest.raises(qopt_mpi.InputError, match=r"penalty is too small.*safe value is 12"):
        report(method={"penalty": 2.5}, **keys)
    # This penalty is not proven safe either, but the matrix is definite, so the work is positive.
    assert np.sign(report(method={"penalty": 3.5}, **keys)["work"]) == load


def test_a_stalled_multigrid_gives_way_to_a_direct_solver_only_if_left_to_choose():
    keys = {"mesh": {"box": [12, 12]}, "method": {"variant": "nip", "penalty": 1e-3, "degree": 2}}
    assert report(**keys)["solver"]["name"] == "direct"
    with pytest.raises(qopt_mpi.SolverError, match=r"did not converge.* after 20 iterations"):
        report(solver={"max_iterations": 20}, **keys)


@pytest.mark.parametrize("smoother", ["full", "first-order"])
@pytest.mark.parametrize("reaction", [30, "30*exp(x)"])
def test_the_compiled_rest_is_the_smoothed_terms(reaction, smoother, compile_kernels):
    compile_kernels()
    method = method_on(
        distorted(COMM, 2, 4, scatter=True),
        method={"degree": 2, "smoother": smoother},
        material={"reaction": reaction} | TWO_MATERIALS,
        boundary=CONVECTION,
    )
    x, multiply = random_unknowns(method), system_of(method).rest.multiply
    expected = method.space.restrict(method.smoothing_terms(method.space.field(x)))
    assert isinstance(multiply, CompiledRest)
    assert largest(multiply(x) - expected) < 1e-11 * largest(expected)


@pytest.mark.parametrize("averaging", ["mean", "first"])
def test_stiff_convection_needs_few_iterations(averaging):
    boundary = [{"on": "all", "type": "convection", "coefficient": 1e8, "ambient": 0}]
    keys = {"mesh": {"box": [3, 3, 3]}, "method": {"averaging": averaging}, "boundary": boundary}
    assert report(solver=ITERATIVE, **keys)["solver"]["iterations"] <= 35
