"""Crouzeix-Raviart elements with Hansbo and Larson's penalty."""

from dataclasses import replace
from math import comb

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.crouzeix_raviart import CrouzeixRaviart, EvenDegree, OddDegree
from qopt_mpi.fem.derivatives import Hooke, divergence, rigid_motions
from qopt_mpi.fem.faces import face_batches
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.fem.penalty import harmonic_mean
from qopt_mpi.fem.quadrature import cell_batches
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Constraint, System, TwoLevel
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.parallel import global_max
from qopt_mpi.preconditioners.elasticity import elastic_levels
from qopt_mpi.preconditioners.pressure import STIFF, Pressure
from qopt_mpi.problems.base import Cost, Outputs, Problem, ProblemData
from qopt_mpi.problems.stresses import Displacement, elastic_outputs
from qopt_mpi.smoothers.divergence import DivergenceSmoother
from qopt_mpi.smoothers.nodal import NodalSmoother

# Of 0.5 to 30 this η gave the least L² error, for small and large λ alike.
_PENALTY = 2.0
# Weak anchors leave the lowest modes rigid, and so the same on all levels of the multigrid.
_SLACK = 0.1
# With λ above this multiple of μ, the automatic smoother conserves the divergence.
_INCOMPRESSIBLE = 10.0
# No larger multiple is factorised: the factors lose as many digits as it has.
_FACTORISED = 100.0


class Elasticity(Problem):
    """b(s, σ) = Σ_K ∫ 2μ ε(s):ε(σ) + λ div s div σ + ∫_Σ (η μ_F / h) [s]·[σ]."""

    space: CrouzeixRaviart

    def __init__(self, setting: ProblemData) -> None:
        super().__init__(setting)
        mesh, degree = setting.mesh, setting.degree
        self.law = Hooke(setting.material["mu"], setting.material["lambda"])
        mu = self.coefficient = self.law.mu
        essential, data = setting.faces(mesh.dim, "dirichlet"), setting.values("dirichlet")
        self.null_space = NullSpace(mesh, rigid_motions(mesh.dim), essential)
        self.nodes = shared_nodes(mesh, degree)
        eta = _PENALTY if setting.penalty is None else setting.penalty
        weights = eta * harmonic_mean(mesh, mu) / mesh.face_diameters
        anchors = self.null_space.anchors
        self.form = Form(
            mesh,
            self.nodes.basis,
            components=mesh.dim,
            order=1,
            stress=self.law,
            penalty=weights[..., None] * (essential | ~mesh.boundary[..., None]),
            data=data,
            anchors=anchors and replace(anchors, motions=_SLACK * anchors.motions),
        )
        if degree % 2:
            self.space = OddDegree(mesh, self.nodes.basis, essential)
        else:
            self.space = EvenDegree(mesh, self.nodes, essential, self.null_space)
        if not all(entry.value.is_zero for entry in data):
            self.lift = self.space.lift(data)
        self.ratio = global_max(mesh.comm, (self.law.lame / mu).max(initial=0.0))
        self.smoother_name = setting.smoother
        if setting.smoother == "auto":
            conserving = degree == 1 and self.ratio > _INCOMPRESSIBLE
            self.smoother_name = "divergence" if conserving else "full"

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        if degree == 1:
            return Cost(3, 30, 1900) if dim == 2 else Cost(6, 100, 3900)
        size = 2 * comb(degree + 2, 2)
        return Cost(size - 3 * degree, 2 * size**2, 70 * size**2)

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

    def hierarchy(self, form: Form, scope: PetscScope) -> TwoLevel:
        if self.ratio <= STIFF:
            return elastic_levels(form, self.space, self.nodes, self.null_space, scope)
        pressure = self._pressure(form)
        levels = elastic_levels(pressure.soft, self.space, self.nodes, self.null_space, scope)
        return replace(levels, constraint=pressure.constraint(scope))

    def system(self, form: Form | None = None) -> System:
        def constrained(scope: PetscScope) -> tuple[PETSc.Mat, Constraint]:
            pressure = self._pressure(form or self.form, _FACTORISED)
            return scope.keep(assemble(pressure.soft, self.space)), pressure.constraint(scope)

        system = super().system(form)
        return replace(system, constrained=constrained) if self.ratio > _FACTORISED else system

    def with_multipliers(self, solution: Field, multipliers: FloatArray) -> Displacement:
        volumetric = self._pressure(self.form).volumetric(solution, multipliers)
        return Displacement(solution.mesh, solution.basis, solution.coefficients, volumetric)

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        return elastic_outputs(solution, self._volumetric(solution), self.setting.material)

    def smoothed_load(self, load: Functional) -> Functional:
        moments = super().smoothed_load(load)
        # Kept for the reactions, which would otherwise smooth the load a second time.
        self._on_supports = self.space.on_supports(moments)
        return moments

    def balance(self, solution: Field, load: Functional) -> FloatArray:
        """The residual of the equations that the boundary conditions have replaced."""
        internal = self.space.on_supports(self._forces(solution))
        if isinstance(self.smoother, NodalSmoother | DivergenceSmoother):
            internal -= self.smoother.held_load(load)
        return internal - self._on_supports

    def _pressure(self, form: Form, kept: float = 0.0) -> Pressure:
        return Pressure(form, self.law, self.space, self.lift if form is self.form else None, kept)

    def _forces(self, solution: Field) -> Functional:
        """σ ↦ b(U, σ), with U - g in the penalty, on the cells near the supports."""
        mesh, form, near = self.mesh, self.form, self.space.near_supports()
        forces = Functional.zero(mesh, form.basis, mesh.dim)
        volumetric, shear = self._volumetric(solution), Hooke(self.law.mu, 0 * self.law.lame)
        identity = np.eye(mesh.dim)[..., None, None]
        for batch in cell_batches(
            mesh, form.basis, 2 * form.basis.degree - 2, np.flatnonzero(near)
        ):
            stress = shear(batch.cells, solution.evaluate(batch.cells, batch.points, 1))
            stress += identity * volumetric.evaluate(batch.cells, batch.points)
            forces.add(batch.cells, batch.points, stress * batch.weights)
        sides = np.broadcast_to(near[:, None], (mesh.n_owned, mesh.dim + 1))
        for faces in face_batches(mesh, sides, 2 * form.basis.degree + 4):
            misfit = form.jump(solution, faces) - form.prescribed(faces)
            side = faces.first
            forces.add(side.cells, side.points, form.weight(faces) * misfit * faces.weights)
        return forces

    def _volumetric(self, solution: Field) -> Field:
        """λ div U, with ghosts."""
        if isinstance(solution, Displacement):
            return solution.volumetric
        found = divergence(solution)
        found.coefficients[...] *= self.law.lame[:, None, None]
        return found
