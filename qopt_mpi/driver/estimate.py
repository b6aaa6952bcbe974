"""The error estimate of a solution, and what the report says of it. All collective."""

from dataclasses import dataclass
from math import sqrt
from typing import Any
from weakref import WeakKeyDictionary

from qopt_mpi.analysis.estimator import squared_indicators
from qopt_mpi.analysis.weights import source_weights
from qopt_mpi.arrays import FloatArray
from qopt_mpi.driver.solution import Solution
from qopt_mpi.loads.functionals import Load
from qopt_mpi.parallel import global_sum, together

# A relative error above this gets a note.
_COARSE = 0.2
# Beside the right side's own size, an error below this share is rounding.
_ROUNDING = 1e-9

_known: "WeakKeyDictionary[Solution, Estimate]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Estimate:
    """How far a solution is from the exact one.

    Attributes:
        squares: η_K² for each owned cell, with the weights.
        energy: The root of their sum over all ranks.
        relative: That over the solution's norm, with the same weights.
        weights: The factor in each of `squares`, if a load has infinite energy.
    """

    squares: FloatArray
    energy: float
    relative: float
    weights: FloatArray | None

    def report(self) -> dict[str, Any]:
        """The entry `error_estimate`."""
        found = {"energy": self.energy, "relative": self.relative}
        return found if self.weights is None else found | {"weighted": True}

    def notes(self) -> list[str]:
        """A warning, if the error is large."""
        if self.relative <= _COARSE:
            return []
        return [
            f"the error is estimated at {100 * self.relative:.0f} % of the solution, in energy, so "
            "the results may be far off; refine the mesh, raise method.degree, or use [adapt]"
        ]


def estimate(solution: Solution) -> Estimate:
    """The estimate of a solution. It is computed once."""
    if solution not in _known:
        with solution.discretisation.watch.phase("estimate", "estimating the error"):
            _known[solution] = _estimate(solution)
    return _known[solution]


def acting_loads(solution: Solution) -> list[Load]:
    """The loads that the solution answers."""
    return [load for _, load in solution.load.loads]


def _estimate(solution: Solution) -> Estimate:
    problem, field, comm = solution.problem, solution.field, solution.mesh.comm
    loads, norm = acting_loads(solution), solution.norm
    squares, weights = (
        squared_indicators(problem, field, loads),
        source_weights(problem.form, loads),
    )
    if weights is not None:
        squares *= weights
        with together(comm):
            total = sum(float(weights @ term.energy(field)) for term in problem.form.terms)
        norm = sqrt(max(global_sum(comm, total), 0.0))
    energy = sqrt(global_sum(comm, float(squares.sum())))
    # A constant or a rigid motion has no energy, and the ratio of two rounding errors says nothing.
    work = global_sum(comm, float(solution.load.right_side @ solution.outcome.unknowns))
    noise = _ROUNDING * sqrt(abs(work))
    if solution.norm > noise:
        return Estimate(squares, energy, energy / norm, weights)
    return Estimate(squares, energy, float(energy > noise), weights)
