"""The load of a temperature on an elastic body."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.measure import radius, weighted
from qopt_mpi.fem.projection import projected
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.terms import VARYING
from qopt_mpi.loads.functionals import CellLoad
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.base import Outputs
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.solid import AS_MATRIX
from qopt_mpi.problems.stresses import elastic_outputs


class Heat:
    """v ↦ ∫ C(αT I) : ε(v). Building one, and its methods, are collective.

    In the part of λ, αT is projected as the divergence is. Otherwise λ would multiply what the
    discrete divergence cannot follow.

    Args:
        temperature: Its values (q, n) at points of local cells.
        degree: That of the temperatures for which the rules are exact.

    Attributes:
        expansion: The projection of αT on P_{p-1}, with ghosts.
        stress: The part of λ in the stress of that strain, if the material has one.
    """

    def __init__(
        self,
        problem: Elasticity,
        temperature: Callable[[Selection, FloatArray], FloatArray],
        degree: int,
    ) -> None:
        self.problem, self.temperature, mesh = problem, temperature, problem.mesh
        solid, basis, self.stress = problem.solid, lower(problem.form.basis), None
        self.factor = problem.data.material.get("expansion")
        self.degree = degree + VARYING * any(c and c.varies for c in (self.factor, solid.law))
        with together(mesh.comm):
            exact = max(self.degree, basis.degree) + basis.degree + mesh.axisymmetric
            values = projected(mesh, basis, self._strain, 1, exact, mesh.n_owned)
            if problem.dilatation is not None:
                stress = problem.dilatation.stress(problem.form.basis, values[:, 0])
                self.stress = Field(mesh, basis, solid.expanding.sum() * stress[:, None])
        self.expansion = Field(mesh, basis, values).with_ghosts()

    def add_to(self, functional: Functional) -> None:
        mesh, degree = self.problem.mesh, max(self.degree, self.expansion.basis.degree)
        in_plane = AS_MATRIX[: mesh.dim, : mesh.dim]

        def hoop(batch: Batch, _: FloatArray) -> FloatArray:
            force = self._stress(batch)[2] / radius(mesh, batch.cells, batch.points)
            return np.multiply.outer([1, 0], force)

        CellLoad(lambda batch, _: self._stress(batch)[in_plane], 1, degree).add_to(functional)
        if mesh.axisymmetric:
            CellLoad(hoop, 0, degree - 1).add_to(functional)

    def add_direct(self, tested: Functional) -> None:
        """Correct the load on Eσ, where the moments of div Eσ are not those of div_h σ.

        That is so on a section with Crouzeix-Raviart's space from degree 2: r [σ] has a moment.
        """
        problem, mesh, stress = self.problem, self.problem.mesh, self.stress
        if stress is None or not mesh.axisymmetric or tested.basis.degree == 1:
            return
        if problem.smoother.conserves_moments and problem.form.jumps.average is None:
            smooth = Functional.zero(mesh, problem.smoother.basis, mesh.dim)
            problem.add_normal_stress(smooth, stress)
            tested.values[...] -= problem.smoother.transpose(smooth).values
            problem.add_normal_stress(tested, stress)

    def energy(self) -> float:
        """∫ 2μ (αT)², the size of the energy in a body that cannot move."""
        mesh = self.problem.mesh
        squares = (self.expansion.coefficients[mesh.owned, 0] ** 2).mean(axis=1)
        sizes = weighted(mesh, mesh.owned, centre(mesh.dim), mesh.volumes[None, mesh.owned])[0]
        return global_sum(mesh.comm, 2 * float(sizes * squares @ self.problem.scale[mesh.owned]))

    def outputs(self, problem: Elasticity, solution: Field) -> Outputs:
        """Those of a problem with any boundary values, with the true stress C(ε - αT I)."""
        volumetric = problem.volumetric(solution)
        if volumetric is not None and self.stress is not None:
            thermal = self.stress.with_ghosts().coefficients
            volumetric = replace(volumetric, coefficients=volumetric.coefficients - thermal)
        given = problem.solid, problem.data.regions, solution, volumetric
        return elastic_outputs(*given, self.expansion)

    def _stress(self, batch: Batch) -> FloatArray:
        cells, points, solid = batch.cells, batch.points, self.problem.solid
        stress = solid.stress(
            cells, points, solid.expanding[:, None, None] * self._strain(cells, points)
        )
        if self.stress is not None:
            stress[:3] += self.stress.evaluate(cells, points)
        return stress

    def _strain(self, cells: Selection, points: FloatArray) -> FloatArray:
        """αT, shape (1, q, n)."""
        rise = self.temperature(cells, points)
        factor = np.nan if self.factor is None else self.factor(cells, points)
        strain = np.where(rise != 0, factor * rise, 0.0)
        if np.isnan(strain).any():
            x = self.problem.mesh.points(cells, points)[:, np.isnan(strain)][:, 0]
            where = (
                "" if self.factor is None else f", which the material at {format_point(x)} lacks"
            )
            raise InputError(f"a temperature load needs material.expansion{where}")
        return strain[None]
