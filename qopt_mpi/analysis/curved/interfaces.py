"""Curved interfaces: the polynomials of both sides must meet at x*, and so jump at x.

The solution is U + L. The lift L has that jump at the face's nodes and vanishes at all others,
and U is an ordinary solution for the further load -a(L, v).
"""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, compact
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.dilatation import CellDilatation
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.slivers import Slivers
from qopt_mpi.fem.terms import Restricted
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.mesh.shapes import sums
from qopt_mpi.parallel import global_max, together
from qopt_mpi.problems.base import Problem
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.stresses import Displacement


@dataclass(frozen=True)
class Lift:
    """L with ghosts. It vanishes outside the owned `cells`. As a load it is -a(L, v)."""

    problem: Problem
    field: Field
    cells: IntArray

    def add_to(self, functional: Functional) -> None:
        problem, negative = self.problem, self._times(-1.0)
        terms = filter(None, (term.conforming() for term in problem.form.terms))
        with together(problem.mesh.comm):
            for term in terms:
                if term.cells is None:
                    Restricted(term, self.cells).add_action(negative, functional)
                elif term is problem.surroundings.boundary:
                    term.add_action(negative, functional)

    def plus(self, problem: Problem, solution: Field) -> Field:
        """U + L, with ghosts. Collective."""
        mesh, basis = solution.mesh, solution.basis
        coefficients = solution.coefficients + self.field.coefficients
        if not isinstance(problem, Elasticity) or (stress := problem.volumetric(solution)) is None:
            return Field(mesh, basis, coefficients)
        # The jump of L is no error, so div_h must not see it.
        assert problem.dilatation is not None
        term = CellDilatation(mesh, problem.dilatation.lame)
        with together(mesh.comm):
            more = term.stress(basis, term.divergence(self.field))[:, None]
        stress = Field(mesh, lower(basis), stress.coefficients[mesh.owned] + more)
        return Displacement(mesh, basis, coefficients, stress.with_ghosts())

    def smoothed(self, smoothed: Field) -> Field:
        """EU + L."""
        coefficients, cells = smoothed.coefficients.copy(), self.cells
        coefficients[cells] += (
            self.field.coefficients[cells]
            @ self.field.basis.values(smoothed.basis.nodes).transpose()
        )
        return Field(smoothed.mesh, smoothed.basis, coefficients)

    def _times(self, factor: float) -> Field:
        return Field(self.field.mesh, self.field.basis, factor * self.field.coefficients)


class Interfaces:
    """L by its values (n, nodes a face, c) on the n local inner sides that have slivers.

    All collective.

    Attributes:
        rows: Those sides among the slivers' local ones.
        exist: Whether any rank has one. At degree 1 there is no node to lift.
    """

    def __init__(self, problem: Problem, slivers: Slivers) -> None:
        mesh, basis, self.problem = problem.mesh, problem.form.basis, problem
        inner = ~mesh.boundary[slivers.local_cells, slivers.local_faces] & (basis.degree > 1)
        self.rows = np.flatnonzero(inner)
        self.exist = bool(global_max(mesh.comm, len(self.rows)))
        self.shape = (len(self.rows), basis.face_nodes.shape[1], problem.form.components)
        if not self.exist:
            return
        cells, faces = slivers.local_cells[self.rows], slivers.local_faces[self.rows]
        self._cells, on_face = cells, basis.face_nodes[faces]
        true = slivers.true_at(basis.nodes[basis.face_nodes[0], 1:], self.rows)[0]
        self._differences = np.eye(basis.size)[on_face] - basis.values(true)

        # Each node of the interface has a value for each side of it.
        joined = np.ones(mesh.boundary.shape, bool)
        joined[cells, faces] = False
        split = shared_nodes(mesh, basis.degree, joined)
        self._split, count = compact(split.labels[cells[:, None], on_face].ravel())
        self._whole = compact(problem.nodes.labels[cells[:, None], on_face].ravel())[0]
        self._stiffness = problem.scale[cells].repeat(on_face.shape[1])
        places = np.full(split.count, count)
        places[split.labels[cells[:, None], on_face].ravel()] = self._split
        places = places[split.labels[mesh.owned]]
        self._near = np.flatnonzero((places < count).any(axis=1))
        self._places, self._count = places[self._near], count

    def __call__(self, field: Field) -> FloatArray:
        """Those for a U + L with ghosts. The stiffer side is lifted less."""
        if not self.exist:
            return np.zeros(self.shape)
        values = self._differences @ field.coefficients[self._cells].swapaxes(1, 2)
        values = values.reshape(-1, self.shape[2])
        own = _means(self._split, values, np.ones(len(values)))
        return (own - _means(self._whole, own, self._stiffness)).reshape(self.shape)

    def lift(self, values: FloatArray) -> Lift:
        """L with these values."""
        mesh, basis, c = self.problem.mesh, self.problem.form.basis, self.shape[2]
        at_nodes, coefficients = (
            np.zeros((self._count + 1, c)),
            np.zeros((mesh.n_local, c, basis.size)),
        )
        at_nodes[self._split] = values.reshape(-1, c)
        coefficients[self._near] = at_nodes[self._places].swapaxes(1, 2)
        return Lift(self.problem, Field(mesh, basis, mesh.halo.update(coefficients)), self._near)


def _means(labels: IntArray, values: FloatArray, weights: FloatArray) -> FloatArray:
    """For each row, the weighted mean of those with its label."""
    totals = np.bincount(labels, weights)
    return np.asarray(
        (sums(labels, values * weights[:, None], len(totals)) / totals[:, None])[labels]
    )
