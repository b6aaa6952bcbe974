"""The Gram matrices behind the quasi-optimality constants, applied without storing them.

Each takes the problem and the owned unknowns of a test function σ. All collective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.faces import Faces
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.penalty import harmonic_mean
from qopt_mpi.fem.terms import LowerOrder, Pin
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level, System
from qopt_mpi.problems.base import Problem


def smoothed_energy(problem: Problem, unknowns: FloatArray) -> FloatArray:
    """The matrix G of a(Eσ, Eσ)."""
    smoothed = problem.smoother.apply(problem.space.field(unknowns))
    stress = Functional.zero(problem.mesh, smoothed.basis, problem.form.components)
    for term in filter(None, (t.conforming() for t in problem.form.without(LowerOrder).terms)):
        term.add_action(smoothed, stress)
    return problem.space.restrict(problem.smoother.transpose(stress))


def face_residual(problem: Problem, unknowns: FloatArray) -> FloatArray:
    """The matrix T of ∫_Σ ψ²/ω, with ψ = ω [trace σ] - θ {flux σ}."""

    def add(jumps: InteriorPenalty, field: Field, faces: Faces, functional: Functional) -> None:
        weight = jumps.weight(faces)
        psi = weight * jumps.jump(field, faces) - jumps.symmetry * jumps.mean_flux(field, faces)
        jumps.add_jump(functional, faces, psi)
        jumps.add_mean_flux(
            functional, faces, -jumps.symmetry * psi / np.where(weight > 0, weight, 1)
        )

    return _on_faces(problem, unknowns, add)


def face_flux(problem: Problem, unknowns: FloatArray) -> FloatArray:
    """The matrix of ∫_Σ (h/κ_F) {flux σ}²."""
    form, mesh = problem.form, problem.mesh
    weights = mesh.face_diameters / harmonic_mean(
        mesh, form.jumps.law.on_sides(mesh, form.components, form.order)
    )

    def add(jumps: InteriorPenalty, field: Field, faces: Faces, functional: Functional) -> None:
        flux = jumps.mean_flux(field, faces) * weights[faces.first.cells, faces.first.face]
        jumps.add_mean_flux(functional, faces, flux)

    return _on_faces(problem, unknowns, add)


def broken_energy_system(problem: Problem) -> System:
    """Σ_K a_K(σ, σ), made regular without changing its largest ratio to `face_flux`.

    Neither sees a piecewise polynomial of degree k - 1, and adding one can zero the values at
    the first vertex (k = 1) or at all vertices (k = 2) of every cell. Pins hold those. In
    elasticity they hold the rigid motions of every cell.
    """
    mesh, form = problem.mesh, problem.form
    held = np.eye(mesh.dim + 1)[: 1 if form.order == 1 else None, None]
    roots = np.sqrt(problem.scale * mesh.volumes ** (1 - 2 * form.order / mesh.dim))[mesh.owned]
    if form.components > 1:
        arms = (mesh.corners - mesh.corners[:, :1]) / mesh.face_diameters[:, :1, None]
        affine = problem.null_space.motions.affine
        held = affine[..., :1] + np.einsum("kcd,nvd->nkcv", affine[..., 1:], arms[mesh.owned])
    pin = Pin(np.arange(mesh.n_owned), roots[:, None, None, None] * held)
    energy = replace(form, terms=(form.stiffness, form.jumps.norm(), pin)).only_on(
        np.zeros_like(mesh.boundary)
    )

    def hierarchy(scope: PetscScope) -> Hierarchy:
        matrix = scope.keep(assemble(energy, problem.space))
        return Hierarchy(matrix, [Level(matrix, {"ksp_type": "preonly", "pc_type": "pbjacobi"})])

    return System(mesh.dim, True, lambda scope: hierarchy(scope).operator, hierarchy)


def noise(problem: Problem) -> FloatArray:
    """A functional that looks random, and is the same for every partition."""
    mesh, form = problem.mesh, problem.form
    shape = (mesh.n_owned, form.components, form.basis.size)
    keys = mesh.ids[mesh.owned, None] * (shape[1] * shape[2]) + np.arange(shape[1] * shape[2])
    values = (1e4 * np.sin(1.0 + keys)) % 1 - 0.5
    return problem.space.restrict(Functional(mesh, form.basis, values.reshape(shape)))


def _on_faces(
    problem: Problem,
    unknowns: FloatArray,
    add: Callable[[InteriorPenalty, Field, Faces, Functional], None],
) -> FloatArray:
    form, field = problem.form, problem.space.field(unknowns)
    functional = Functional.zero(form.mesh, form.basis, form.components, ghosts=True)
    for jumps in form.of_kind(InteriorPenalty):
        for faces in jumps.faces(form.basis):
            add(jumps, field, faces, functional)
    form.mesh.halo.accumulate(functional.values)
    return problem.space.restrict(functional)
