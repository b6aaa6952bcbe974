"""Making sure that reactions and support forces balance the load. All collective.

What holds a body is a stiffness k times a small displacement, so the solver's error e in energy
may show in the force as √k e. On small cells, above all in plates, that can be the whole force.
What is out of balance is the residual, tested with 1.
"""

from math import sqrt

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.measure import weighted
from qopt_mpi.parallel import global_max, global_sum, together
from qopt_mpi.problems.base import Problem
from qopt_mpi.solvers import Outcome, Solver

_MOST_CORRECTIONS = 4
# The stiffness of a whole body that is held all round, in units of κ L^(d - 2k), by the order k.
_BODY = {1: 1.0, 2: 1000.0}


def balanced(
    problem: Problem,
    solver: Solver,
    outcome: Outcome,
    right_side: FloatArray,
    allowed: float,
) -> Outcome:
    """The outcome for a right side, corrected until no more than this force is out of balance."""
    last = np.inf
    for _ in range(_MOST_CORRECTIONS):
        defect = right_side - problem.apply(outcome.unknowns)
        gap = abs(global_sum(problem.mesh.comm, float(defect.sum())))
        # A gap that has stopped falling is rounding.
        if not allowed < gap < last / 2:
            break
        reduction = float(np.clip(0.3 * allowed / gap, 1e-6, 0.03))
        outcome, last = solver.correct(outcome, defect, reduction), gap
    return outcome


def typical_force(problem: Problem, right_side: FloatArray, norm: float) -> float:
    """The size of the loads or, where held values swell that, of what stores the energy."""
    mesh, order = problem.mesh, problem.form.order
    length = mesh.diagonal()
    stiffness = _BODY[order] * global_max(mesh.comm, problem.scale.max(initial=0.0))
    stored = norm * sqrt(stiffness * length ** (mesh.dim + mesh.axisymmetric - 2 * order))
    return float(min(global_sum(mesh.comm, float(np.abs(right_side).sum())), stored))


def holding_stiffness(problem: Problem) -> float:
    """About k: that of the held sides, springs and supports together."""
    mesh, form, around = problem.mesh, problem.form, problem.surroundings
    held = np.flatnonzero(problem.essential[mesh.owned]) // form.components
    cells, faces = np.divmod(held, mesh.dim + 1)
    steepness = form.basis.degree**2 * np.linalg.norm(mesh.gradients[cells, faces], axis=1)
    sides = problem.scale[cells] * mesh.areas[cells, faces] * steepness ** (2 * form.order - 1)
    with together(mesh.comm):
        springs = [t.strength(mesh, form.components) for t in around.terms if t is not around.bulk]
    total = weighted(mesh, cells, centre(mesh.dim), sides).sum() + sum(map(np.sum, springs))
    return float(global_sum(mesh.comm, float(total)))
