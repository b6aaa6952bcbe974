"""The energy of U - s, for a conforming s with the exact boundary values. Collective."""

import numpy as np

from qopt_mpi.analysis.bound.boundary_values import interpolated, lifting
from qopt_mpi.analysis.bound.descent import Squares, least_squares
from qopt_mpi.analysis.bound.medium import Medium
from qopt_mpi.analysis.bound.tables import coefficients, traces
from qopt_mpi.arrays import FloatArray, IntArray, apply_to_rows
from qopt_mpi.fem.averaging import NodeAverage
from qopt_mpi.fem.essential import DirichletNodes
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.parallel import global_sum
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference.bases import low_energy

# The degree of s rises until the lifting of its boundary error has this share of the squares.
_LIFTED = 0.003
_MOST_RAISED = 3


def distance_square(problem: Problem, medium: Medium, field: Field, rest: float) -> float:
    """A bound on the least ‖U - s‖²_a. `rest` is about what else the bound's square has."""
    mesh, own = problem.mesh, field.basis.degree
    degree, lifted = own, lifting(problem, medium, own)
    while degree < own + _MOST_RAISED and (size := _total(medium, lifted**2)) > _LIFTED * rest:
        higher = lifting(problem, medium, degree + 1)
        if _total(medium, higher**2) > size / 2:
            break
        degree, lifted = degree + 1, higher
    nodes = problem.nodes if degree == own else shared_nodes(mesh, degree)
    held = DirichletNodes(mesh, nodes, problem.essential)
    values = interpolated(problem, held)
    if degree == own and problem.data.variant == "continuous":
        return _total(medium, lifted**2)

    raised = apply_to_rows(field.basis.values(nodes.basis.nodes), field.coefficients)
    average = NodeAverage(mesh, nodes, problem.scale, "mean")
    conforming = held.release(average(raised)) + values
    gaps = (raised[mesh.owned] - average.by_cell(conforming, mesh.owned))[:, 0].T

    def term(table: FloatArray, metric: FloatArray, cells: IntArray | None = None) -> Squares:
        offset = table @ (gaps if cells is None else gaps[:, cells])
        return Squares(table @ low_energy(nodes.basis), metric, offset, cells)

    basis, owned = nodes.basis, mesh.owned
    terms = [
        term(coefficients(basis, degree - 1, 1), (medium.stiffness * medium.spread)[..., owned])
    ]
    if problem.surroundings.bulk is not None:
        terms.append(term(coefficients(basis, degree), medium.most_ground[None, None, owned]))
    for table, sizes in zip(traces(basis, degree), medium.most_outside[owned].T, strict=True):
        cells = np.flatnonzero(sizes)
        terms.append(term(table[None], sizes[None, None, cells], cells))
    squares = least_squares(mesh, nodes.labels, ~held.fixed[:, 0], terms, rest).sum(axis=0)
    return _total(medium, (np.sqrt(squares) + lifted) ** 2)


def _total(medium: Medium, squares: FloatArray) -> float:
    return float(global_sum(medium.mesh.comm, squares.sum()))
