"""Linear elasticity: on Crouzeix-Raviart's space, on broken polynomials, or on continuous ones."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.continuous import Continuous, HeldSpace
from qopt_mpi.fem.crouzeix_raviart import EvenDegree, OddDegree
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.dilatation import CellDilatation, Dilatation
from qopt_mpi.fem.essential import DirichletNodes, Prescribed
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Fourier, Hooke, Law
from qopt_mpi.fem.null_space import ZeroEnergyModes
from qopt_mpi.fem.penalty import face_weights, harmonic_mean
from qopt_mpi.fem.quadrature import cell_batches
from qopt_mpi.fem.space import Space
from qopt_mpi.fem.terms import Restricted, Stiffness, Term
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.parallel import global_max, together
from qopt_mpi.problems.base import Outputs, Problem, ProblemData
from qopt_mpi.problems.restraints import Restraints
from qopt_mpi.problems.solid import Solid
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
_LOCKING = (
    "continuous elements lock in a nearly incompressible material (lambda is {:.3g} mu): the body "
    "is too stiff, its stresses oscillate and the solver is slow. Leave out method.variant; the "
    "default does not lock"
)


class Elasticity(Problem):
    """b(s, σ) = Σ_K ∫ 2μ ε(s):ε(σ) + ∫ λ div_h s div_h σ + the terms on Σ.

    On Crouzeix-Raviart's space these are Hansbo and Larson's ∫_Σ (η μ_F / h) [s]·[σ]. In 3D that
    space has no simple basis above degree 1. There all broken polynomials take its place, with
    the symmetric interior penalty terms of 2μ ε.

    Attributes:
        dilatation: The term of λ, or None if a Voigt matrix gives all. Where div_h is div, `form`
            has it within its law.
        ratio: The largest λ/μ.
        sides: What weights the averages on faces, if not μ.
    """

    dilatation: Dilatation | None = None
    sides: FloatArray | None = None

    def __init__(self, data: ProblemData) -> None:
        super().__init__(data)
        self.restraints = held = Restraints(data)
        mesh = self.mesh = held.mesh
        self.essential, self.nodes = held.essential, shared_nodes(mesh, data.degree)
        solid = self.solid = Solid(mesh, data.material, data.plane_stress)
        self.scale = solid.mu
        if solid.lame is not None:
            self.dilatation = CellDilatation(mesh, solid.lame)
        ratios = 0 * solid.mu if solid.lame is None else solid.lame.by_cell / solid.mu
        self.ratio = global_max(mesh.comm, ratios.max(initial=0.0))
        continuous = data.variant == "continuous"
        broken = not continuous and self._needs_broken_space()
        terms = self._broken_terms() if broken else self._terms(0.0 if continuous else data.penalty)
        self.set_form(
            terms, rigid_motions(mesh.dim, mesh.axisymmetric), pin=_SLACK, holding=held.holding
        )
        self.space = Space(mesh, self.nodes.basis, mesh.dim) if broken else self._space(continuous)
        if isinstance(self.space, HeldSpace) and held.has_values:
            self.lift = self.lifted(held.values)
        self.smoother_name = "identity" if continuous else self._choose_smoother()
        if continuous and self.ratio > _INCOMPRESSIBLE:
            self.notes = [_LOCKING.format(self.ratio)]

    def _space(self, continuous: bool) -> HeldSpace:
        mesh, given = self.mesh, (self.essential, self.restraints.normals)
        if continuous:
            return Continuous(mesh, DirichletNodes(mesh, self.nodes, *given))
        if self.data.degree % 2:
            return OddDegree(mesh, self.nodes.basis, *given)
        return EvenDegree(mesh, DirichletNodes(mesh, self.nodes, *given), self.null_space)

    def _terms(self, eta: float | None) -> list[Term]:
        """Those of a space whose jumps have no moments."""
        mesh, solid, held = self.mesh, self.solid, self.restraints
        penalty = np.broadcast_to(0.0, self.essential.shape)
        if eta != 0:
            weights = (eta or _PENALTY) * harmonic_mean(mesh, solid.mu) / mesh.face_diameters
            penalty = weights[..., None] * (held.acting | ~mesh.boundary[..., None])
        jumps = InteriorPenalty(mesh, solid.law, 1, penalty, data=held.values, normals=held.normals)
        if solid.hoop is None:
            return [Stiffness(solid.law), jumps]
        return [Stiffness(solid.shear), jumps, solid.hoop, *filter(None, [self.dilatation])]

    def _needs_broken_space(self) -> bool:
        """Crouzeix-Raviart's has no simple basis in 3D, and its moments catch on facets."""
        mesh, degree, normals = self.mesh, self.data.degree, self.restraints.normals
        # The flux terms do not know what a hoop strain adds to an anisotropic stress.
        possible = self.solid.lame is not None or not mesh.axisymmetric
        catches = degree % 2 == 1 and normals is not None and normals.is_curved
        return degree > 1 and (mesh.dim == 3 or (catches and possible))

    def _broken_terms(self) -> list[Term]:
        mesh, solid, held, law = self.mesh, self.solid, self.restraints, self.solid.shear
        inner = held.acting & ~mesh.boundary[..., None]
        jumps = [self._fluxes(mesh, law, (held.acting | ~mesh.boundary[..., None]) & ~inner)]
        if global_max(mesh.comm, int(inner.any())):
            # For the components that it holds, an inner face is a boundary of both its cells.
            jumps.append(self._fluxes(mesh.cut(inner.any(axis=2)), law, inner))
        if solid.lame is None:
            self.sides = law.on_sides(mesh, mesh.dim, 1)
        else:
            self.dilatation = Dilatation(mesh, solid.lame, jumps)
        return [Stiffness(law), *jumps, *filter(None, (solid.hoop, self.dilatation))]

    def _fluxes(self, mesh: Mesh, law: Law, acting: BoolArray) -> InteriorPenalty:
        """The interior penalty terms of a law, on the chosen faces and components."""
        eta, held, factor, bound = self.data.penalty, self.restraints, 1, law
        if eta == 0:
            raise InputError(
                "method.penalty cannot be 0 here: nothing else controls the jumps between cells. "
                'Use "auto" or a positive number'
            )
        if isinstance(law, Hooke):
            # The square of the flux reaches 2μ times the energy density, but η counts in μ.
            factor, bound = 2, Fourier(law.mu.times(np.full(mesh.n_local, 2.0)))
        given = mesh.dim, 1, self.data.degree, acting.any(axis=2), eta and eta / factor
        weights = face_weights(mesh, bound, *given)
        if weights.safe is not None:
            self.safe_penalty = max(self.safe_penalty or 0, factor * weights.safe)
        penalty = weights.penalty[..., None] * acting
        return InteriorPenalty(mesh, law, 1, penalty, weights.average, 1, held.values, held.normals)

    def _choose_smoother(self) -> str:
        name, possible = self.data.smoother, not self.mesh.axisymmetric
        if name == "divergence" and not possible:
            raise InputError(
                'method.smoother = "divergence" is not available with mesh.axisymmetric; '
                'use "full", which does not lock either'
            )
        conserving = possible and self.data.degree <= 2 and self.ratio > _INCOMPRESSIBLE
        return name if name != "auto" else "divergence" if conserving else "full"

    def build_smoother(self) -> NodalSmoother | DivergenceSmoother:
        conserving, held = self.smoother_name == "divergence", self.restraints
        nodal = NodalSmoother(
            self.mesh,
            self.nodes,
            "full" if conserving else self.smoother_name,
            self.data.averaging,
            self.scale,
            self.essential,
            held.values,
            exact_means=isinstance(self.space, HeldSpace),
            normals=held.normals,
            sides=self.sides,
            pull=self.surroundings.pull(),
        )
        if not conserving:
            return nodal
        jumps = [t for t in self.form.of_kind(InteriorPenalty) if t.average is not None]
        return DivergenceSmoother(nodal, Dilatation(self.mesh, Coefficient(self.scale), jumps))

    def lifted(self, values: Sequence[Prescribed]) -> Field:
        assert isinstance(self.space, HeldSpace)
        return self.space.lift(values)

    @property
    def held_values(self) -> Sequence[Prescribed]:
        return self.restraints.values

    def with_values(self, more: Prescribed) -> "Elasticity":
        new = super().with_values(more)
        new.restraints = copy(self.restraints)
        new.restraints.values, new.restraints.has_values = [*self.held_values, more], True
        if self.dilatation is not None and self.dilatation.jumps:
            new.dilatation = replace(self.dilatation, jumps=new.form.of_kind(InteriorPenalty))
            new.form = new.form.changed(Dilatation, lambda _: cast(Term, new.dilatation))
        return new

    def right_side(self, tested: Functional) -> FloatArray:
        mesh, term = self.mesh, self.dilatation
        if term is not None and term.jumps and self.restraints.has_values:
            data = Functional.zero(mesh, tested.basis, mesh.dim, ghosts=True)
            with together(mesh.comm):
                term.add_boundary_load(data)
            tested = replace(tested, values=tested.values + mesh.halo.accumulate(data.values))
        return super().right_side(tested)

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        return elastic_outputs(self.solid, self.data.regions, solution, self.volumetric(solution))

    def volumetric(self, solution: Field) -> Field | None:
        """λ div_h U in P_{p-1} with ghosts, if the material has a λ."""
        if isinstance(solution, Displacement):
            return solution.volumetric
        if self.dilatation is None:
            return None
        with together(self.mesh.comm):
            values = self.dilatation.stress(solution.basis, self.dilatation.divergence(solution))
        return Field(self.mesh, lower(solution.basis), values[:, None]).with_ghosts()

    def internal_forces(self, solution: Field, functional: Functional) -> None:
        """Add v ↦ Σ_K ∫ stress(U):ε(v), without heat, to a functional of any basis."""
        mesh = self.mesh
        if self.solid.shear.varies or mesh.axisymmetric:
            self.add_stress(solution, functional, np.arange(mesh.n_owned))
            return
        data, volumetric = lower(solution.basis), self.volumetric(solution)
        for part in chunks(mesh.n_owned, functional.values[:1].size):
            functional.add_polynomial(
                part, data, self._stress(solution, volumetric, part, data.nodes)
            )

    def add_stress(self, solution: Field, functional: Functional, cells: IntArray) -> None:
        with together(self.mesh.comm):
            for term in filter(None, (Stiffness(self.solid.shear), self.solid.hoop)):
                Restricted(term, cells).add_action(solution, functional)
        self.add_normal_stress(functional, self.volumetric(solution), cells)

    def add_normal_stress(
        self, functional: Functional, stress: Field | None, cells: IntArray | None = None
    ) -> None:
        """Add v ↦ Σ_K ∫ stress div v over the given or all owned cells. Rank-local."""
        if stress is not None and self.dilatation is not None:
            term, basis = self.dilatation.conforming(), functional.basis
            for batch in cell_batches(
                self.mesh, basis, stress.basis.degree + basis.degree - 1, cells
            ):
                values = stress.evaluate(batch.cells, batch.points)[0] * batch.weights
                for factors in term.factors(batch.cells, batch.points, values):
                    functional.add(batch.cells, batch.points, factors)

    def reactions(self, solution: Field, load: Functional, tested: Functional) -> FloatArray:
        """The flux through the held faces, or the residual of the equations that they replace."""
        mesh, volumetric = self.mesh, self.volumetric(solution)
        if isinstance(self.space, HeldSpace):
            forces = self._residual(self.space, solution, volumetric, tested)
            if self.restraints.normals is not None:
                # Between the nodes of a curved roller, the penalty bears a little too.
                with together(mesh.comm):
                    forces += self.form.jumps.boundary_flux(solution)
        else:
            with together(mesh.comm):
                forces = np.sum(
                    [t.boundary_flux(solution) for t in self.form.of_kind(InteriorPenalty)], 0
                )
            if self.dilatation is not None and volumetric is not None:
                forces += self.dilatation.boundary_force(
                    solution.basis, volumetric.coefficients[:, 0]
                )
        if isinstance(self.smoother, NodalSmoother | DivergenceSmoother):
            forces -= self.smoother.held_load(load)
        forces[self.restraints.axis[mesh.owned], 0] = 0
        return forces

    def _residual(
        self, space: HeldSpace, solution: Field, volumetric: Field | None, tested: Functional
    ) -> FloatArray:
        solid, near = self.solid, space.near_supports()
        terms = filter(None, (Stiffness(solid.shear), self.form.jumps, solid.hoop))
        form, loads = (
            replace(self.form, terms=tuple(terms)),
            replace(tested, values=tested.values.copy()),
        )
        form.add_boundary_load(loads)
        residual = form.apply_near(solution, self.mesh.halo.extend(near))
        self.add_normal_stress(residual, volumetric, np.flatnonzero(near))
        residual.values[...] -= loads.values
        return space.on_supports(
            residual,
            partial(self._stress, solution, volumetric)
            if self.smoother_name == "identity"
            else None,
        )

    def _stress(
        self, solution: Field, volumetric: Field | None, cells: Selection, points: FloatArray
    ) -> FloatArray:
        """In the mesh's own directions, without what the hoop strain adds to it."""
        stress = self.solid.shear(cells, points, solution.evaluate(cells, points, 1))
        if volumetric is not None:
            stress += np.eye(self.mesh.dim)[..., None, None] * volumetric.evaluate(cells, points)
        return stress


def rigid_motions(dim: int, axisymmetric: bool = False) -> ZeroEnergyModes:
    """The translations, then the rotations. A body of revolution can only move along its axis."""
    if axisymmetric:
        return ZeroEnergyModes(np.eye(2, 3, -1)[None], ["translation along y"], _ADVICE)
    planes = {"in the plane": (0, 1)}
    if dim == 3:
        planes = {"about x": (1, 2), "about y": (2, 0), "about z": (0, 1)}
    affine = np.zeros((dim + len(planes), dim, dim + 1))
    affine[:dim, :, 0] = np.eye(dim)
    for motion, (i, j) in enumerate(planes.values(), dim):
        affine[motion, i, 1 + j], affine[motion, j, 1 + i] = -1, 1
    names = [f"translation along {axis}" for axis in "xyz"[:dim]]
    return ZeroEnergyModes(affine, names + [f"rotation {plane}" for plane in planes], _ADVICE)
