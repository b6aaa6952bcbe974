"""Errors against an exact solution."""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.faces import Faces, contract
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.subdivision import subdivided_rule
from qopt_mpi.formula import Value
from qopt_mpi.loads.functionals import integrate
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.base import Problem

# An error this small, relative to the solution, is not worth resolving.
_NEGLIGIBLE = 1e-9


class Accuracy:
    """Norms of u - s, by one rule that resolves the singularities of u - U. Collective.

    Args:
        exact: u and its derivatives, up to the order of the form.
        solution: U.
        size: ‖U‖_η.
    """

    def __init__(
        self, problem: Problem, exact: Sequence[Value], solution: Field, size: float
    ) -> None:
        self.problem, self.form, self.mesh, self.exact = problem, problem.form, problem.mesh, exact
        basis = self.form.basis
        self.rule = subdivided_rule(
            self.mesh,
            basis,
            2 * basis.degree + 4,
            lambda batch: self._energy_density(solution, batch),
            (_NEGLIGIBLE * size) ** 2,
        )

    def energy(self, field: Field) -> float:
        """‖u - s‖_η, for an s with ghosts."""
        with together(self.mesh.comm):
            total = sum((self._energy_density(field, b) * b.weights).sum() for b in self.rule)
            total += self.form.jumps.energy(field, self._trace).sum()
        return float(np.sqrt(max(global_sum(self.mesh.comm, float(total)), 0)))

    def l2(self, field: Field) -> float:
        """‖u - s‖, where s may take any free motion of a floating part."""
        mesh, null_space = self.mesh, self.problem.null_space
        if null_space.floats:
            functional = Functional.zero(mesh, field.basis, self.form.components)
            integrate(functional, self.rule, lambda batch, _: self._difference(field, batch, 0))
            motion = null_space.projection(functional, field.basis.nodes)
            field = Field(mesh, field.basis, field.coefficients[mesh.owned] + motion)
        with together(mesh.comm):
            total = sum((self._difference(field, b, 0) ** 2 * b.weights).sum() for b in self.rule)
        return float(np.sqrt(global_sum(mesh.comm, float(total))))

    def residual(self, field: Field) -> Functional:
        """σ ↦ (u - s, σ)_η, by the same rules as `energy`: zero on S at the best s."""
        form = self.form
        functional = Functional.zero(self.mesh, form.basis, form.components)
        integrate(
            functional,
            self.rule,
            lambda b, x: form.law(b.cells, b.points, self.exact[form.order](x)),
        )
        for faces in form.jumps.boundary_faces(form.basis):
            form.jumps.add_jump(functional, faces, form.jumps.weight(faces) * self._trace(faces))
        functional.values[...] -= form.norm().apply(field).values
        return functional

    def _difference(self, field: Field, batch: Batch, order: int) -> FloatArray:
        exact = self.exact[order](self.mesh.points(batch.cells, batch.points))
        return exact - field.evaluate(batch.cells, batch.points, order)

    def _energy_density(self, field: Field, batch: Batch) -> FloatArray:
        return self.form.stiffness.density(batch, [self._difference(field, batch, self.form.order)])

    def _trace(self, faces: Faces) -> FloatArray:
        x = self.mesh.points(faces.first.cells, faces.first.points)
        return contract(self.exact[self.form.order - 1](x), faces.normals)
