"""Crouzeix-Raviart elements with Hansbo and Larson's penalty."""

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.crouzeix_raviart import CrouzeixRaviart, EvenDegree, OddDegree
from qopt_mpi.fem.derivatives import divergence
from qopt_mpi.fem.faces import face_batches
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.null_space import ZeroEnergyModes
from qopt_mpi.fem.penalty import harmonic_mean
from qopt_mpi.fem.quadrature import cell_batches
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.parallel import global_max
from qopt_mpi.problems.base import Outputs, Problem, ProblemData
from qopt_mpi.problems.stresses import Displacement, elastic_outputs
from qopt_mpi.smoothers.divergence import DivergenceSmoother
from qopt_mpi.smoothers.nodal import NodalSmoother

# Of 0.5 to 30 this η gave the least L² error, for small and large λ alike.
_PENALTY = 2.0
# A weak pin leaves the lowest modes rigid, and so the same on all levels of the multigrid.
_SLACK = 0.04
# With λ above this multiple of μ, the automatic smoother conserves the divergence.
_INCOMPRESSIBLE = 10.0
_ADVICE = "Add a [[boundary]] entry that prevents this motion, or balance the load."


class Elasticity(Problem):
    """b(s, σ) = Σ_K ∫ 2μ ε(s):ε(σ) + λ div s div σ + ∫_Σ (η μ_F / h) [s]·[σ]."""

    space: CrouzeixRaviart

    def __init__(self, data: ProblemData) -> None:
        super().__init__(data)
        mesh, degree = data.mesh, data.degree
        self.law = Hooke(data.material["mu"], data.material["lambda"])
        mu, values = self.law.scale, data.values("dirichlet")
        essential = self.essential = data.faces(mesh.dim, "dirichlet")
        self.nodes = shared_nodes(mesh, degree)
        eta = _PENALTY if data.penalty is None else data.penalty
        weights = eta * harmonic_mean(mesh, mu) / mesh.face_diameters
        penalty = weights[..., None] * (essential | ~mesh.boundary[..., None])
        terms = Stiffness(self.law), InteriorPenalty(mesh, self.law, 1, penalty, data=values)
        self.set_form(terms, rigid_motions(mesh.dim), pin=_SLACK)
        if degree % 2:
            self.space = OddDegree(mesh, self.nodes.basis, essential)
        else:
            self.space = EvenDegree(mesh, self.nodes, essential, self.null_space)
        if not all(entry.value.is_zero for entry in values):
            self.lift = self.space.lift(values)
        self.ratio = global_max(mesh.comm, (self.law.lame.by_cell / mu).max(initial=0.0))
        self.smoother_name = data.smoother
        if data.smoother == "auto":
            conserving = degree == 1 and self.ratio > _INCOMPRESSIBLE
            self.smoother_name = "divergence" if conserving else "full"

    def build_smoother(self) -> NodalSmoother | DivergenceSmoother:
        conserving = self.smoother_name == "divergence"
        nodal = NodalSmoother(
            self.mesh,
            self.nodes,
            "full" if conserving else self.smoother_name,
            self.data.averaging,
            self.scale,
            self.space.essential,
            self.form.jumps.data,
            exact_means=True,
        )
        return DivergenceSmoother(nodal) if conserving else nodal

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        return elastic_outputs(solution, self._volumetric(solution), self.data)

    def reactions(self, solution: Field, load: Functional, tested: Functional) -> FloatArray:
        """The residual of the equations that the boundary conditions have replaced."""
        residual = self._forces(solution)
        residual.values[...] -= tested.values
        internal = self.space.on_supports(residual)
        if isinstance(self.smoother, NodalSmoother | DivergenceSmoother):
            internal -= self.smoother.held_load(load)
        return internal

    def _forces(self, solution: Field) -> Functional:
        """σ ↦ b(U, σ), with U - g in the penalty, on the cells near the supports."""
        mesh, form, near = self.mesh, self.form, self.space.near_supports()
        forces = Functional.zero(mesh, form.basis, mesh.dim)
        volumetric, shear = (
            self._volumetric(solution),
            Hooke(self.law.mu, Coefficient(np.zeros(mesh.n_local))),
        )
        identity = np.eye(mesh.dim)[..., None, None]
        for batch in cell_batches(
            mesh, form.basis, 2 * form.basis.degree - 2, np.flatnonzero(near)
        ):
            stress = shear(
                batch.cells, batch.points, solution.evaluate(batch.cells, batch.points, 1)
            )
            stress += identity * volumetric.evaluate(batch.cells, batch.points)
            forces.add(batch.cells, batch.points, stress * batch.weights)
        sides = np.broadcast_to(near[:, None], (mesh.n_owned, mesh.dim + 1))
        for faces in face_batches(mesh, sides, 2 * form.basis.degree + 4):
            misfit = form.jumps.jump(solution, faces) - form.jumps.prescribed(faces)
            side = faces.first
            forces.add(side.cells, side.points, form.jumps.weight(faces) * misfit * faces.weights)
        return forces

    def _volumetric(self, solution: Field) -> Field:
        """λ div U, with ghosts."""
        if isinstance(solution, Displacement):
            return solution.volumetric
        found = divergence(solution)
        found.coefficients[...] *= self.law.lame.by_cell[:, None, None]
        return found


def rigid_motions(dim: int) -> ZeroEnergyModes:
    """The translations, then the rotations."""
    planes = {"in the plane": (0, 1)}
    if dim == 3:
        planes = {"about x": (1, 2), "about y": (2, 0), "about z": (0, 1)}
    affine = np.zeros((dim + len(planes), dim, dim + 1))
    affine[:dim, :, 0] = np.eye(dim)
    for motion, (i, j) in enumerate(planes.values(), dim):
        affine[motion, i, 1 + j], affine[motion, j, 1 + i] = -1, 1
    names = [f"translation along {axis}" for axis in "xyz"[:dim]]
    return ZeroEnergyModes(affine, names + [f"rotation {plane}" for plane in planes], _ADVICE)
