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
from qopt_mpi.analysis.curved.interfaces import Interfaces, Lift
from qopt_mpi.analysis.curved.values import HeldValues
from qopt_mpi.analysis.multipliers import Multipliers
from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.preconditioners.base import Preconditioner
from qopt_mpi.problems.base import Problem
from qopt_mpi.solvers import Solver
from qopt_mpi.solvers.anderson import Anderson

# So many passes at most, and so many that fail to halve the error.
_MOST_PASSES, _PATIENCE = 100, 20
# An error below this share of U that has stopped falling is rounding, as with a huge λ.
_NOISE = 1e-6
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
        forces, lift: The loads beside the given one; `functional` has them on the smoother's basis.
        tested, right_side: Those of all loads.
    """

    solved: Solved
    problem: Problem
    forces: Forces
    lift: Lift | None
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
    interfaces, lift = Interfaces(first, slivers), None
    with together(mesh.comm):
        values = HeldValues(first, slivers, interfaces.exist)
    # The account is combined as the data are, so that it balances whatever the tolerance.
    parts = [np.zeros(loads.forces.shape), np.zeros(values.shape), np.zeros(interfaces.shape)]
    parts += [*loads.account]
    data, (weights, noise) = _packed(parts), _weights(loads, [values, interfaces], solved.field)
    anderson = Anderson(mesh.comm, np.pad(weights, (0, len(data) - len(weights))))
    wanted, gain = max(_SLACK * max(rtol, _FINEST) * solved.norm, noise), 1.0
    functional, whole = Functional.zero(mesh, first.smoother.basis, c), tested
    errors: list[float] = []
    for passes in range(_MOST_PASSES):
        field = solved.field if lift is None else lift.plus(current.problem, solved.field)
        forces, account = loads.with_solution(current.problem, field)
        image = _packed([forces, values(solved.field, field), interfaces(field), *account])
        errors.append(gain * anderson.norm(image - data))
        is_noise = _stalls(errors, 3) and errors[-1] <= _NOISE * solved.norm
        if passes and (errors[-1] <= wanted or is_noise):
            solved = replace(solved, norm=current.problem.form.energy_norm(solved.field))
            load = (
                Forces(slivers, parts[0]),
                lift,
                functional,
                whole,
                right_side,
                Account(*parts[3:]),
            )
            return Corrected(solved, current.problem, *load, passes)
        before, data = data, anderson.step(data, image)
        if not np.isfinite(size := anderson.norm(data - before)) or _stalls(errors, _PATIENCE):
            break

        parts, functional = _unpacked(data, parts), Functional.zero(mesh, functional.basis, c)
        on_smooth, direct = loads.split(parts[0])
        slivers.add_forces(functional, on_smooth)
        if interfaces.exist:
            (lift := interfaces.lift(parts[2])).add_to(functional)
        first.null_space.remove_load(functional)
        whole, last = first.smoother.transpose(functional), current
        if direct is not None:
            slivers.add_forces(whole, direct)
            first.null_space.remove_load(whole)
        whole.values[...] += tested.values
        if values.exist:
            current = type(preconditioner)(first.with_values(values.prescribed(parts[1])))
        change = -right_side + (right_side := current.problem.right_side(whole))
        offset = current.offset() - last.offset() if solver.has_constraint else None
        accuracy = min(max(wanted / (_SLACK * gain * (size or 1)), rtol), _ROUGHEST)
        step = solver.solve(change, accuracy, offset=offset)
        energy = sqrt(abs(global_sum(mesh.comm, float(change @ step.unknowns))))
        gain = float(np.clip(energy / (size or 1), *_GAINS))
        solved = _advanced(
            current, solver, replace(solved, outcome=solved.outcome.plus(step)), wanted
        )
    return None


def _stalls(errors: Sequence[float], passes: int) -> bool:
    return len(errors) > passes and min(errors[-passes:]) > min(errors[:-passes]) / 2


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


def _weights(
    loads: TrueLoads, on_sides: Sequence[HeldValues | Interfaces], field: Field
) -> tuple[FloatArray, float]:
    """Those of a norm of forces and values that is like their energy, and its rounding error."""
    problem, slivers = loads.problem, loads.slivers
    cells, c, degree = slivers.cells, problem.form.components, field.basis.degree
    steepness = np.linalg.norm(problem.mesh.gradients[cells, slivers.faces], axis=1)
    stiffness = problem.scale[cells] * steepness * degree + loads.resistance()
    areas = slivers.weights(False)
    springs = stiffness * areas.sum(axis=1)
    local = np.append(springs, np.zeros(len(slivers.local_cells) - len(cells)))
    on_values = [local[each.rows].repeat(each.shape[1] * c) / each.shape[1] for each in on_sides]
    on_forces = (1 / (stiffness[:, None] * areas)).repeat(c)
    sizes = np.abs(field.coefficients[cells]).max(axis=(1, 2))
    noise = _ROUNDING * 2**degree * sqrt(global_sum(problem.mesh.comm, float(springs @ sizes**2)))
    return np.concatenate([on_forces, *on_values]), noise
