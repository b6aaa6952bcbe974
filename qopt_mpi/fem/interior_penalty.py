"""The terms on the faces Σ, which join the cells. Rank-local.

    - ∫_Σ {flux s} [trace σ] - θ ∫_Σ [trace s] {flux σ} + ∫_Σ ω [trace s] [trace σ]

With k the order of the derivative in the energy, trace v is v for k = 1 and ∂v/∂n for k = 2, and
flux v is the stress of v, contracted k times with n. Where a face holds only some directions,
traces and fluxes are projected on those.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.fem import local_matrices
from qopt_mpi.fem.essential import Prescribed, prescribed_values
from qopt_mpi.fem.faces import Faces, Side, contract, face_batches, spread
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.normals import Normals
from qopt_mpi.fem.terms import VARYING, Shapes, Term
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis


@dataclass(frozen=True)
class InteriorPenalty(Term):
    """Arrays have rows for all local cells.

    Attributes:
        penalty: ω on each side, by component, zero outside Σ; shape (n_local, dim + 1, c).
        average: Each side's weight in {flux}, zero outside Σ; shape (n_local, dim + 1). None
            leaves out both flux terms.
        symmetry: θ.
        data: The prescribed traces on the boundary faces of Σ.
        normals: The boundary faces that hold only the direction of these.
    """

    mesh: Mesh
    law: Law
    order: int
    penalty: FloatArray
    average: FloatArray | None = None
    symmetry: float = 1.0
    data: Sequence[Prescribed] = ()
    normals: Normals | None = None

    @property
    def is_symmetric(self) -> bool:
        return self.average is None or self.symmetry == 1

    @property
    def varies(self) -> bool:
        return self.mesh.axisymmetric or (self.average is not None and self.law.varies)

    @cached_property
    def active(self) -> BoolArray:
        """The sides of Σ."""
        return np.asarray(np.einsum("nfc->nf", self.penalty) > 0)

    @cached_property
    def partial(self) -> BoolArray | None:
        """The sides of Σ that need `project`, if this rank has any."""
        if self.normals is None and (self.average is None or self.penalty.shape[2] == 1):
            return None
        sides = np.einsum("nfc->nf", self.penalty == 0) & (self.average is not None)
        sides = (sides | (False if self.normals is None else self.normals.faces)) & self.active
        return sides if sides.any() else None

    def project(self, faces: Faces, values: FloatArray) -> FloatArray:
        """The part of vectors (c, ..., q, n) that the faces join or hold."""
        side = faces.first
        if self.partial is None or not self.partial[side.cells, side.face].any():
            return values
        values = np.einsum("c...qn,cn->c...qn", values, self.weight(faces)[:, 0] > 0)
        if self.normals is None:
            return values
        along = self.normals(side.cells, side.face, side.points)
        normal = np.einsum("aqn,bqn,b...qn->a...qn", along, along, values)
        return np.where(self.normals.faces[side.cells, side.face], normal, values)

    def norm(self) -> "InteriorPenalty":
        return replace(self, average=None)

    def frozen(self) -> "InteriorPenalty":
        return replace(self, law=self.law.frozen())

    def transposed(self) -> "InteriorPenalty":
        """(s, σ) ↦ t(σ, s)."""
        return self if self.average is None else replace(self, average=self.symmetry * self.average)

    def only_on(self, faces: BoolArray) -> "InteriorPenalty":
        """With Σ cut down to the chosen faces."""
        average = None if self.average is None else self.average * faces
        return replace(self, penalty=self.penalty * faces[..., None], average=average)

    def degree(self, basis: Basis) -> int:
        """That of the rule for products of traces."""
        return 2 * (basis.degree - self.order + 1) + VARYING * self.varies

    def inner_faces(self, basis: Basis) -> Iterator[Faces]:
        """Every inner face of Σ, on one rank."""
        mesh = self.mesh
        chosen = mesh.first_sides() & (self.active & ~mesh.boundary)[mesh.owned]
        return face_batches(mesh, chosen, self.degree(basis))

    def boundary_faces(self, basis: Basis) -> Iterator[Faces]:
        """The owned boundary faces of Σ."""
        chosen = (self.active & self.mesh.boundary)[self.mesh.owned]
        return face_batches(self.mesh, chosen, self._rule(basis, True))

    def faces(self, basis: Basis) -> Iterator[Faces]:
        """Every face of Σ, on one rank."""
        return chain(self.inner_faces(basis), self.boundary_faces(basis))

    def weight(self, faces: Faces) -> FloatArray:
        """ω, shape (c, 1, n)."""
        return self.penalty[faces.first.cells, faces.first.face].T[:, None]

    def prescribed(self, faces: Faces) -> FloatArray:
        """The prescribed trace on boundary faces, shape (c, q, n)."""
        side, c = faces.first, self.penalty.shape[2]
        values = prescribed_values(self.mesh, self.data, side.cells, side.face, side.points, c)
        return self.project(faces, values)

    def jump(self, field: Field, faces: Faces) -> FloatArray:
        """[trace v] of a field with ghosts, shape (c, q, n)."""
        values = [field.evaluate(side.cells, side.points, self.order - 1) for side in faces.sides]
        jump = values[0] if faces.on_boundary else values[0] - values[1]
        return self.project(faces, contract(jump, faces.normals))

    def mean_flux(self, field: Field, faces: Faces) -> FloatArray:
        """{flux v} of a field with ghosts, shape (c, q, n)."""
        total = np.zeros((self.penalty.shape[2], *faces.weights.shape))
        if self.average is not None:
            for side in faces.sides:
                derivative = field.evaluate(side.cells, side.points, self.order)
                stress = self.law(side.cells, side.points, derivative)
                total += self.average[side.cells, side.face] * contract(stress, faces.normals)
        return self.project(faces, total)

    def add_jump(self, functional: Functional, faces: Faces, values: FloatArray) -> None:
        """Add σ ↦ ∫ values · [trace σ] to a functional with ghosts."""
        weights = spread(self.project(faces, values) * faces.weights, faces.normals, self.order - 1)
        for side in faces.sides:
            functional.add(side.cells, side.points, side.sign * weights)

    def add_mean_flux(self, functional: Functional, faces: Faces, values: FloatArray) -> None:
        """Add σ ↦ ∫ values · {flux σ} to a functional with ghosts."""
        if self.average is not None:
            weights = spread(values * faces.weights, faces.normals, self.order)
            for side in faces.sides:
                stress = self.law(side.cells, side.points, weights)
                functional.add(
                    side.cells, side.points, stress * self.average[side.cells, side.face]
                )

    def add_action(self, field: Field, functional: Functional) -> None:
        for faces in self.faces(field.basis):
            jump, flux = self.jump(field, faces), self.mean_flux(field, faces)
            self.add_jump(functional, faces, self.weight(faces) * jump - flux)
            self.add_mean_flux(functional, faces, -self.symmetry * jump)

    def add_boundary_load(self, functional: Functional) -> None:
        """Add σ ↦ ∫ g (ω trace σ - θ flux σ) for the prescribed traces g."""
        if not all(entry.value.is_zero for entry in self.data):
            for faces in self.boundary_faces(functional.basis):
                data = self.prescribed(faces)
                self.add_jump(functional, faces, self.weight(faces) * data)
                self.add_mean_flux(functional, faces, -self.symmetry * data)

    def boundary_flux(self, field: Field) -> FloatArray:
        """∫_F flux v - ω (trace v - g) on boundary faces, shape (n_owned, dim + 1, c)."""
        totals = np.zeros(self.penalty[self.mesh.owned].shape)
        for faces in self.boundary_faces(field.basis):
            misfit = self.jump(field, faces) - self.prescribed(faces)
            flux = self.mean_flux(field, faces) - self.weight(faces) * misfit
            totals[faces.first.cells, faces.first.face] = (flux * faces.weights).sum(axis=1).T
        return totals

    def energy(
        self, field: Field, outside: Callable[[Faces], FloatArray] | None = None
    ) -> FloatArray:
        """∫_F ω [trace v]² by first cell, with `outside`, or the data, beyond the boundary."""
        found = np.zeros(self.mesh.n_owned)
        for faces in self.faces(field.basis):
            jump = self.jump(field, faces)
            if faces.on_boundary:
                jump -= self.project(faces, (outside or self.prescribed)(faces))
            squares = self.weight(faces) * faces.weights * jump**2
            found[faces.first.cells] += np.einsum("cqn->n", squares)
        return found

    def rows(self, shapes: Shapes, cells: Selection) -> FloatArray:
        """Its rows for owned cells, as `local_matrices.face_rows` gives them."""
        mesh, basis, whole = self.mesh, shapes.basis, self._whole
        rule = local_matrices.Quadrature(self.degree(basis), self.varies)
        weights = whole.penalty, whole.average, self.symmetry
        rows = local_matrices.face_rows(mesh, basis, cells, self.law, self.order, *weights, rule)
        if self.partial is not None:
            listed = np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells
            for faces in self.seen_from(basis, listed, self.partial[cells]):
                places, (own, *others) = (
                    listed.searchsorted(faces.first.cells),
                    self.blocks(basis, faces),
                )
                rows[places, :, 0] += own
                for other in others:
                    rows[places, :, faces.first.face + 1] += other
        return rows

    def seen_from(self, basis: Basis, cells: IntArray, chosen: BoolArray) -> Iterator[Faces]:
        """The sides chosen in (n, dim + 1) of some owned cells as first sides, with their rules."""
        outer = self.mesh.boundary[cells]
        for sides, on_boundary in ((chosen & ~outer, False), (chosen & outer, True)):
            yield from face_batches(self.mesh, sides, self._rule(basis, on_boundary), cells)

    def blocks(self, basis: Basis, faces: Faces) -> list[FloatArray]:
        """The first side's rows, with the columns of each side; shapes (n, m, m). For order 1."""
        weights, tables = faces.weights, [self._tables(basis, faces, side) for side in faces.sides]
        jump, flux = tables[0]
        on_jump = (self.weight(faces)[:, None] * jump - self.symmetry * flux) * weights
        tests = np.concatenate([on_jump, -jump * weights])
        tests = tests.transpose(3, 1, 0, 2).reshape(weights.shape[1], jump.shape[1], -1)
        trials = (np.concatenate(pair).transpose(3, 0, 2, 1) for pair in tables)
        return [tests @ trial.reshape(len(tests), -1, jump.shape[1]) for trial in trials]

    def _tables(self, basis: Basis, faces: Faces, side: Side) -> tuple[FloatArray, FloatArray]:
        """[σ] and {flux σ} of one side's m functions, shapes (c, m, q, n)."""
        c, (q, n) = self.penalty.shape[2], faces.weights.shape
        values = np.einsum("ab,qi->abiq", np.eye(c), basis.values(side.points)).reshape(c, -1, q)
        jump = self.project(faces, side.sign * values[..., None] * np.ones(n))
        if self.average is None:
            return jump, np.zeros(jump.shape)
        slopes = np.einsum(
            "kqi,kjn->jiqn", basis.tabulate(side.points, 1), self.mesh.inverse_jacobians(side.cells)
        )
        gradients = np.einsum("ab,jiqn->ajbiqn", np.eye(c), slopes).reshape(
            c, len(slopes), -1, q, n
        )
        flux = np.einsum(
            "ajmqn,jn->amqn", self.law(side.cells, side.points, gradients), faces.normals
        )
        return jump, self.project(faces, flux * self.average[side.cells, side.face])

    @cached_property
    def _whole(self) -> "InteriorPenalty":
        return self if self.partial is None else self.only_on(~self.partial)

    def _rule(self, basis: Basis, on_boundary: bool) -> int:
        """On the boundary it suits the data, and agrees with the matrix's."""
        return 2 * basis.degree + 4 if on_boundary and not self.varies else self.degree(basis)
