"""The multipliers of point supports, by the augmented Lagrangian method. Collective.

The matrix A has a spring k for each support. With B the values of EU at the points, g the
settlements and C the compliance of what the springs lack, the further forces m solve

    (B A⁻¹ Bᵀ + C) m = g - B u.

The springs are stiff, so B A⁻¹ Bᵀ is near 1/k, and conjugate gradients need few steps.
"""

from math import sqrt

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.supports import PointSupports
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.problems.base import Problem
from qopt_mpi.solvers import Outcome, Solver

_MOST_STEPS = 100
# A combination of supports that is this much stiffer than its springs is beyond the mesh.
_DEPENDENT = 1e-10


def hold_points(
    problem: Problem,
    solver: Solver,
    outcome: Outcome,
    field: Field,
    wanted: float,
    forces: FloatArray | None = None,
) -> tuple[Outcome, FloatArray]:
    """The solution that meets the supports to the energy error `wanted`, and the multipliers.

    Args:
        outcome, field: The solution with the springs alone, and these multipliers if any.
    """
    supports, smoother = problem.surroundings.points, problem.lower_order_smoother
    assert supports is not None
    inverse = np.where(
        supports.lacking, supports.springs / (1 + supports.springs * supports.compliance), 0
    )
    gap = supports.values - supports.sample(problem.smoother.apply(field, boundary_values=True))
    forces = np.zeros(gap.shape) if forces is None else forces
    gap, (direction, image) = gap - supports.compliance * forces, np.zeros((2, *gap.shape))
    curvature = 1.0
    for _ in range(_MOST_STEPS):
        size = sqrt(np.vdot(gap, inverse * gap))
        if size <= wanted:
            return outcome, forces
        direction = inverse * gap - np.vdot(image, inverse * gap) / curvature * direction
        load = Functional.zero(problem.mesh, smoother.basis, gap.shape[1])
        supports.add_forces(load, direction)
        right_side = problem.space.restrict(smoother.transpose(load))
        step = solver.solve(right_side, min(max(0.5 * wanted / size, solver.rtol), 0.01), True)
        image = supports.sample(smoother.apply(problem.space.field(step.unknowns)))
        image += supports.compliance * direction
        curvature = np.vdot(direction, image)
        if curvature <= _DEPENDENT * np.vdot(direction, direction / np.where(inverse, inverse, 1)):
            break
        length = np.vdot(direction, gap) / curvature
        outcome, forces, gap = (
            outcome.plus(step, length),
            forces + length * direction,
            gap - length * image,
        )
    raise _crowded(supports, inverse * gap**2)


def _crowded(supports: PointSupports, misfit: FloatArray) -> InputError:
    point = int(misfit.sum(axis=1).argmax())
    return InputError(
        f"{supports.key(point)} at {format_point(supports.places[point])} cannot be met on this "
        "mesh: it is too near to other supports or to a held boundary; refine there, or remove it"
    )
