"""An estimate of ‖u - U‖_η for each cell, which needs only the moments of the loads. Collective.

    ‖u - U‖²_η = ‖R‖² + min over conforming s of ‖U - s‖²_a + ∫_Σ ω [U]²

The residual R is tested with `bubbles` in `local_problems`, and s is an average of U.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qopt_mpi.analysis.bubbles import Bubbles, bubbles
from qopt_mpi.analysis.local_problems import HeldSides, dual_squares
from qopt_mpi.analysis.residual import residual
from qopt_mpi.arrays import BoolArray, FloatArray, apply_to_rows
from qopt_mpi.fem.averaging import NodeAverage
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.essential import DirichletNodes, Prescribed, prescribed_values
from qopt_mpi.fem.faces import contract
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.terms import CellTerm, Stiffness
from qopt_mpi.loads.functionals import Load
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem
from qopt_mpi.problems.plate import Plate
from qopt_mpi.reference import on_face
from qopt_mpi.smoothers.hct import PlateSmoother

# Beyond this multiple of μ, λ would drown the rest of a local matrix in rounding.
_MOST_LAME = 1e10


def squared_indicators(
    problem: Problem, field: Field, loads: Sequence[Load], homogeneous: bool = False
) -> FloatArray:
    """η_K² for each owned cell. Their sum over all ranks estimates ‖u - U‖²_η.

    Args:
        field: U, with ghosts.
        homogeneous: Whether u has zero boundary and ambient values, as a dual solution has.
    """
    mesh, form = problem.mesh, problem.form
    basis, terms = bubbles(mesh.dim, form.basis.degree, form.order), _energy_terms(problem)
    conditions = _conditions(problem, homogeneous)
    conforming = _conforming(problem, field, conditions)
    held = _held_sides(basis, conforming, conditions)
    squares = dual_squares(residual(problem, field, loads, basis, homogeneous), terms, held)
    own = apply_to_rows(field.basis.values(conforming.basis.nodes), field.coefficients[mesh.owned])
    difference = Field(mesh, conforming.basis, own - conforming.coefficients)
    with together(mesh.comm):
        squares += sum(term.energy(difference) for term in _energy_terms(problem, 0.0))
    for jumps in form.of_kind(InteriorPenalty):
        squares += _jumps(replace(jumps, data=()) if homogeneous else jumps, field)
    return np.maximum(squares, 0.0)


def _energy_terms(problem: Problem, most_lame: float = _MOST_LAME) -> list[CellTerm]:
    """The energy of conforming functions, to within a modest factor."""
    law = problem.form.law.frozen()
    if isinstance(law, Hooke):
        mu, lame = (problem.data.material[name].by_cell for name in ("mu", "lambda"))
        law = Hooke(law.mu, Coefficient(np.minimum(lame, most_lame * mu)))
    return [Stiffness(law, problem.form.order)]


def _conditions(
    problem: Problem, homogeneous: bool
) -> list[tuple[BoolArray, Sequence[Prescribed]]]:
    """Where values are held, and their data; for plates then the same of slopes."""
    found = [(problem.essential, problem.data.values("dirichlet", "clamped", "simply-supported"))]
    if isinstance(problem, Plate):
        found.append((problem.sloped[..., None], list(problem.form.jumps.data)))
    return [(faces, () if homogeneous else data) for faces, data in found]


def _conforming(
    problem: Problem, field: Field, conditions: Sequence[tuple[BoolArray, Sequence[Prescribed]]]
) -> Field:
    """A conforming function near U on the owned cells, with interpolated boundary values."""
    mesh, (faces, data) = problem.mesh, conditions[-1]
    if isinstance(problem, Plate):
        given = problem.vertices, "hct", "mean", problem.scale, problem.deflected, problem.sloped
        return PlateSmoother(mesh, field.basis, *given, data).apply(field, boundary_values=True)
    average = NodeAverage(mesh, problem.nodes, problem.scale, "mean")
    held = DirichletNodes(mesh, problem.nodes, faces)
    values = np.where(held.fixed, held.average(held.sample(data)), average(field.coefficients))
    return Field(mesh, field.basis, average.by_cell(values, mesh.owned))


def _held_sides(
    basis: Bubbles, conforming: Field, conditions: Sequence[tuple[BoolArray, Sequence[Prescribed]]]
) -> HeldSides:
    mesh, c = conforming.mesh, conforming.coefficients.shape[1]
    chosen = [faces[mesh.owned].reshape(-1, c) for faces, _ in conditions]
    sides = np.unique(np.concatenate([np.flatnonzero(each) // c for each in chosen]))
    fixed = np.array([each[sides].T for each in chosen])[basis.orders]
    misfit, (cells, faces) = np.zeros(fixed.shape), np.divmod(sides, mesh.dim + 1)
    if any(not entry.value.is_zero for _, data in conditions for entry in data):
        with together(mesh.comm):
            for face in range(mesh.dim + 1):
                rows, points = faces == face, on_face(basis.face_rule.points, face)
                for order, (_, data) in enumerate(conditions):
                    trace = conforming.evaluate(cells[rows], points, order)
                    gap = prescribed_values(mesh, data, cells[rows], face, points, c)
                    gap -= contract(trace, mesh.normals(cells[rows], face))
                    # The bubbles' slopes point inwards.
                    misfit[..., rows] += (-1) ** order * (basis.fit(order) @ gap).swapaxes(0, 1)
    shape = (basis.per_face * c, len(sides))
    return HeldSides(sides, fixed.reshape(shape), (misfit * fixed).reshape(shape))


def _jumps(term: InteriorPenalty, field: Field) -> FloatArray:
    """∫_F ω [U]², in equal shares for the cells of each face."""
    mesh = term.mesh
    found = np.zeros(mesh.n_local)
    with together(mesh.comm):
        for faces in term.faces(field.basis):
            jump = term.jump(field, faces)
            if faces.on_boundary:
                jump -= term.prescribed(faces)
            squares = np.einsum("cqn->n", term.weight(faces) * faces.weights * jump**2)
            for side in faces.sides:
                found[side.cells] += squares / len(faces.sides)
    return mesh.halo.accumulate(found)
