"""Unknowns for λ div U where it is too stiff for multigrid.

The divergence of the space is the broken P_{p-1}, so the saddle point has the same solution.
"""

from math import sqrt

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.derivatives import divergence, lower
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.linalg.csr import from_rows, padded_rows
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Constraint
from qopt_mpi.mesh.nodes import connected_parts
from qopt_mpi.parallel import global_sum

# With λ above this multiple of μ, GMRES with a pressure is faster than CG without.
STIFF = 4.5


class Pressure:
    """p = (λ - λ_0) div U on the stiff cells, in a basis that is orthonormal on each.

    Args:
        lift: That of the boundary values in the right side, if any.
        kept: λ_0 is this multiple of μ, but at most λ / 2.

    Attributes:
        soft: The form with λ_0 for λ on those cells.
    """

    def __init__(
        self, form: Form, law: Hooke, space: MappedSpace, lift: Field | None, kept: float = 0.0
    ) -> None:
        self.mesh, self.space, self.lift = form.mesh, space, lift
        self.mu, self.lame = law.mu.by_cell, law.lame.by_cell
        self.stiff = self.lame > STIFF * self.mu
        self.kept = np.where(self.stiff, np.minimum(kept * self.mu, self.lame / 2), self.lame)
        self.soft = form.with_law(Hooke(law.mu, Coefficient(self.kept)))
        self.cells = np.flatnonzero(self.stiff[self.mesh.owned])
        self.basis = lower(form.basis)
        self.factor = np.linalg.cholesky(self.basis.mass)
        self.roots = np.sqrt(self.mesh.volumes[self.cells])[:, None]
        self.compliance = self._by_row(1 / (self.lame - self.kept)[self.cells])

    def constraint(self, scope: PetscScope) -> Constraint:
        """What the form has more than `soft`. Collective."""
        mesh, space, cells, lift = self.mesh, self.space, self.cells, self.lift
        table = self.factor.T @ space.basis.tabulate(self.basis.nodes, 1) @ space.shapes
        slopes = mesh.gradients[cells, 1:] * self.roots[..., None]
        values = np.tensordot(slopes, table, (1, 0)).swapaxes(1, 2)
        width = mesh.dim * table.shape[2]
        columns = space.numbers[cells].reshape(-1, width).repeat(self.basis.size, axis=0)
        rows = padded_rows(columns, values.reshape(-1, width), space.global_size)
        matrix = from_rows(rows, Space(mesh, self.basis, 1, len(columns)), space)

        parts, firsts = connected_parts(mesh, self.stiff[:, None] == mesh.across(self.stiff))
        used = global_sum(mesh.comm, np.bincount(parts[cells], minlength=len(firsts))) > 0
        offset = np.zeros(len(columns))
        if lift is not None:
            offset = self._from_nodes(divergence(lift).coefficients[cells, 0])
        return Constraint(
            scope.keep(matrix),
            self.compliance,
            self.compliance + self._by_row(1 / (self.mu + self.kept)[cells]),
            self.compliance * self._by_row(self.lame[cells]),
            offset,
            self._from_nodes(np.ones((len(cells), self.basis.size))),
            (np.cumsum(used) - 1)[parts[cells]].repeat(self.basis.size),
            int(used.sum()),
            None if lift is None else self._norm,
        )

    def volumetric(self, solution: Field, unknowns: FloatArray) -> Field:
        """λ div U with ghosts, from U and its owned unknowns on the stiff cells. Collective."""
        mesh = self.mesh
        values = (divergence(solution).coefficients * self.lame[:, None, None])[mesh.owned]
        pressure = unknowns.reshape(-1, self.basis.size) / self.roots
        values[self.cells, 0] = pressure @ np.linalg.inv(self.factor)
        return Field(mesh, self.basis, values).with_ghosts()

    def _norm(self, unknowns: FloatArray, pressure: FloatArray) -> float:
        assert self.lift is not None
        found = self.space.field(unknowns)
        found.coefficients[...] += self.lift.coefficients
        stored = global_sum(self.mesh.comm, float(pressure @ (self.compliance * pressure)))
        return sqrt(self.soft.energy_norm(found) ** 2 + stored)

    def _by_row(self, values: FloatArray) -> FloatArray:
        return values.repeat(self.basis.size)

    def _from_nodes(self, values: FloatArray) -> FloatArray:
        return (self.roots * values @ self.factor).ravel()
