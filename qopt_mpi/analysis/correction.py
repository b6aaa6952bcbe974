"""Making sure that a solution is as accurate as the tolerance says. All collective.

The solver's own test can be met too early. It measures against the right side, which boundary
values can make far larger than the solution: 300 K on the boundary would hide an error in a
variation of 1 K. And it trusts the matrix, whose rounding acts like a spring on every stiff
region that moves as a whole. Residuals by quadrature take differences first, and so round less.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from qopt_mpi.analysis.balance import balanced, holding_stiffness, typical_force
from qopt_mpi.analysis.multipliers import LOOSE, Multipliers, point_load
from qopt_mpi.analysis.rounding import check_tiny_cells, pinning, rounding
from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import SolverError
from qopt_mpi.fem.fields import Field
from qopt_mpi.parallel import global_sum
from qopt_mpi.preconditioners.base import Preconditioner
from qopt_mpi.solvers import Outcome, Solver

_EPSILON = float(np.finfo(float).eps)
# No error is asked for below this share of the right side.
_FINEST = 1e-14
# The estimate of the rounding is a worst case, so it may exceed the tolerance this much.
_SLACK = 30
_MOST_CORRECTIONS = 12
# Forces may be out of balance by this multiple of the solver's own tolerance, or of a given one.
_IMBALANCE, _IMBALANCE_GIVEN = 1e4, 30
# A solution that cannot be made better than this is refused.
_WORST = 1e-4
# Corrections fail visibly up to about 1000; past that a region is held so fast that they don't.
_PINNED = 30
_SPOILT = "rounding spoils the solution: use less contrast, a smaller penalty or a coarser mesh"


@dataclass(frozen=True)
class Solved:
    """The solver's outcome, U with ghosts, ‖U‖_η, and the multipliers of point supports."""

    outcome: Outcome
    field: Field
    norm: float
    forces: FloatArray | None = None


@dataclass(frozen=True)
class Start:
    """Owned unknowns that are off by about this share of the solution, in energy."""

    unknowns: FloatArray
    distance: float


def solve_accurately(
    preconditioner: Preconditioner,
    solver: Solver,
    right_side: FloatArray,
    rtol: float | None = None,
    start: Start | None = None,
    has_forces: bool = True,
) -> Solved:
    """Solve, correct where the solver's test was not enough, and meet the point supports.

    Args:
        rtol: In place of the solver's own.
        start: Where iterations begin, if the solver can be given that.
        has_forces: Whether the reactions and the supports' forces matter.
    """
    problem = preconditioner.problem
    check_tiny_cells(problem)
    if pinning(problem) > _PINNED:
        raise SolverError(_SPOILT)
    solver.set_up()
    is_loose = not (solver.is_direct or solver.is_custom or solver.has_constraint)
    if (supports := problem.surroundings.points) is None or not supports.lacking.any():
        found = _corrected(preconditioner, solver, right_side, rtol, start if is_loose else None)
    else:
        found = _supported(preconditioner, solver, right_side, rtol, is_loose)
    if not (has_forces and is_loose):
        return found
    share = _IMBALANCE_GIVEN * rtol if rtol else _IMBALANCE * solver.rtol
    allowed = share * typical_force(problem, right_side, found.norm)
    if sqrt(holding_stiffness(problem)) * (rtol or solver.rtol) * found.norm <= allowed:
        return found
    if found.forces is not None:
        right_side = right_side + point_load(problem, found.forces)
    outcome = balanced(problem, solver, found.outcome, right_side, allowed)
    if outcome is found.outcome:
        return found
    return replace(_measured(preconditioner, outcome), forces=found.forces)


def _supported(
    preconditioner: Preconditioner,
    solver: Solver,
    right_side: FloatArray,
    rtol: float | None,
    is_loose: bool,
) -> Solved:
    problem, supports = preconditioner.problem, preconditioner.problem.surroundings.points
    assert supports is not None
    found = _corrected(preconditioner, solver, right_side, LOOSE if is_loose else rtol)
    settled = sqrt(np.sum(supports.springs * supports.values**2))
    wanted = max(max(rtol or solver.rtol, 1e-12) * found.norm, _FINEST * settled)
    multipliers = Multipliers(problem, found.outcome, found.field)
    if is_loose:
        multipliers.approach(solver, right_side, LOOSE * found.norm, wanted)
    outcome, forces = multipliers.meet(solver, wanted)
    return replace(_measured(preconditioner, outcome), forces=forces)


def _corrected(
    preconditioner: Preconditioner,
    solver: Solver,
    right_side: FloatArray,
    given: float | None,
    start: Start | None = None,
) -> Solved:
    problem, rtol = preconditioner.problem, given or solver.rtol

    def dot(left: FloatArray, right: FloatArray) -> float:
        return abs(global_sum(problem.mesh.comm, float(left @ right)))

    def residual(outcome: Outcome) -> FloatArray:
        return right_side - problem.apply(outcome.unknowns)

    left = 0.0
    if start is None:
        found = _measured(preconditioner, solver.solve(right_side, given))
    else:
        outcome, reduction = Outcome(start.unknowns, "", 0), min(rtol / start.distance, 0.01)
        found = _measured(
            preconditioner, solver.correct(outcome, defect := residual(outcome), reduction)
        )
        left = reduction * sqrt(dot(defect, found.outcome.unknowns - start.unknowns))
    outcome, work = found.outcome, dot(right_side, found.outcome.unknowns)
    if not work:
        return found
    if (
        solver.is_custom
        and dot(residual(outcome), outcome.unknowns) > max(solver.trust, 10 * rtol) * work
    ):
        raise SolverError(f"{outcome.name}, as PETSc's options set it up, did not solve the system")
    noise = rounding(problem, found.field)
    if outcome.multipliers is not None:
        # That solver has measured against the solution, and takes no other right side.
        if noise > 0.1 * max(found.norm**2, _FINEST * work / _WORST):
            raise SolverError(_SPOILT)
        allowed = max(_WORST, 1e3 * rtol) * work
        if noise > 0.01 * allowed and dot(residual(outcome), outcome.unknowns) > allowed:
            raise SolverError(_SPOILT)
        return found

    reduction = max(found.norm / sqrt(work), _FINEST / rtol)
    if reduction < 0.1 and not solver.is_direct and start is None:
        found = _measured(preconditioner, solver.correct(outcome, residual(outcome), reduction))

    outcome, norm = found.outcome, found.norm
    # A solution, and each correction, is off by this share. Storing U leaves the second term.
    share = min(noise / norm**2, 1.0) if norm else 1.0
    wanted = max(max(rtol, 1e-12) * norm, 3 * sqrt(_EPSILON * noise))
    error = max(share * norm, left)
    for _ in range(_MOST_CORRECTIONS):
        if error <= _SLACK * wanted:
            break
        reduction = min(max(wanted / error, share), 0.01)
        defect, before = residual(outcome), outcome.unknowns
        outcome = solver.correct(outcome, defect, reduction)
        error = sqrt(dot(defect, outcome.unknowns - before)) * max(reduction, share)
    if error > max(_SLACK * wanted, _WORST * norm):
        raise SolverError(_SPOILT)
    return found if outcome is found.outcome else _measured(preconditioner, outcome)


def _measured(preconditioner: Preconditioner, outcome: Outcome) -> Solved:
    problem = preconditioner.problem
    field = problem.solution(outcome.unknowns)
    if outcome.multipliers is not None:
        field = preconditioner.with_multipliers(field, outcome.multipliers)
    return Solved(outcome, field, problem.form.energy_norm(field))
