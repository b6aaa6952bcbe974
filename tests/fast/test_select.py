"""Every fast path, given a term or a law that it does not know, at a size where it is compiled."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from support.cases import COMM, largest, method_on, random_unknowns, system_of
from support.elastic_cases import keys
from support.meshes import distorted

from qopt_mpi.fast.lagrange import stiffness_matrix
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.fem.terms import Integral
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.box import box_mesh

pytestmark = pytest.mark.mpi


class Strange(Integral):
    """∫ 5 ∂_x s · ∂_x σ + 30 s · σ."""

    orders, varies = (0, 1), False

    def integrand(self, cells, points, derivatives):
        along = np.zeros_like(derivatives[1])
        along[:, 0] = 5 * derivatives[1][:, 0]
        return [30 * derivatives[0], along]


@dataclass(frozen=True)
class Doubled(Law):
    inner: Law

    @property
    def leading(self):
        return self.inner.leading

    def __call__(self, cells, points, derivative):
        return 2 * self.inner(cells, points, derivative)


def other_numbers(form):
    name, leading = next(iter(form.law.coefficients.items()))
    factors = np.full(form.mesh.n_local, 1.25)
    return form.with_law(replace(form.law, **{name: leading.times(factors)}))


CHANGES = {
    "term": lambda form: form.plus(Strange()),
    "face term": lambda form: form.plus(form.jumps.norm()),
    "law": lambda form: form.with_law(Doubled(form.law)),
    "numbers": other_numbers,
}


def assert_is_the_form(multiply, form, space, x, scope, change=None):
    expected = space.restrict(form.apply(space.field(change.times(x) if change else x)))
    expected = change.transposed(expected) if change else expected
    assert largest(multiply(x, scope) - expected) < 1e-10 * largest(expected)


def times(matrix):
    def multiply(x, scope):
        given, found = map(scope.keep, matrix.createVecs())
        given.array[:] = x
        matrix.mult(given, found)
        return found.array.copy()

    return multiply


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize(
    ("case", "make"),
    [
        ({"method": {"degree": 2}}, lambda: distorted(COMM, 2, 4, scatter=True)),
        ({"problem": "plate"}, lambda: distorted(COMM, 2, 4, scatter=True)),
        ({"problem": "plate"}, lambda: box_mesh(COMM, [32, 32])),
    ],
    ids=["poisson", "plate", "stencil"],
)
def test_the_operator_of_a_multigrid_is_the_form(case, make, change, compile_kernels):
    compile_kernels()
    kind = "clamped" if "problem" in case else "dirichlet"
    problem = method_on(make(), boundary=[{"on": "xmin", "type": kind}], **case)
    form = change(problem.form)
    with PetscScope() as scope:
        levels, x = system_of(problem, form).hierarchy(scope), random_unknowns(problem)
        assert_is_the_form(times(levels.operator), form, problem.space, x, scope, levels.change)


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_sweeps_of_elasticity_are_over_the_form(dim, change, compile_kernels):
    compile_kernels()
    problem = method_on(distorted(COMM, dim, 2, scatter=True), **keys(dim))
    form, space, x = change(problem.form), problem.space, random_unknowns(problem)
    with PetscScope() as scope:
        splitting = system_of(problem, form).hierarchy(scope).splitting
        vector = scope.keep(splitting.diagonal.duplicate())
        vector.array[:] = x
        found = splitting.energy(vector)
    assert found == pytest.approx(COMM.allreduce(x @ space.restrict(form.apply(space.field(x)))))


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("case", [{"method": {"degree": 2}}, keys(2)], ids=["poisson", "elastic"])
def test_a_continuous_matrix_is_the_form(case, change, compile_kernels):
    compile_kernels()
    mesh = distorted(COMM, 2, 4, scatter=True)
    problem = method_on(mesh, **case)
    form = change(problem.form.only_on(np.zeros_like(mesh.boundary)))
    space = MappedSpace.continuous(mesh, problem.nodes, problem.essential)
    with PetscScope() as scope:
        matrix = scope.keep(stiffness_matrix(form, space))
        assert_is_the_form(times(matrix), form, space, np.sin(np.arange(space.size)), scope)
