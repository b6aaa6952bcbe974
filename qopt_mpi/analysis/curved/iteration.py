"""Finding the corrected data, and with them U. All collective.

Each pass solves only for what the change of the data does. Anderson's method chooses the next
data, from the few numbers on the curved faces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from qopt_mpi.analysis.correction import Solved, Start
from qopt_mpi.analysis.curved.forces import Account, Forces, TrueLoads
from qopt_mpi.analysis.curved.interfaces import Interfaces, Lift
from qopt_mpi.analysis.curved.steps import Steps
from qopt_mpi.analysis.curved.values import HeldValues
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
# The data may be off by this multiple of the solver's tolerance, up to that share.
_SLACK = 10.0
# A solve that is not the last leaves at least this share of its step to the next.
_LEAST_SHARE = 1e-3
# No error is asked for below this share of U's values.
_ROUNDING = 1e-15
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
    rtol: float,
    start: Start | None = None,
) -> Corrected | None:
    """Solve for a load that includes `loads.applied`; None if the correction does not converge."""
    first, slivers = preconditioner.problem, loads.slivers
    steps, interfaces = (
        Steps(preconditioner, solver, right_side, rtol, start),
        Interfaces(first, slivers),
    )
    with together(first.mesh.comm):
        values = HeldValues(first, slivers, interfaces.exist)
    # The account is combined as the data are, so that it balances whatever the tolerance.
    parts = [np.zeros(each.shape) for each in (loads.forces, values, interfaces)] + [*loads.account]
    weights, noise = _weights(loads, [values, interfaces], steps.solved.field)
    data, norm = _packed(parts), steps.solved.norm
    anderson = Anderson(first.mesh.comm, np.pad(weights, (0, len(data) - len(weights))))
    wanted = max(steps.wanted, min(_SLACK * steps.wanted, _NOISE * norm), noise)

    def residual(lift: Lift | None) -> FloatArray:
        problem, own = steps.preconditioner.problem, steps.solved.field
        field = own if lift is None else lift.plus(problem, own)
        forces, account = loads.with_solution(problem, field)
        return _packed([forces, values(own, field), interfaces(field), *account]) - data

    misfit, gain = residual(None), 1.0
    errors = [anderson.norm(misfit)]
    for passes in range(1, _MOST_PASSES):
        before, data = data, anderson.step(data, data + misfit)
        if not np.isfinite(size := anderson.norm(data - before)) or _stalls(errors, _PATIENCE):
            break
        forces, held, lifted, *account = _unpacked(data, parts)
        lift = interfaces.lift(lifted) if interfaces.exist else None
        functional, whole = _tested(loads, forces, lift)
        whole.values[...] += tested.values
        if values.exist:
            preconditioner = type(preconditioner)(first.with_values(values.prescribed(held)))
        problem = preconditioner.problem

        # There is no use in solving more accurately than the next data will change.
        rate = errors[-1] / ((errors[-2] if passes > 1 else norm) or 1)
        share = max(rate, _LEAST_SHARE) if rate * errors[-1] > wanted else 0.0
        energy = steps.advance(preconditioner, problem.right_side(whole), gain * size, share)
        gain = float(np.clip(energy / (size or 1), *_GAINS))
        errors.append(anderson.norm(misfit := residual(lift)))
        is_noise = _stalls(errors, 3) and gain * errors[-1] <= _NOISE * norm
        if (gain * errors[-1] <= wanted or is_noise) and steps.error <= steps.wanted:
            solved = replace(steps.solved, norm=problem.form.energy_norm(steps.solved.field))
            given = Forces(slivers, forces), lift, functional, whole, steps.right_side
            return Corrected(solved, problem, *given, Account(*account), passes)
    return None


def _tested(
    loads: TrueLoads, forces: FloatArray, lift: Lift | None
) -> tuple[Functional, Functional]:
    """Their load on Eσ, and all of it as one on σ."""
    problem, (on_smooth, direct) = loads.problem, loads.split(forces)
    functional = Functional.zero(problem.mesh, problem.smoother.basis, problem.form.components)
    loads.slivers.add_forces(functional, on_smooth)
    if lift is not None:
        lift.add_to(functional)
    problem.null_space.remove_load(functional)
    tested = problem.smoother.transpose(functional)
    if direct is not None:
        loads.slivers.add_forces(tested, direct)
        problem.null_space.remove_load(tested)
    return functional, tested


def _stalls(errors: Sequence[float], passes: int) -> bool:
    return len(errors) > passes and min(errors[-passes:]) > min(errors[:-passes]) / 2


def _packed(parts: Sequence[FloatArray]) -> FloatArray:
    return np.concatenate([part.ravel() for part in parts])


def _unpacked(data: FloatArray, like: Sequence[FloatArray]) -> list[FloatArray]:
    runs = np.split(data, np.cumsum([part.size for part in like])[:-1])
    return [run.reshape(part.shape) for run, part in zip(runs, like, strict=True)]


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
