"""Solving for a right side that changes by less and less. All collective.

Where it can, each solve is rough and leaves its residual to the next, so that all together cost
about as much as one. Otherwise each must reach the final accuracy.
"""

from math import sqrt

from qopt_mpi.analysis.correction import Solved, Start, solve_accurately
from qopt_mpi.analysis.multipliers import Multipliers
from qopt_mpi.analysis.rounding import pinning, rounding
from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field
from qopt_mpi.parallel import global_sum
from qopt_mpi.preconditioners.base import Preconditioner
from qopt_mpi.solvers import Outcome, Solver
from qopt_mpi.solvers.remainder import Remainder

# No solve is less accurate than the first, and a rough one is no more accurate than the second.
_ROUGHEST, _FIRST = 0.03, 1e-3
# No error is asked for below these shares of U's energy, and of the right side's.
_FINEST, _FINEST_LOAD = 1e-12, 1e-14
# Rounding in the matrix may exceed the tolerance this much, as in `solve_accurately`.
_SLACK = 30


class Steps:
    """A solution that follows its right side.

    Attributes:
        wanted: The error in energy that the tolerance allows.
    """

    def __init__(
        self,
        preconditioner: Preconditioner,
        solver: Solver,
        right_side: FloatArray,
        rtol: float,
        start: Start | None,
    ) -> None:
        self.preconditioner, self.solver, self.right_side = preconditioner, solver, right_side
        self.rtol, self._floor = max(rtol, _FINEST), 0.0
        self._remainder: Remainder | None = None
        self.solved = self._roughly() or self._accurately(start)
        self.wanted = max(self.rtol * self.solved.norm, self._floor)

    @property
    def error(self) -> float:
        """About how much of the solution is still missing, in energy."""
        return 0.0 if self._remainder is None else self._remainder.error

    def advance(
        self, preconditioner: Preconditioner, right_side: FloatArray, size: float, share: float
    ) -> float:
        """Follow other data, and return the energy of the step.

        Args:
            size: A guess of that energy.
            share: How much of the step may be left for later.
        """
        solver, last, change = self.solver, self.preconditioner, right_side - self.right_side
        self.preconditioner, self.right_side = preconditioner, right_side
        offset = preconditioner.offset() - last.offset() if solver.has_constraint else None
        accuracy = max(self.wanted / (2 * (size + self.error) or 1), self.rtol)
        if self._remainder is not None:
            accuracy = max(accuracy, share)
        step = solver.solve(
            change, min(accuracy, _ROUGHEST), offset=offset, remainder=self._remainder
        )
        if self._remainder is not None and solver.is_direct:
            self.solved = self._accurately()
            return size
        problem, forces = preconditioner.problem, self.solved.forces
        outcome = self.solved.outcome.plus(step)
        if forces is not None:
            field = problem.solution(outcome.unknowns)
            outcome, forces = Multipliers(problem, outcome, field, forces).meet(solver, self.wanted)
        self.solved = Solved(outcome, _field(preconditioner, outcome), self.solved.norm, forces)
        return sqrt(abs(global_sum(problem.mesh.comm, float(change @ step.unknowns))))

    def _measured(self, outcome: Outcome) -> Solved:
        field = _field(self.preconditioner, outcome)
        return Solved(outcome, field, self.preconditioner.problem.form.energy_norm(field))

    def _accurately(self, start: Start | None = None) -> Solved:
        self._remainder = None
        return solve_accurately(self.preconditioner, self.solver, self.right_side, self.rtol, start)

    def _roughly(self) -> Solved | None:
        """The first solution; None if anything needs the care of `solve_accurately`."""
        problem, solver = self.preconditioner.problem, self.solver
        points = problem.surroundings.points
        if (points is not None and points.lacking.any()) or pinning(problem):
            return None
        solver.set_up()
        if solver.is_direct or solver.is_custom or solver.has_constraint:
            return None
        self._remainder = left = Remainder()
        outcome = solver.solve(self.right_side, _FIRST, remainder=left)
        found, self._floor = self._measured(outcome), _FINEST_LOAD * left.energy
        # Boundary values can make the right side far larger than the solution.
        while left.error > max(_ROUGHEST * found.norm, self._floor) and not solver.is_direct:
            outcome = outcome.plus(solver.solve(0 * self.right_side, _FIRST, remainder=left))
            found = self._measured(outcome)
        is_sound = rounding(problem, found.field) <= _SLACK * self.rtol * found.norm**2
        return found if is_sound and not solver.is_direct else None


def _field(preconditioner: Preconditioner, outcome: Outcome) -> Field:
    field = preconditioner.problem.solution(outcome.unknowns)
    if outcome.multipliers is None:
        return field
    return preconditioner.with_multipliers(field, outcome.multipliers)
