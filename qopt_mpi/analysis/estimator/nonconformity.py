"""The error of being discontinuous: the jumps, and the distance to a conforming s. Collective."""

from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.averaging import NodeAverage
from qopt_mpi.fem.essential import DirichletNodes
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference import on_face, simplex_rule

# The squared distance to the nearest conforming function, over that to the average.
_NEAREST = 0.5
# For a plate, over the jumps. Any penalty that is stable bounds the distance.
_PLATE = 1.0


def nonconformity(problem: Problem, field: Field, law: Law, homogeneous: bool) -> FloatArray:
    """‖U - s‖²_a + ∫_Σ ω [U]² by owned cell, with `law` in the first term."""
    form, around = problem.form, problem.surroundings
    terms = [replace(t, data=()) if homogeneous else t for t in form.of_kind(InteriorPenalty)]
    with together(problem.mesh.comm):
        squares = np.sum([_inner_jumps(t, field) + _boundary_jumps(t, field) for t in terms], 0)
    if form.order == 2:
        return (1 + _PLATE) * squares
    difference = _less_average(problem, field, homogeneous)
    with together(problem.mesh.comm):
        for term in filter(None, (Stiffness(law), around.bulk, around.boundary)):
            for batch in term.batches(field.mesh, field.basis):
                sampled = [difference.evaluate(batch.cells, batch.points, term.orders[0])]
                energy = np.einsum("qn,qn->n", term.density(batch, sampled), batch.weights)
                batch.add_to_cells(squares, _NEAREST * energy)
    return squares


def _less_average(problem: Problem, field: Field, homogeneous: bool) -> Field:
    """U - AU on the owned cells, where AU interpolates the boundary values."""
    mesh, nodes = problem.mesh, problem.nodes
    average = NodeAverage(mesh, nodes, problem.scale, "mean")
    held = DirichletNodes(mesh, nodes, problem.essential, problem.form.jumps.normals)
    values = held.release(average(field.coefficients))
    if not homogeneous:
        values += held.average(held.sample(problem.form.jumps.data))
    own = field.coefficients[mesh.owned]
    return Field(mesh, field.basis, own - average.by_cell(values, mesh.owned))


def _inner_jumps(term: InteriorPenalty, field: Field) -> FloatArray:
    """Half of ∫_F ω [U]² for each of a cell's inner faces. Rank-local."""
    mesh, c, count = term.mesh, term.penalty.shape[2], term.mesh.dim + 1
    inside, weights = simplex_rule(mesh.dim - 1, term.degree(field.basis))
    points = np.stack([on_face(inside, face) for face in range(count)], axis=1).reshape(-1, count)
    traces = np.empty((c, len(weights), count, mesh.n_local))
    for part in chunks(mesh.n_local, c * len(points)):
        values = field.evaluate(part, points, term.order - 1)
        values = values.reshape(*values.shape[:-2], len(weights), count, -1)
        if term.order == 2:
            normals = np.array([mesh.normals(part, face) for face in range(count)])
            values = np.einsum("cjqfn,fjn->cqfn", values, normals)
        traces[..., part] = values
    squares, by_side = np.empty(mesh.n_owned), traces.reshape(c, len(weights), count * mesh.n_local)
    for part in chunks(mesh.n_owned, c * len(points)):
        others = mesh.neighbours[part].T.astype(np.intp)
        beyond = (mesh.opposite[part].T - count * others) * mesh.n_local + others
        jumps = by_side.take(beyond, axis=2, mode="clip")
        # The slopes of the two sides are along opposite normals.
        (np.subtract if term.order == 1 else np.add)(jumps, traces[..., part], out=jumps)
        jumps = weighted(
            mesh, part, points, np.square(jumps, out=jumps).reshape(c, len(points), -1)
        )
        means = (weights @ jumps.reshape(c, len(weights), -1)).reshape(c, count, -1)
        sizes = term.penalty[part].T * (mesh.areas[part] * ~mesh.boundary[part]).T
        squares[part] = np.einsum("cfn,cfn->n", means, sizes) / 2
    return squares


def _boundary_jumps(term: InteriorPenalty, field: Field) -> FloatArray:
    """∫_F ω (U - g)² on each cell's boundary faces. Rank-local."""
    return term.only_on(term.mesh.boundary).energy(field)
