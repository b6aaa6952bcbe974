"""Continuous elements of degree 2 or more in 3D, without their matrix. All collective."""

import numpy as np

from qopt_mpi.arrays import FloatArray, zeros
from qopt_mpi.fast.elasticity_lagrange import ElasticCells
from qopt_mpi.fem.continuous import Continuous
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.prolongation import prolongation
from qopt_mpi.linalg.ghosted import Ghosted
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level
from qopt_mpi.preconditioners.continuous import ContinuousOperator
from qopt_mpi.preconditioners.elasticity.coarse import CoarseSpace
from qopt_mpi.reference.bases import inverted, low_energy
from qopt_mpi.solvers.cycle import (
    Chebyshev,
    Correction,
    Cycle,
    Interpolation,
    Shell,
    Views,
    largest_eigenvalue,
)
from qopt_mpi.solvers.eisenstat import CoarseSolver


def matrix_free(
    coarse: CoarseSpace, form: Form, space: Continuous, scope: PetscScope
) -> Hierarchy | None:
    """One level, with a cycle as its preconditioner; None if there is no kernel for it.

    The cycle is Chebyshev's iteration around P_1, in a basis in which that suits any degree.
    """
    if space.basis.degree == 1 or not space.is_uniform:
        return None
    if (cells := ElasticCells.compile(form, coarse.problem.space.global_size)) is None:
        return None
    ghosted, shapes = Ghosted(space, space.numbers[form.mesh.owned]), low_energy(space.basis)
    nodal = ContinuousOperator(form, space, ghosted, cells, np.eye(len(shapes)), scope)
    operator = ContinuousOperator(form, space, ghosted, cells.frozen(), shapes, scope)
    diagonal, (weights, given, found) = operator.diagonal(), zeros((3, ghosted.room))
    weights[: space.size] = 1 / diagonal[: space.size]

    def jacobi(residual: FloatArray) -> FloatArray:
        return np.multiply(residual, weights, out=residual)

    relaxation = Chebyshev(operator, jacobi, 2, largest_eigenvalue(operator, jacobi, diagonal))
    correction = None
    if coarse.space.global_size:
        level = coarse.level(form, space, inverted(space.basis, shapes) @ space.basis.nodes)
        solver, views = CoarseSolver(level, scope, "mg_coarse_"), Views(level.matrix, scope)
        transfer = Interpolation(solver.prolongation, operator, scope)
        correction = Correction(
            transfer, lambda b, x: views.call(solver.ksp.solve, b, x), coarse.space.size
        )
    cycle, change = Cycle([relaxation], correction), None
    if space.basis.degree > 2:
        change = Views(scope.keep(prolongation(space, space, shapes)), scope)

    def multiply(x: FloatArray, y: FloatArray) -> None:
        given[: space.size] = x
        nodal.multiply(given, found)
        y[:] = found[: space.size]

    def precondition(b: FloatArray, x: FloatArray) -> None:
        if change is None:
            given[: space.size] = b
            cycle(given, found)
            x[:] = found[: space.size]
        else:
            change.call(change.matrix.multTranspose, b, given)
            cycle(given, found)
            change.call(change.matrix.mult, found, x)

    matrix = scope.keep(Shell(multiply).matrix(space.size, space.comm))
    return Hierarchy(matrix, [Level(matrix, {"ksp_type": "preonly"}, None, Shell(precondition))])
