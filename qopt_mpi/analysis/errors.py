"""Errors against an exact solution."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.faces import Faces, contract
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.quadrature import Batch, cell_batches
from qopt_mpi.fem.subdivision import add_integral, sample, subdivided_rule
from qopt_mpi.fem.terms import Integral
from qopt_mpi.formula import Value
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference import lagrange

# An error this small, relative to the solution, is not worth resolving.
_NEGLIGIBLE = 1e-9


class Accuracy:
    """Norms of u - s, by one rule that resolves the singularities of u - U. Collective.

    The energy norm has all the terms of the form.

    Args:
        exact: u and its derivatives, up to the order of the form.
        solution: U.
        size: ‖U‖_η.
    """

    def __init__(
        self, problem: Problem, exact: Sequence[Value], solution: Field, size: float
    ) -> None:
        self.problem, self.form, self.mesh, self.exact = problem, problem.form, problem.mesh, exact
        self.solution, basis = solution, self.form.basis
        self.everywhere = [term for term in self.form.of_kind(Integral) if term.cells is None]
        self.rule = subdivided_rule(
            self.mesh,
            basis,
            2 * basis.degree + 3,
            self._energy_density(solution),
            (_NEGLIGIBLE * size) ** 2,
        )

    def energy(self, field: Field) -> float:
        """‖u - s‖_η, for an s with ghosts."""
        total, density = self.rule.integral, self._energy_density(field)
        with together(self.mesh.comm):
            if field is not self.solution:
                total = sum((density(batch) * batch.weights).sum() for batch in self.rule)
            for term, batch in self._springs():
                differences = self._differences(field, batch, term.orders)
                total += (term.density(batch, differences) * batch.weights).sum()
            for jumps in self.form.of_kind(InteriorPenalty):
                total += jumps.energy(field, self._trace).sum()
        return float(np.sqrt(max(global_sum(self.mesh.comm, float(total)), 0)))

    def l2(self, field: Field) -> float:
        """‖u - s‖, where s may take any free motion of a floating part."""
        mesh = self.mesh
        if self.problem.null_space.floats:
            field = Field(mesh, field.basis, field.coefficients[mesh.owned] + self._motion(field))
        with together(mesh.comm):
            total = sum(
                (self._differences(field, batch, [0])[0] ** 2 * batch.weights).sum()
                for batch in self.rule
            )
        return float(np.sqrt(global_sum(mesh.comm, float(total))))

    def residual(self, field: Field) -> Functional:
        """σ ↦ (u - s, σ)_η, by the same rules as `energy`: zero on S at the best s."""
        form, mesh = self.form, self.mesh
        functional = Functional.zero(mesh, form.basis, form.components, ghosts=True)
        in_cells = ((term, batch) for batch in self.rule for term in self.everywhere)
        with together(mesh.comm):
            for term, batch in chain(in_cells, self._springs()):
                for values in term.at(batch, self._differences(field, batch, term.orders)):
                    add_integral(functional, batch, values)
            for jumps in form.of_kind(InteriorPenalty):
                for faces in jumps.boundary_faces(form.basis):
                    jumps.add_jump(functional, faces, jumps.weight(faces) * self._trace(faces))
        own = form.without(Integral).norm().apply(field)
        return Functional(mesh, form.basis, mesh.halo.accumulate(functional.values) - own.values)

    def _springs(self) -> Iterator[tuple[Integral, Batch]]:
        """The terms on faces, lines and points, with their quadrature."""
        finer = lagrange(self.mesh.dim, self.form.basis.degree + 1)
        for term in self.form.of_kind(Integral):
            if term.cells is not None:
                yield from ((term, batch) for batch in term.batches(self.mesh, finer))

    def _differences(self, field: Field, batch: Batch, orders: Sequence[int]) -> list[FloatArray]:
        x = self.mesh.points(batch.cells, batch.points)
        return [self.exact[order](x) - sample(field, batch, order) for order in orders]

    def _energy_density(self, field: Field) -> Callable[[Batch], FloatArray]:
        """That of u - s, for the terms over all cells."""
        orders = sorted({order for term in self.everywhere for order in term.orders})

        def density(batch: Batch) -> FloatArray:
            errors = dict(zip(orders, self._differences(field, batch, orders), strict=True))
            parts = [t.density(batch, [errors[k] for k in t.orders]) for t in self.everywhere]
            return np.asarray(sum(parts))

        return density

    def _motion(self, field: Field) -> FloatArray:
        """The free motion that is nearest to u - s, as coefficients on the owned cells."""
        mesh, basis, project = self.mesh, field.basis, self.problem.null_space.projection
        error, unit = (Functional.zero(mesh, basis, self.form.components) for _ in range(2))
        with together(mesh.comm):
            for batch in self.rule:
                add_integral(error, batch, self._differences(field, batch, [0])[0])
        motion = project(error, basis.nodes)
        if not mesh.axisymmetric:
            return motion
        # The one free motion of a section is a constant, normalised without the weight 2πr.
        for batch in cell_batches(mesh, basis, basis.degree):
            add_integral(unit, batch, np.ones((self.form.components, 1, 1)))
        rings = project(unit, basis.nodes).sum(axis=1, keepdims=True)
        return np.asarray(motion / np.where(rings > 0, rings, 1))

    def _trace(self, faces: Faces) -> FloatArray:
        x = self.mesh.points(faces.first.cells, faces.first.points)
        return contract(self.exact[self.form.order - 1](x), faces.normals)
