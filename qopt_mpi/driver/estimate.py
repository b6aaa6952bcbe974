"""The error estimate of a solution, and what the report says of it. All collective."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from qopt_mpi.analysis.bound import error_bound
from qopt_mpi.analysis.estimator import squared_indicators, support_loads
from qopt_mpi.analysis.weights import source_weights
from qopt_mpi.arrays import FloatArray
from qopt_mpi.case import AdaptSpec
from qopt_mpi.driver.solution import Solution
from qopt_mpi.errors import InputError
from qopt_mpi.loads.functionals import PieceLoad
from qopt_mpi.parallel import global_max, global_sum, together

# A relative error above this gets a note.
_COARSE = 0.2
# Beside the right side's own size, an error below this share is rounding.
_ROUNDING = 1e-9
# So it is beside the energy that each cell would store of its own load.
_LOAD_ROUNDING = 1e-12

# A support with less than this share of a force only removes a rigid motion.
_IDLE = 1e-5
_FAILED = "the error could not be estimated"
_UNPROVEN = "there is no guaranteed bound"

_known: "WeakKeyDictionary[Solution, Estimate]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Estimate:
    """How far a solution is from the exact one.

    Attributes:
        squares: η_K² for each owned cell, with the weights.
        energy: The root of their sum over all ranks.
        relative: That over the solution's norm, with the same weights.
        weights: The factor in each of `squares`, if a load has infinite energy.
        bound: A guaranteed upper bound on the error, if the report has one.
    """

    squares: FloatArray
    energy: float
    relative: float
    weights: FloatArray | None
    bound: float | None = None

    def report(self) -> dict[str, Any]:
        """The entry `error_estimate`."""
        found = {"energy": self.energy, "relative": self.relative}
        if self.bound is not None:
            found["bound"] = self.bound
        return found if self.weights is None else found | {"weighted": True}

    def notes(self, adapt: AdaptSpec | None) -> list[str]:
        """A warning, if the error is large."""
        if self.relative <= _COARSE:
            return []
        size = f"the error is estimated at {100 * self.relative:.0f} % of the solution, in energy"
        if adapt is not None and adapt.goal != "energy":
            return [f"{size}, so results other than the {adapt.goal} of the goal may be far off"]
        return [
            f"{size}, so the results may be far off; refine the mesh, raise method.degree, or use "
            "[adapt]"
        ]


def estimate(solution: Solution) -> Estimate:
    """The estimate of a solution. It is computed once."""
    if solution not in _known:
        with solution.discretisation.watch.phase("estimate", "estimating the error"):
            _known[solution] = _estimate(solution)
    return _known[solution]


def reported(solution: Solution) -> Estimate | None:
    """The estimate if the case wants it. Data that only it cannot evaluate do not end the run."""
    if not solution.case.output.estimate or any(_FAILED in note for note in solution.load.notes):
        return None
    try:
        found = estimate(solution)
    except InputError as error:
        solution.load.notes.append(f"{_FAILED}: {error}")
        return None
    is_refused = any(_UNPROVEN in note for note in solution.load.notes)
    if solution.case.output.bound and found.bound is None and not is_refused:
        try:
            found = _known[solution] = replace(found, bound=_bound(solution, found))
        except InputError as error:
            solution.load.notes.append(f"{_UNPROVEN}: {error}")
    return found


def _bound(solution: Solution, found: Estimate) -> float:
    """Raises an InputError that names what is outside the proof."""
    problem, mesh, loads = solution.problem, solution.mesh, solution.load.loads
    singular = [
        spec.key for spec, load in loads if isinstance(load, PieceLoad) and load.is_singular
    ]
    if singular and found.weights is not None:
        raise InputError(
            f"{singular[0]} has infinite energy, and so has the error; with a `radius` a point or "
            "a line has not"
        )
    outside = {
        "bodies of revolution": mesh.axisymmetric,
        "curved faces": global_max(mesh.comm, int(mesh.curved.any())),
        "[[support]] entries": bool(solution.case.supports),
    }
    if parts := [name for name, applies in outside.items() if applies]:
        raise InputError(f"its proof does not cover {' or '.join(parts)}")
    finite = [load for _, load in loads if not (isinstance(load, PieceLoad) and load.is_singular)]
    with solution.discretisation.watch.phase("estimate", "bounding the error"):
        return error_bound(problem, solution.field, finite, found.energy)


def _estimate(solution: Solution) -> Estimate:
    problem, field, comm = solution.problem, solution.field, solution.mesh.comm
    loads, norm = [load for _, load in solution.load.loads], solution.norm
    squares = squared_indicators(problem, field, loads, multipliers=solution.multipliers)
    weights = source_weights(problem.form, [*loads, *_singular_supports(solution)])
    if weights is not None:
        squares *= weights
        with together(comm):
            total = sum(float(weights @ term.energy(field)) for term in problem.form.terms)
        norm = sqrt(max(global_sum(comm, total), 0.0))
    energy = sqrt(global_sum(comm, float(squares.sum())))
    # A constant or a rigid motion has no energy, and the ratio of two rounding errors says nothing.
    work = global_sum(comm, float(solution.load.right_side @ solution.outcome.unknowns))
    # Nor does a heated body that is held all round move.
    heat = solution.load.heat
    noise = _ROUNDING * sqrt(abs(work) + (heat.energy() if heat else 0.0))
    noise += _load_rounding(solution)
    if solution.norm > noise:
        return Estimate(squares, energy, energy / norm, weights)
    return Estimate(squares, energy, float(energy > noise), weights)


def _load_rounding(solution: Solution) -> float:
    """The energy norm that rounding leaves of loads which go straight into held faces."""
    mesh, problem, values = solution.mesh, solution.problem, solution.load.functional.values
    stiffness = problem.scale * mesh.volumes ** (1 - 2 * problem.form.order / mesh.dim)
    energies = np.einsum("nci,nci->n", values, values) / stiffness[mesh.owned]
    return _LOAD_ROUNDING * sqrt(global_sum(mesh.comm, float(energies.sum())))


def _singular_supports(solution: Solution) -> list[PieceLoad]:
    """The pieces of supports that bear load, where that load has infinite energy."""
    problem, mesh = solution.problem, solution.mesh
    if problem.form.order == 2 or not solution.case.supports:
        return []
    found, c = [], problem.form.components
    loads = support_loads(problem, solution.field, multipliers=solution.multipliers)
    for load in (load for load in loads if load.is_singular):
        with together(mesh.comm):
            forces = load.by_source(mesh, problem.form.basis, len(load.pieces), c)
        # The force that would store the whole energy in one cell.
        lengths = mesh.face_diameters[load.pieces.cells, 0] ** (mesh.dim - 2)
        most = solution.norm * np.sqrt(problem.scale[load.pieces.cells] * lengths)
        bears = np.abs(forces[load.pieces.source]).max(axis=1) > _IDLE * most
        found.append(replace(load, pieces=load.pieces[np.flatnonzero(bears)]))
    return found
