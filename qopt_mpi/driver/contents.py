"""What a solution shows: its fields, and where its loads and supports act. All collective."""

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.case import Case
from qopt_mpi.driver.estimate import reported
from qopt_mpi.driver.selection import support_pieces
from qopt_mpi.driver.solution import Solution
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.fem.quadrature import side_pieces
from qopt_mpi.loads.functionals import PieceLoad
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.output.components import principal_fields
from qopt_mpi.output.result import Contents
from qopt_mpi.problems.base import Problem

# Other fields say the same, and each costs time.
_NO_EXTREMES = ("strain", "slope")


def solution_contents(solution: Solution) -> Contents:
    """All that goes into a result."""
    outputs, owned = solution.outputs, solution.mesh.owned
    stored = {"solution": solution.whole, "smoothed": solution.smoothed}
    material = solution.problem.data.material
    cells = dict(outputs.cells)
    if solution.case.output.estimate:
        # All steps of a file have the same fields.
        estimate = reported(solution)
        cells["indicator"] = estimate.squares**0.5 if estimate else np.zeros(solution.mesh.n_owned)
    return Contents(
        solution.case.output.degree or outputs.degree,
        {name: field.evaluate for name, field in stored.items()} | _derived(solution),
        cells,
        stored,
        {name: value.by_cell[owned] for name, value in material.items() if value.is_scalar},
        held_marks(solution.case, solution.problem)
        + [("load", load.pieces) for _, load in solution.load.loads if isinstance(load, PieceLoad)],
    )


def fields_with_extremes(solution: Solution) -> dict[str, tuple[Sampled, int]]:
    """Each with the degree of the polynomials that it is, or is close to."""
    smoothed, form = solution.smoothed, solution.problem.form
    degree = max(solution.field.basis.degree - form.order, 1)
    return {"smoothed": (smoothed.evaluate, smoothed.basis.degree)} | {
        name: (field, degree)
        for name, field in _derived(solution).items()
        if name not in _NO_EXTREMES
    }


def _derived(solution: Solution) -> dict[str, Sampled]:
    return {**solution.outputs.points, **principal_fields(solution.outputs.points)}


def held_marks(case: Case, problem: Problem) -> list[tuple[str, Pieces]]:
    """The faces with each type of boundary condition, and the supports."""
    mesh = problem.mesh
    sides: dict[str, list[IntArray]] = {}
    for condition in problem.data.conditions:
        if condition.type != "natural":
            label = "held" if condition.type == "dirichlet" else condition.type
            sides.setdefault(label, []).append(condition.sides)
    return [
        *((label, side_pieces(mesh, np.unique(np.hstack(some)))) for label, some in sides.items()),
        *(("support", support_pieces(mesh, spec)[0]) for spec in case.supports),
    ]
