"""R(v) = <f, v> - Σ_K a_K(U, v), for conforming v. Collective."""

from collections.abc import Iterable

import numpy as np

from qopt_mpi.arrays import chunks
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.quadrature import cell_batches
from qopt_mpi.fem.terms import VARYING
from qopt_mpi.loads.functionals import Load
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.reference import Basis, lagrange


def residual(
    problem: Problem, field: Field, loads: Iterable[Load], basis: Basis, homogeneous: bool
) -> Functional:
    """R on the functions of `basis` in each owned cell. `homogeneous` drops ambient values."""
    found = Functional.zero(problem.mesh, basis, problem.form.components)
    _add_stress(problem, field, found)
    np.negative(found.values, out=found.values)
    for load in loads:
        load.add_to(found)
    return found


def _add_stress(problem: Problem, field: Field, functional: Functional) -> None:
    mesh, law, order = problem.mesh, problem.form.law, problem.form.order
    volumetric = None
    if isinstance(problem, Elasticity) and isinstance(law, Hooke):
        law, volumetric = (
            Hooke(law.mu, Coefficient(np.zeros(mesh.n_local))),
            problem._volumetric(field),
        )

    def stress(cells, points):  # type: ignore[no-untyped-def]
        values = law(cells, points, field.evaluate(cells, points, order))
        if volumetric is not None:
            values += np.eye(mesh.dim)[..., None, None] * volumetric.evaluate(cells, points)
        return values

    data = lagrange(mesh.dim, field.basis.degree - order)
    with together(mesh.comm):
        if law.varies or mesh.axisymmetric:
            degree = data.degree + functional.basis.degree - order + VARYING * law.varies
            for batch in cell_batches(mesh, functional.basis, degree):
                values = stress(batch.cells, batch.points)
                functional.add(batch.cells, batch.points, values * batch.weights)
        else:
            for part in chunks(mesh.n_owned, functional.values[:1].size):
                functional.add_polynomial(part, data, stress(part, data.nodes))
