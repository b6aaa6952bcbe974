"""Finding the corrected data, and with them U. All collective.

Each pass solves only for what the change of the data does, and only as accurately as that
matters. Anderson's method chooses the next data, from the few numbers on the curved faces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from qopt_mpi.analysis.correction import Solved
from qopt_mpi.analysis.curved.forces import Account, Forces, TrueLoads
from qopt_mpi.analysis.curved.values import HeldValues
from qopt_mpi.analysis.multipliers import Multipliers
from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.preconditioners.base import Preconditioner
from qopt_mpi.problems.base import Problem
from qopt_mpi.solvers import Solver
from qopt_mpi.solvers.anderson import Anderson

_MOST_PASSES = 80
# The data may be off by this multiple of the solver's tolerance.
_SLACK = 10.0
# No solve is less accurate than this.
_ROUGHEST = 0.03
# No error is asked for below these shares of U's energy, and of its values.
_FINEST, _ROUNDING = 1e-12, 1e-15
# The range of the energy that a change of the data brings, over its norm.
_GAINS = (0.3, 100.0)


@dataclass(frozen=True)
class Corrected:
    """A solution with its data.

    Attributes:
        problem: With the corrected values.
        forces: The load beside the given one; `functional` has it on the smoother's basis.
        tested, right_side: Those of both loads.
    """

    solved: Solved
    problem: Problem
    forces: Forces
    functional: Functional
    tested: Functional
    right_side: FloatArray
    account: Account
    passes: int


def correct(
    preconditioner: Preconditioner,
    solver: Solver,
    loads: TrueLoads,
    tested: Functional,
    right_side: FloatArray,
    solved: Solved,
    rtol: float,
) -> Corrected | None:
    """Correct the solution for a load that includes `loads.applied`; None if that fails."""
    first, slivers = preconditioner.problem, loads.slivers
    mesh, c, current = first.mesh, first.form.components, preconditioner
    with together(mesh.comm):
        values = HeldValues(first, slivers)
    # The account is combined as the data are, so that it balances whatever the tolerance.
    parts = [np.zeros(loads.forces.shape), np.zeros(values.shape), *loads.account]
    data, (weights, noise) = _packed(parts), _weights(loads, values, solved.field)
    anderson = Anderson(mesh.comm, np.pad(weights, (0, len(data) - len(weights))))
    wanted, gain = max(_SLACK * max(rtol, _FINEST) * solved.norm, noise), 1.0
    functional, whole = Functional.zero(mesh, first.smoother.basis, c), tested
    for passes in range(_MOST_PASSES):
        forces, account = loads.with_solution(solved.field)
        image = _packed([forces, values(solved.field), *account])
        if gain * anderson.norm(image - data) <= wanted:
            solved = replace(solved, norm=current.problem.form.energy_norm(solved.field))
            load = Forces(slivers, parts[0]), functional, whole, right_side, Account(*parts[2:])
            return Corrected(solved, current.problem, *load, passes)
        before, data = data, anderson.step(data, image)
        if not 0 < (size := anderson.norm(data - before)) < np.inf:
            break

        parts, functional = _unpacked(data, parts), Functional.zero(mesh, functional.basis, c)
        slivers.add_forces(functional, parts[0])
        first.null_space.remove_load(functional)
        whole, last = first.smoother.transpose(functional), current
        whole.values[...] += tested.values
        if values.exist:
            current = type(preconditioner)(first.with_values(values.prescribed(parts[1])))
        change = -right_side + (right_side := current.problem.right_side(whole))
        offset = current.offset() - last.offset() if solver.has_constraint else None
        accuracy = min(max(wanted / (_SLACK * gain * size), rtol), _ROUGHEST)
        step = solver.solve(change, accuracy, offset=offset)
        energy = sqrt(abs(global_sum(mesh.comm, float(change @ step.unknowns))))
        gain = float(np.clip(energy / size, *_GAINS))
        solved = _advanced(
            current, solver, replace(solved, outcome=solved.outcome.plus(step)), wanted
        )
    return None


def _packed(parts: Sequence[FloatArray]) -> FloatArray:
    return np.concatenate([part.ravel() for part in parts])


def _unpacked(data: FloatArray, like: Sequence[FloatArray]) -> list[FloatArray]:
    runs = np.split(data, np.cumsum([part.size for part in like])[:-1])
    return [run.reshape(part.shape) for run, part in zip(runs, like, strict=True)]


def _advanced(
    preconditioner: Preconditioner, solver: Solver, solved: Solved, wanted: float
) -> Solved:
    """With the field of its outcome, which is made to meet the point supports again."""
    problem, outcome, forces = preconditioner.problem, solved.outcome, solved.forces
    if forces is not None:
        field = problem.solution(outcome.unknowns)
        outcome, forces = Multipliers(problem, outcome, field, forces).meet(solver, wanted / _SLACK)
    field = problem.solution(outcome.unknowns)
    if outcome.multipliers is not None:
        field = preconditioner.with_multipliers(field, outcome.multipliers)
    return Solved(outcome, field, solved.norm, forces)


def _weights(loads: TrueLoads, values: HeldValues, field: Field) -> tuple[FloatArray, float]:
    """Those of a norm of forces and values that is like their energy, and its rounding error."""
    problem, slivers = loads.problem, loads.slivers
    cells, c, degree = slivers.cells, problem.form.components, field.basis.degree
    steepness = np.linalg.norm(problem.mesh.gradients[cells, slivers.faces], axis=1)
    stiffness = problem.scale[cells] * steepness * degree + loads.resistance()
    areas = slivers.weights(False)
    springs = stiffness * areas.sum(axis=1)
    on_values = np.append(springs, np.zeros(len(slivers.local_cells) - len(cells)))[values.rows]
    on_values = on_values.repeat(slivers.patch.size * c) / slivers.patch.size
    on_forces = (1 / (stiffness[:, None] * areas)).repeat(c)
    sizes = np.abs(field.coefficients[cells]).max(axis=(1, 2))
    noise = _ROUNDING * 2**degree * sqrt(global_sum(problem.mesh.comm, float(springs @ sizes**2)))
    return np.concatenate([on_forces, on_values]), noise
