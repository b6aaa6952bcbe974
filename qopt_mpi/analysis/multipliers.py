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

# The tolerance of a solve whose multipliers will change, and the least gain of such a pass.
LOOSE, _GAIN = 5e-4, 0.1
_MOST_STEPS = 100
# A combination of supports that is this much stiffer than its springs is beyond the mesh.
_DEPENDENT = 1e-10


class Multipliers:
    """A solution and its multipliers, on their way to meeting the supports.

    Args:
        outcome, field: The solution with the springs, and with these `forces` if any.
    """

    def __init__(
        self, problem: Problem, outcome: Outcome, field: Field, forces: FloatArray | None = None
    ) -> None:
        supports = problem.surroundings.points
        assert supports is not None
        self.problem, self.supports, self.outcome = problem, supports, outcome
        self.inverse = np.where(
            supports.lacking, supports.springs / (1 + supports.springs * supports.compliance), 0
        )
        reached = supports.sample(problem.smoother.apply(field, boundary_values=True))
        self.forces = np.zeros(reached.shape) if forces is None else forces
        self.gap = supports.values - reached - supports.compliance * self.forces

    @property
    def misfit(self) -> float:
        """A bound of the energy error that the gaps stand for."""
        return sqrt(np.vdot(self.gap, self.inverse * self.gap))

    def approach(self, solver: Solver, right_side: FloatArray, error: float, wanted: float) -> None:
        """Bring the solver's `error` down to `wanted`, and mend the multipliers on the way.

        This is Uzawa's method. Each pass gains on both, so all of them cost about one solve.
        """
        last = np.inf
        while error > wanted:
            # Supports that are few cells apart gain too little, and are left to `meet`.
            if (misfit := self.misfit) < _GAIN * last:
                change, last, error = self.inverse * self.gap, misfit, error + misfit
                self.forces = self.forces + change
                self.gap = self.gap - self.supports.compliance * change
            else:
                last = 0.0
            reduction = min(max(0.5 * wanted / error, LOOSE if last else 0.0), 0.1)
            defect = right_side + point_load(self.problem, self.forces)
            step = solver.solve(defect - self.problem.apply(self.outcome.unknowns), reduction)
            self.outcome, self.gap = self.outcome.plus(step), self.gap - self._values(step)
            error *= reduction

    def meet(self, solver: Solver, wanted: float) -> tuple[Outcome, FloatArray]:
        """The solution that meets the supports to the energy error `wanted`, and the forces."""
        inverse, (direction, image) = self.inverse, np.zeros((2, *self.gap.shape))
        curvature = 1.0
        for _ in range(_MOST_STEPS):
            if (misfit := self.misfit) <= wanted:
                return self.outcome, self.forces
            descent = inverse * self.gap
            direction = descent - np.vdot(image, descent) / curvature * direction
            rtol = min(max(0.5 * wanted / misfit, solver.rtol), 0.01)
            step = solver.solve(point_load(self.problem, direction), rtol, True)
            image = self._values(step) + self.supports.compliance * direction
            curvature = np.vdot(direction, image)
            least = _DEPENDENT * np.vdot(direction, direction / np.where(inverse, inverse, 1))
            if curvature <= least:
                break
            length = np.vdot(direction, self.gap) / curvature
            self.outcome = self.outcome.plus(step, length)
            self.forces, self.gap = self.forces + length * direction, self.gap - length * image
        raise _crowded(self.supports, inverse * self.gap**2)

    def _values(self, step: Outcome) -> FloatArray:
        """B step."""
        field = self.problem.space.field(step.unknowns)
        return self.supports.sample(self.problem.lower_order_smoother.apply(field))


def point_load(problem: Problem, forces: FloatArray) -> FloatArray:
    """Bᵀ forces."""
    supports, smoother = problem.surroundings.points, problem.lower_order_smoother
    assert supports is not None
    load = Functional.zero(problem.mesh, smoother.basis, forces.shape[1])
    supports.add_forces(load, forces)
    return problem.space.restrict(smoother.transpose(load))


def _crowded(supports: PointSupports, misfit: FloatArray) -> InputError:
    point = int(misfit.sum(axis=1).argmax())
    return InputError(
        f"{supports.key(point)} at {format_point(supports.places[point])} cannot be met on this "
        "mesh: it is too near to other supports or to a held boundary; refine there, or remove it"
    )
