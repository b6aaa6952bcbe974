"""Unknowns for λ div_h U where it is too stiff for multigrid.

div_h maps onto broken P_{p-1}, so the saddle point has the same solution.
"""

from dataclasses import replace
from math import sqrt

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.assembly import divergence_matrix
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.dilatation import Dilatation
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.projection import products
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Constraint
from qopt_mpi.mesh.nodes import connected_parts
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.elasticity import Elasticity

# With λ above this multiple of μ, GMRES with a pressure is faster than CG without.
STIFF = 4.5


class Pressure:
    """p = (λ - λ_0) div_h U on the stiff cells, in the basis of `Dilatation.modes`.

    Args:
        kept: λ_0 is this multiple of μ, but at most λ / 2.

    Attributes:
        soft: The form with λ_0 for λ on those cells.
    """

    def __init__(self, problem: Elasticity, form: Form, kept: float = 0.0) -> None:
        assert problem.dilatation is not None
        self.problem, self.term, mesh = problem, problem.dilatation, problem.mesh
        self.has_values = form is problem.form and problem.restraints.has_values
        lame, mu = self.term.lame, problem.scale
        self.stiff = lame.by_cell > STIFF * mu
        self.cells = np.flatnonzero(self.stiff[mesh.owned])
        with together(mesh.comm):
            self.functions, self.lame = self.term.modes(form.basis, self.cells)
        self.kept = np.zeros(mesh.n_local)
        self.kept[self.cells] = np.minimum(kept * mu[self.cells], self.lame.min(axis=1) / 2)
        mesh.halo.update(self.kept)
        self.compliance = 1 / (self.lame - self.kept[self.cells, None]).ravel()
        if terms := form.of_kind(Dilatation):
            softer = terms[0].lame.times(~self.stiff).plus(self.kept)
            self.soft = form.changed(Dilatation, lambda term: replace(term, lame=softer))
        else:
            self.soft = form.with_law(
                Hooke(form.law.leading, lame.times(~self.stiff).plus(self.kept))
            )

    def constraint(self, scope: PetscScope) -> Constraint:
        """What the form has more than `soft`. Collective."""
        problem, cells, size = self.problem, self.cells, self.lame.shape[1]
        mesh, matrix = (
            problem.mesh,
            divergence_matrix(self.term, problem.space, cells, self.functions),
        )
        parts, firsts = connected_parts(mesh, self.stiff[:, None] == mesh.across(self.stiff))
        used = global_sum(mesh.comm, np.bincount(parts[cells], minlength=len(firsts))) > 0
        return Constraint(
            scope.keep(matrix),
            self.compliance,
            self.compliance + 1 / (problem.scale + self.kept)[cells].repeat(size),
            self.compliance * self.lame.ravel(),
            self.offset(),
            self._from_nodes(np.ones(self.lame.shape)),
            (np.cumsum(used) - 1)[parts[cells]].repeat(size),
            int(used.sum()),
            self._norm if self.has_values else None,
        )

    def offset(self) -> FloatArray:
        """What the held values add to div_h U. Collective."""
        if not self.has_values:
            return np.zeros(self.lame.size)
        lift = self.problem.lift or self.problem.space.field(np.zeros(self.problem.space.size))
        return self._from_nodes(self.term.divergence(lift)[self.cells])

    def volumetric(self, solution: Field, unknowns: FloatArray) -> Field:
        """λ div_h U with ghosts, from U and its owned unknowns on the stiff cells. Collective."""
        values = self.term.stress(solution.basis, self.term.divergence(solution))
        values[self.cells] = np.einsum(
            "nij,nj->ni", self.functions, unknowns.reshape(self.lame.shape)
        )
        return Field(solution.mesh, lower(solution.basis), values[:, None]).with_ghosts()

    def _norm(self, unknowns: FloatArray, pressure: FloatArray) -> float:
        problem, found = self.problem, self.problem.space.field(unknowns)
        if problem.lift is not None:
            found.coefficients[...] += problem.lift.coefficients
        stored = global_sum(problem.mesh.comm, float(pressure @ (self.compliance * pressure)))
        return sqrt(self.soft.energy_norm(found) ** 2 + stored)

    def _from_nodes(self, values: FloatArray) -> FloatArray:
        basis = self.soft.basis
        masses = products(self.problem.mesh, lower(basis), self.cells, 2 * basis.degree)
        return np.einsum(
            "nij,ni->nj", self.functions, np.einsum("nij,nj->ni", masses, values)
        ).ravel()
