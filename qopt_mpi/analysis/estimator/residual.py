"""R(v) = <f, v> - Σ_K a_K(U, v), for conforming v. Collective."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.fields import Field, Functional, Sampled
from qopt_mpi.fem.quadrature import Batch, cell_batches
from qopt_mpi.fem.supports import LineSupports, PointSupports
from qopt_mpi.fem.terms import VARYING, LowerOrder, Mass
from qopt_mpi.loads.functionals import CellLoad, Load, PieceLoad
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.reference import Basis, lagrange


def residual(
    problem: Problem, field: Field, loads: Iterable[Load], basis: Basis, homogeneous: bool
) -> Functional:
    """R on the functions of `basis` in each owned cell. `homogeneous` drops ambient values."""
    mesh, around = problem.mesh, problem.surroundings
    found = Functional.zero(mesh, basis, problem.form.components)
    _add_stress(problem, field, found)
    with together(mesh.comm):
        for term in filter(None, (around.bulk, around.boundary)):
            _add_pull(term, field, found, homogeneous)
    np.negative(found.values, out=found.values)
    for load in loads:
        if isinstance(load, CellLoad) and (mesh.dim, field.basis.degree, load.degree) == (3, 1, 2):
            # Linear data tell the error of linear elements, with 27 points for 64.
            load = replace(load, degree=1)
        load.add_to(found)
    return found


def support_loads(
    problem: Problem, field: Field, homogeneous: bool = False, multipliers: FloatArray | None = None
) -> list[PieceLoad]:
    """The forces of the supports at points, and of those along lines. They act on EU."""
    around = problem.surroundings
    parts = [part for part in (around.points, around.lines) if part is not None]
    if not parts:
        return []
    smoothed = problem.smoother.apply(field, boundary_values=not homogeneous)

    def load(part: PointSupports | LineSupports) -> PieceLoad:
        def density(batch: Batch, x: FloatArray) -> FloatArray:
            (pull,) = part.term.at(batch, [_excess(part.term, smoothed, batch, homogeneous)])
            if part is around.points and multipliers is not None:
                return multipliers[part.pieces.source[batch.source]].T[:, None] - pull
            return -pull

        pieces = replace(part.pieces, source=np.arange(len(part.pieces)))
        is_singular = part.term.codimension >= 2 * problem.form.order
        if smoothed.basis.split:
            pieces = pieces.split()
        return PieceLoad(density, smoothed.basis.degree, pieces, is_singular)

    return [load(part) for part in parts]


def _excess(term: LowerOrder, field: Field, batch: Batch, homogeneous: bool) -> FloatArray:
    return field.evaluate(batch.cells, batch.points) if homogeneous else term.excess(field, batch)


def _add_pull(term: LowerOrder, field: Field, functional: Functional, homogeneous: bool) -> None:
    """Add v ↦ m(U - ambient, v). Rank-local."""
    mesh, basis = field.mesh, functional.basis
    if isinstance(term, Mass):
        varies = term.varies or (term.towards is not None and term.towards.varies)

        def pull(cells: Selection, points: FloatArray) -> FloatArray:
            excess = _excess(term, field, Batch(cells, points, np.empty(0)), homogeneous)
            return term.integrand(cells, points, [excess])[0]

        _add_density(functional, pull, 0, field.basis.degree, varies)
        return
    for batch in term.batches(mesh, basis):
        (values,) = term.at(batch, [_excess(term, field, batch, homogeneous)])
        functional.add(batch.cells, batch.points, values * batch.weights)


def _add_density(
    functional: Functional, density: Sampled, order: int, degree: int, varies: bool
) -> None:
    """Add v ↦ ∫ density : D^order v, for a polynomial of `degree` unless it `varies`."""
    mesh, basis = functional.mesh, functional.basis
    if varies or mesh.axisymmetric:
        for batch in cell_batches(mesh, basis, degree + basis.degree - order + VARYING * varies):
            values = density(batch.cells, batch.points)
            functional.add(batch.cells, batch.points, values * batch.weights)
        return
    data = lagrange(mesh.dim, degree)
    for part in chunks(mesh.n_owned, functional.values[:1].size):
        functional.add_polynomial(part, data, density(part, data.nodes))


def _add_stress(problem: Problem, field: Field, functional: Functional) -> None:
    if isinstance(problem, Elasticity):
        problem.internal_forces(field, functional)
        return
    law, order = problem.form.law, problem.form.order

    def stress(cells: Selection, points: FloatArray) -> FloatArray:
        return law(cells, points, field.evaluate(cells, points, order))

    with together(problem.mesh.comm):
        _add_density(functional, stress, order, field.basis.degree - order, law.varies)
