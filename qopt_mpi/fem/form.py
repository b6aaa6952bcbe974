"""The interior penalty form that all three problems are instances of.

With k the order of the derivative in the energy,

    b(s, σ) = Σ_K ∫ stress(s) : D^k σ - ∫_Σ {flux s} [trace σ] - θ ∫_Σ [trace s] {flux σ}
              + ∫_Σ ω [trace s] [trace σ],

where trace v is v for k = 1 and ∂v/∂n for k = 2, and flux v is stress(v) contracted k times
with n. The form acts on broken polynomials; a method restricts it to its space.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.fem.essential import Prescribed, prescribed_values
from qopt_mpi.fem.faces import Faces, contract, face_batches, spread
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.quadrature import cell_batches
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.reference import Basis

# The material: derivatives (c, *directions, q, n) in n cells to stresses of that shape.
Law = Callable[[Selection, FloatArray], FloatArray]


@dataclass(frozen=True)
class Anchors:
    """Springs that hold each floating part in one cell, and bear nothing under a balanced load.

    Attributes:
        cells: The owned ones among those cells, ascending.
        motions: Orthonormal vertex values of the free motions there, zero rows for the held
            ones; shape (n, n_motions, c, dim + 1).
    """

    cells: IntArray
    motions: FloatArray


@dataclass(frozen=True)
class Form:
    """The form b. Arrays have rows for all local cells.

    Attributes:
        basis: The broken polynomials of each of the `components`.
        penalty: ω on each side, by component, zero outside Σ; shape (n_local, dim + 1, c).
        average: Each side's weight in {flux}, zero outside Σ; shape (n_local, dim + 1). None
            leaves out both flux terms.
        symmetry: θ.
        data: The prescribed traces on the boundary faces of Σ.
        anchors: Added to matrices, to make them regular; no part of `apply` or the norm.
    """

    mesh: Mesh
    basis: Basis
    components: int
    order: int
    stress: Law
    penalty: FloatArray
    average: FloatArray | None = None
    symmetry: float = 1.0
    data: Sequence[Prescribed] = ()
    anchors: Anchors | None = None

    @property
    def is_symmetric(self) -> bool:
        return self.average is None or self.symmetry == 1

    @property
    def active(self) -> BoolArray:
        """The sides of Σ."""
        return np.asarray(np.einsum("nfc->nf", self.penalty) > 0)

    def norm(self) -> "Form":
        """The inner product of ‖·‖_η."""
        return replace(self, average=None)

    def transposed(self) -> "Form":
        """(s, σ) ↦ b(σ, s)."""
        return self if self.average is None else replace(self, average=self.symmetry * self.average)

    def only_on(self, faces: BoolArray) -> "Form":
        """The form with Σ cut down to the chosen faces."""
        average = None if self.average is None else self.average * faces
        return replace(self, penalty=self.penalty * faces[..., None], average=average)

    def inner_faces(self) -> Iterator[Faces]:
        """Every inner face of Σ, on one rank, with a rule for products of traces."""
        mesh = self.mesh
        chosen = mesh.first_sides() & (self.active & ~mesh.boundary)[mesh.owned]
        return face_batches(mesh, chosen, 2 * (self.basis.degree - self.order + 1))

    def boundary_faces(self) -> Iterator[Faces]:
        """The owned boundary faces of Σ, with a rule that also suits the data."""
        chosen = (self.active & self.mesh.boundary)[self.mesh.owned]
        return face_batches(self.mesh, chosen, 2 * self.basis.degree + 4)

    def all_faces(self) -> Iterator[Faces]:
        """Every face of Σ, on one rank."""
        return chain(self.inner_faces(), self.boundary_faces())

    def weight(self, faces: Faces) -> FloatArray:
        """ω, shape (c, 1, n)."""
        return self.penalty[faces.first.cells, faces.first.face].T[:, None]

    def prescribed(self, faces: Faces) -> FloatArray:
        """The prescribed trace on boundary faces, shape (c, q, n)."""
        side = faces.first
        return prescribed_values(
            self.mesh, self.data, side.cells, side.face, side.points, self.components
        )

    def jump(self, field: Field, faces: Faces) -> FloatArray:
        """[trace v] of a field with ghosts, shape (c, q, n)."""
        values = [field.evaluate(side.cells, side.points, self.order - 1) for side in faces.sides]
        return contract(values[0] if faces.on_boundary else values[0] - values[1], faces.normals)

    def mean_flux(self, field: Field, faces: Faces) -> FloatArray:
        """{flux v} of a field with ghosts, shape (c, q, n)."""
        total = np.zeros((self.components, *faces.weights.shape))
        if self.average is not None:
            for side in faces.sides:
                stress = self.stress(
                    side.cells, field.evaluate(side.cells, side.points, self.order)
                )
                total += self.average[side.cells, side.face] * contract(stress, faces.normals)
        return total

    def add_jump(self, moments: Functional, faces: Faces, values: FloatArray) -> None:
        """Add σ ↦ ∫ values · [trace σ] to moments with ghosts."""
        weights = spread(values * faces.weights, faces.normals, self.order - 1)
        for side in faces.sides:
            moments.add(side.cells, side.points, side.sign * weights)

    def add_mean_flux(self, moments: Functional, faces: Faces, values: FloatArray) -> None:
        """Add σ ↦ ∫ values · {flux σ} to moments with ghosts."""
        if self.average is not None:
            weights = spread(values * faces.weights, faces.normals, self.order)
            for side in faces.sides:
                stress = self.stress(side.cells, weights) * self.average[side.cells, side.face]
                moments.add(side.cells, side.points, stress)

    def stiffness(self, field: Field) -> Functional:
        """v ↦ Σ_K ∫ stress(field) : D^k v in the field's own basis. Rank-local."""
        moments = Functional.zero(self.mesh, field.basis, self.components)
        for batch in cell_batches(self.mesh, field.basis, 2 * (field.basis.degree - self.order)):
            stress = self.stress(batch.cells, field.evaluate(batch.cells, batch.points, self.order))
            moments.add(batch.cells, batch.points, stress * batch.weights)
        return moments

    def apply(self, field: Field) -> Functional:
        """σ ↦ b(field, σ), by quadrature. Collective."""
        field = field.with_ghosts()
        moments = Functional.zero(self.mesh, self.basis, self.components, ghosts=True)
        for faces in self.all_faces():
            jump = self.jump(field, faces)
            self.add_jump(moments, faces, self.weight(faces) * jump - self.mean_flux(field, faces))
            self.add_mean_flux(moments, faces, -self.symmetry * jump)
        owned = self.mesh.halo.accumulate(moments.values)
        return Functional(self.mesh, self.basis, owned + self.stiffness(field).values)

    def add_boundary_load(self, moments: Functional) -> None:
        """Add σ ↦ ∫ g (ω trace σ - θ flux σ) for the prescribed traces g. Collective."""
        if all(entry.value.is_zero for entry in self.data):
            return
        with together(self.mesh.comm):
            for faces in self.boundary_faces():
                data = self.prescribed(faces)
                self.add_jump(moments, faces, self.weight(faces) * data)
                self.add_mean_flux(moments, faces, -self.symmetry * data)

    def boundary_flux(self, field: Field) -> FloatArray:
        """∫_F flux v - ω (trace v - g) on boundary faces, shape (n_owned, dim + 1, c)."""
        totals = np.zeros((self.mesh.n_owned, self.mesh.dim + 1, self.components))
        for faces in self.boundary_faces():
            misfit = self.jump(field, faces) - self.prescribed(faces)
            flux = self.mean_flux(field, faces) - self.weight(faces) * misfit
            totals[faces.first.cells, faces.first.face] = (flux * faces.weights).sum(axis=1).T
        return totals

    def energy_density(self, cells: Selection, derivative: FloatArray) -> FloatArray:
        """stress(v) : D^k v, shape (q, n)."""
        product = self.stress(cells, derivative) * derivative
        return product.reshape(-1, *derivative.shape[-2:]).sum(axis=0)

    def jump_energy(
        self, field: Field, outside: Callable[[Faces], FloatArray] | None = None
    ) -> float:
        """∫_Σ ω [trace v]², with `outside`, or the data, beyond the boundary. Collective."""
        field, total = field.with_ghosts(), 0.0
        with together(self.mesh.comm):
            for faces in self.inner_faces():
                total += (self.weight(faces) * faces.weights * self.jump(field, faces) ** 2).sum()
            for faces in self.boundary_faces():
                misfit = self.jump(field, faces) - (outside or self.prescribed)(faces)
                total += (self.weight(faces) * faces.weights * misfit**2).sum()
        return float(global_sum(self.mesh.comm, float(total)))

    def energy_norm(self, field: Field) -> float:
        """‖v‖_η, where the jump on the boundary is that to the prescribed data. Collective."""
        total = 0.0
        for batch in cell_batches(self.mesh, self.basis, 2 * (self.basis.degree - self.order)):
            derivative = field.evaluate(batch.cells, batch.points, self.order)
            total += float((self.energy_density(batch.cells, derivative) * batch.weights).sum())
        return float(np.sqrt(max(global_sum(self.mesh.comm, total), 0) + self.jump_energy(field)))
