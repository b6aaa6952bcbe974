"""The bound as a whole, and what it covers. Collective.

    ‖u - U‖²_η = ‖R‖² + min over conforming s of ‖U - s‖²_a + ∫_Σ ω [U]²

The last term is computed, and any flux and any s bound the others. Nothing is assumed of U.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import sqrt

import numpy as np

from qopt_mpi.analysis.bound.distance import distance_square
from qopt_mpi.analysis.bound.fluxes import residual_square
from qopt_mpi.analysis.bound.medium import Medium, side_pieces
from qopt_mpi.analysis.bound.pieces import add_pieces
from qopt_mpi.analysis.bound.residual import Part, Residual
from qopt_mpi.analysis.bound.tables import raviart_thomas, traces
from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.subdivision import sample
from qopt_mpi.fem.terms import LowerOrder
from qopt_mpi.loads.exact import ExactLoad
from qopt_mpi.loads.functionals import CellLoad, Load, PieceLoad, PolynomialLoad
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.base import Problem

# Formulas are resolved down to this share of the estimate's square.
_RESOLVED = 0.1


def error_bound(problem: Problem, field: Field, loads: Sequence[Load], estimate: float) -> float:
    """A number that ‖u - U‖_η does not exceed.

    Args:
        problem: Poisson's, on the polyhedron of its mesh, without supports and not axisymmetric.
        field: U, with ghosts.
        loads: Of finite energy.
        estimate: About the error. It tells what is worth improving, and no more.

    Raises:
        InputError: If data cannot be evaluated, or the boundary values jump.
    """
    mesh, medium = problem.mesh, Medium(problem)
    distance = distance_square(problem, medium, field, estimate**2)
    residual = Residual(medium, raviart_thomas(mesh.dim, field.basis.degree))
    jumps = _add_jumps(problem, field, residual)
    _add_loads(problem, field, loads, residual, _RESOLVED * estimate**2)
    return sqrt(distance + jumps + residual_square(problem, residual, distance + jumps))


def _add_jumps(problem: Problem, field: Field, residual: Residual) -> float:
    """∫_Σ ω [U]². The method makes R(φ) = -θ ∫_Σ [U] {κ∇φ}·n for a hat φ, so `hats` gets -R(φ)."""
    mesh, term, medium = problem.mesh, problem.form.jumps, residual.medium
    if term.average is None:
        return 0.0
    table = traces(field.basis, field.basis.degree)
    own = (field.coefficients[:, 0] @ table.reshape(-1, field.basis.size).T).reshape(
        mesh.n_local, *table.shape[:2]
    )
    jumps = (own - medium.beyond(own))[mesh.owned]
    sizes = (term.penalty[..., 0] * mesh.areas * ~mesh.boundary)[mesh.owned]
    total, means = np.einsum("nfj,nfj,nf->", jumps, jumps, sizes) / 2, jumps[..., 0]
    with together(mesh.comm):
        for faces in term.boundary_faces(field.basis):
            side, misfit = faces.first, (term.jump(field, faces) - term.prescribed(faces))[0]
            total += (term.weight(faces) * faces.weights * misfit**2).sum()
            means[side.cells, side.face] = (misfit * faces.weights).sum(0) / faces.weights.sum(0)
    weights = -mesh.dim * term.symmetry * (term.average[mesh.owned] * means).T
    slopes = np.einsum("abn,bn->an", medium.stiffness[..., mesh.owned], weights[1:] - weights[0])
    residual.hats += np.vstack([-slopes.sum(axis=0), slopes])
    return float(global_sum(mesh.comm, total))


def _add_loads(
    problem: Problem, field: Field, loads: Sequence[Load], residual: Residual, floor: float
) -> None:
    """An exact load is the form's terms at u, and is taken together with those at -U."""
    around, law, degree = problem.surroundings, problem.form.law, field.basis.degree
    exact = [load.exact for load in loads if isinstance(load, ExactLoad)]
    parts = [*_parts(loads)]

    def error(batch: Batch, x: FloatArray, order: int) -> FloatArray:
        return sum(u[order](x) for u in exact) - sample(field, batch, order)

    def highest(order: int, varies: bool) -> int | None:
        degrees = [degree - order, *(u[order].degree for u in exact)]
        top = max(7 if each is None else each for each in degrees)
        return None if varies or top > 6 else top

    def flux(batch: Batch, x: FloatArray) -> FloatArray:
        return law(batch.cells, batch.points, error(batch, x, 1))

    def pull(term: LowerOrder, batch: Batch, x: FloatArray) -> FloatArray:
        ambient = term.ambient(batch)
        more = 0 if ambient is None else (1 - len(exact)) * ambient
        return term.at(batch, [error(batch, x, 0) + more])[0]

    if exact or law.varies:
        parts.append(Part(flux, 1, highest(1, law.varies)))
    else:
        residual.subtract_flux(field)
    if (bulk := around.bulk) is not None:
        varies = bulk.varies or (bulk.towards is not None and bulk.towards.varies)
        parts.append(Part(partial(pull, bulk), 0, highest(0, varies)))
    residual.add(parts, floor)
    pieces = [load for load in loads if isinstance(load, PieceLoad)]
    if (boundary := around.boundary) is not None:
        pieces.append(PieceLoad(partial(pull, boundary), degree + 1, side_pieces(boundary)))
    add_pieces(residual, pieces)


def _parts(loads: Sequence[Load]) -> Iterator[Part]:
    for load in loads:
        if isinstance(load, CellLoad):
            yield Part(load.density, load.order, None, load.cells)
        elif isinstance(load, PolynomialLoad):
            yield Part(load.density, load.order, load.degree, load.cells)
        elif not isinstance(load, ExactLoad | PieceLoad):
            raise TypeError(f"the bound does not know {type(load).__name__}")
