"""The Gram matrices behind the quasi-optimality constants, applied without storing them.

Each takes the method and the owned unknowns of a test function σ. All collective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.faces import Faces
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.form import Anchors
from qopt_mpi.fem.penalty import harmonic_mean
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level, System
from qopt_mpi.problems.base import Problem


def smoothed_energy(method: Problem, unknowns: FloatArray) -> FloatArray:
    """The matrix G of a(Eσ, Eσ)."""
    smoothed = method.smoother.apply(method.space.field(unknowns))
    return method.space.restrict(method.smoother.transpose(method.form.stiffness(smoothed)))


def face_residual(method: Problem, unknowns: FloatArray) -> FloatArray:
    """The matrix T of ∫_Σ ψ²/ω, with ψ = ω [trace σ] - θ {flux σ}."""
    form = method.form

    def add(field: Field, faces: Faces, moments: Functional) -> None:
        weight = form.weight(faces)
        psi = weight * form.jump(field, faces) - form.symmetry * form.mean_flux(field, faces)
        form.add_jump(moments, faces, psi)
        form.add_mean_flux(moments, faces, -form.symmetry * psi / np.where(weight > 0, weight, 1))

    return _on_faces(method, unknowns, add)


def face_flux(method: Problem, unknowns: FloatArray) -> FloatArray:
    """The matrix of ∫_Σ (h/κ_F) {flux σ}²."""
    form, mesh = method.form, method.mesh
    weights = mesh.face_diameters / harmonic_mean(mesh, method.coefficient)

    def add(field: Field, faces: Faces, moments: Functional) -> None:
        flux = form.mean_flux(field, faces) * weights[faces.first.cells, faces.first.face]
        form.add_mean_flux(moments, faces, flux)

    return _on_faces(method, unknowns, add)


def broken_energy_system(method: Problem) -> System:
    """Σ_K a_K(σ, σ), made regular without changing its largest ratio to `face_flux`.

    Neither sees a piecewise polynomial of degree k - 1, and adding one can zero the values at
    the first vertex (k = 1) or at all vertices (k = 2) of every cell. Springs hold those.
    """
    mesh, form = method.mesh, method.form
    held = np.eye(mesh.dim + 1)[: 1 if form.order == 1 else None, None]
    springs = Anchors(np.arange(mesh.n_owned), np.broadcast_to(held, (mesh.n_owned, *held.shape)))
    energy = replace(form.norm(), penalty=0 * form.penalty, anchors=springs)

    def hierarchy(scope: PetscScope) -> Hierarchy:
        matrix = scope.keep(assemble(energy, method.space))
        return Hierarchy(matrix, [Level(matrix, {"ksp_type": "preonly", "pc_type": "pbjacobi"})])

    return System(mesh.dim, True, lambda scope: hierarchy(scope).operator, hierarchy)


def noise(method: Problem) -> FloatArray:
    """A functional that looks random, and is the same for every partition."""
    mesh, form = method.mesh, method.form
    shape = (mesh.n_owned, form.components, form.basis.size)
    keys = mesh.ids[mesh.owned, None] * (shape[1] * shape[2]) + np.arange(shape[1] * shape[2])
    values = (1e4 * np.sin(1.0 + keys)) % 1 - 0.5
    return method.space.restrict(Functional(mesh, form.basis, values.reshape(shape)))


def _on_faces(
    method: Problem, unknowns: FloatArray, add: Callable[[Field, Faces, Functional], None]
) -> FloatArray:
    form, field = method.form, method.space.field(unknowns)
    moments = Functional.zero(form.mesh, form.basis, form.components, ghosts=True)
    for faces in form.all_faces():
        add(field, faces, moments)
    form.mesh.halo.accumulate(moments.values)
    return method.space.restrict(moments)
