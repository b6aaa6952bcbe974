"""Crouzeix-Raviart elements with Hansbo and Larson's penalty."""

from dataclasses import replace
from math import comb

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fields import Field, Moments
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.methods.elasticity.divergence import DivergenceSmoother
from qopt_mpi.methods.elasticity.material import (
    INCOMPRESSIBLE,
    Hooke,
    divergence,
    divergence_transposed,
    rigid_motions,
)
from qopt_mpi.methods.elasticity.results import Displacement, elastic_outputs
from qopt_mpi.methods.elasticity.spaces import CrouzeixRaviart, EvenDegree, OddDegree
from qopt_mpi.methods.form import Form
from qopt_mpi.methods.kernel import Kernel
from qopt_mpi.methods.method import Cost, Method, Outputs, Setting
from qopt_mpi.methods.nodal_smoother import NodalSmoother
from qopt_mpi.methods.penalty import harmonic_mean
from qopt_mpi.methods.system import Hierarchy, Scope, Level, factorisation
from qopt_mpi.methods.assembly import assemble
from qopt_mpi.parallel import global_max

# Of 0.5 to 30 this η gave the least L² error, for small and large λ alike.
_PENALTY = 2.0


class Elasticity(Method):
    """b(s, σ) = Σ_K ∫ 2μ ε(s):ε(σ) + λ div s div σ + ∫_Σ (η μ_F / h) [s]·[σ]."""

    space: CrouzeixRaviart

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        mesh, degree = setting.mesh, setting.degree
        self.law = Hooke(setting.material["mu"], setting.material["lambda"])
        mu = self.coefficient = self.law.mu
        essential, data = setting.faces(mesh.dim, "dirichlet"), setting.values("dirichlet")
        self.kernel = Kernel(mesh, rigid_motions(mesh.dim), essential)
        self.nodes = shared_nodes(mesh, degree)
        eta = _PENALTY if setting.penalty is None else setting.penalty
        weights = eta * harmonic_mean(mesh, mu) / mesh.diameters
        self.form = Form(
            mesh,
            self.nodes.basis,
            components=mesh.dim,
            order=1,
            stress=self.law,
            penalty=weights[..., None] * (essential | ~mesh.boundary[..., None]),
            data=data,
            anchors=self.kernel.anchors,
        )
        if degree % 2:
            self.space = OddDegree(mesh, self.nodes.basis, essential)
        else:
            self.space = EvenDegree(mesh, self.nodes, essential, self.kernel)
        if not all(entry.value.is_zero for entry in data):
            self.lift = self.space.lift(data)
        ratio = global_max(mesh.comm, (self.law.lame / mu).max(initial=0.0))
        # ν = 5/11 gives λ = 10μ but for rounding, which depends on the units.
        self.is_incompressible = ratio > INCOMPRESSIBLE * (1 + 1e-12)
        self.smoother_name = setting.smoother
        if setting.smoother == "auto":
            self.smoother_name = "divergence" if self.is_incompressible and degree == 1 else "full"

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        size = comb(degree + dim, dim)
        return Cost(size, size**2, 400 * size)

    def build_smoother(self) -> NodalSmoother | DivergenceSmoother:
        conserving = self.smoother_name == "divergence"
        nodal = NodalSmoother(
            self.mesh,
            self.nodes,
            "full" if conserving else self.smoother_name,
            self.setting.averaging,
            self.coefficient,
            self.space.essential,
            self.form.data,
            exact_means=True,
        )
        return DivergenceSmoother(nodal) if conserving else nodal

    def hierarchy(self, form: Form, scope: Scope) -> Hierarchy:
        matrix = scope.keep(assemble(form, self.space))
        return Hierarchy(matrix, [Level(matrix, {"ksp_type": "preonly", **factorisation(self.mesh.comm.size)})])

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        return elastic_outputs(solution, self._volumetric(solution), self.setting.material)

    def balance(self, solution: Field, load: Moments) -> FloatArray:
        """The residual of the equations that the boundary conditions have replaced."""
        mesh, volumetric = self.mesh, self._volumetric(solution)
        shear = replace(self.form, stress=Hooke(self.law.mu, 0 * self.law.lame))
        known = self.smoother.transpose(load)
        shear.add_boundary_load(known)
        weights = volumetric.coefficients[mesh.owned, 0] @ volumetric.basis.mass
        weights *= mesh.volumes[mesh.owned, None]
        residual = divergence_transposed(mesh, self.form.basis, weights)
        residual.values[...] += shear.apply(solution).values - known.values
        reactions = self.space.on_supports(residual)
        if isinstance(self.smoother, NodalSmoother | DivergenceSmoother):
            reactions -= self.smoother.held_load(load)
        return reactions

    def _volumetric(self, solution: Field) -> Field:
        """λ div U, with ghosts."""
        if isinstance(solution, Displacement):
            return solution.volumetric
        found = divergence(solution)
        found.coefficients[...] *= self.law.lame[:, None, None]
        return found
