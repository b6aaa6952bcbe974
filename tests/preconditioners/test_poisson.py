"""The multigrid, the compiled operator, and how solves end."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, largest, method_on, poisson, random_unknowns, report, report_on
from support.meshes import distorted, share

import qopt_mpi
from qopt_mpi.fast.poisson_dg import Operator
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


@pytest.mark.parametrize("variant", ["sip", "nip"])
@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 1), (2, 6), (3, 2)])
def test_the_compiled_operator_is_the_form(dim, degree, variant, compile_kernels):
    compile_kernels()
    mesh = distorted(COMM, dim, 2 + 2 * (dim < 3), scatter=True)
    settings = {"degree": degree, "variant": variant}
    method = method_on(mesh, method=settings, material=TWO_MATERIALS, boundary=[{"on": "xmin"}])
    operator = Operator.compile(method.form, method.space)
    x, y = random_unknowns(method), np.empty(method.space.size)
    for compiled, form in ((operator, method.form), (operator.norm(), method.form.norm())):
        compiled.sweep(x, y)
        assert largest(
            y - method.space.restrict(form.apply(method.space.field(x)))
        ) < 1e-12 * largest(y)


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
    assert abs(free["solver"]["iterations"] - stored["solver"]["iterations"]) <= 1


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
