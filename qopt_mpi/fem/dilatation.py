"""The term ∫ λ div_h s div_h σ, where the plain divergence would lock. Rank-local.

div_h σ is in broken P_{p-1}, with

    ∫ q div_h σ = Σ_K ∫ q div σ - ∫_Σ {q} [σ]·n.

On a body of revolution div σ includes σ_r / r. A space whose jumps have no moments needs no Σ.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.derivatives import divergence, lower
from qopt_mpi.fem.faces import Faces
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.measure import radius, weighted
from qopt_mpi.fem.projection import from_moments, products
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.terms import VARYING, CellTerm, Integral, Shapes, Term
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis, lagrange, on_face, simplex_rule


@dataclass(frozen=True)
class Volumetric(Integral):
    """∫ λ div s div σ."""

    mesh: Mesh
    lame: Coefficient

    @property
    def orders(self) -> tuple[int, ...]:
        return (0, 1) if self.mesh.axisymmetric else (1,)

    @property
    def varies(self) -> bool:
        return self.lame.varies or self.mesh.axisymmetric

    def divergence(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> FloatArray:
        """That of a function with these derivatives."""
        found = np.einsum("ii...->...", derivatives[-1])
        if self.mesh.axisymmetric:
            return np.asarray(found + derivatives[0][0] / radius(self.mesh, cells, points))
        return found

    def factors(self, cells: Selection, points: FloatArray, values: FloatArray) -> list[FloatArray]:
        """The integrand of ∫ values div σ."""
        on_gradient = np.multiply.outer(np.eye(self.mesh.dim), values)
        if not self.mesh.axisymmetric:
            return [on_gradient]
        return [np.multiply.outer([1, 0], values / radius(self.mesh, cells, points)), on_gradient]

    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> list[FloatArray]:
        stress = self.lame(cells, points) * self.divergence(cells, points, derivatives)
        return self.factors(cells, points, stress)


@dataclass(frozen=True)
class Dilatation(Term):
    """Functions in P_{p-1} are given by their nodal values on the owned cells, (n_owned, size).

    Attributes:
        jumps: The terms whose faces, weights and boundary values div_h takes.
    """

    mesh: Mesh
    lame: Coefficient
    jumps: Sequence[InteriorPenalty] = ()

    def conforming(self) -> Volumetric:
        return Volumetric(self.mesh, self.lame)

    def frozen(self) -> "Dilatation":
        return replace(self, lame=self.lame.frozen())

    def add_action(self, field: Field, functional: Functional) -> None:
        self.add_transpose(functional, self.stress(field.basis, self.divergence(field, False)))

    def energy(self, field: Field) -> FloatArray:
        values = self.divergence(field)
        return np.einsum("ni,ni->n", values, self._tested(field.basis, values, self.lame))

    def add_boundary_load(self, functional: Functional) -> None:
        """Add the term of the prescribed values to a functional with ghosts."""
        basis = functional.basis
        if (moments := self.prescribed(basis)) is not None:
            self.add_transpose(functional, -self.stress(basis, self._values(basis, moments)))

    def divergence(self, field: Field, boundary_values: bool = True) -> FloatArray:
        """div_h of a field with ghosts. Its jump on the boundary is that to the data, or to 0."""
        mesh, basis = self.mesh, field.basis
        if not self.jumps and not mesh.axisymmetric:
            return divergence(field).coefficients[mesh.owned, 0]
        moments = self.prescribed(basis) if boundary_values else None
        moments = np.zeros((mesh.n_owned, lower(basis).size)) if moments is None else moments
        for part in chunks(mesh.n_owned, lower(basis).size * basis.size):
            moments[part] += np.einsum(
                "nkci,nci->nk", self._own_rows(basis, part), field.coefficients[part]
            )
        for term in self.jumps:
            moments -= _outflow(term, field)
        return self._values(basis, moments)

    def stress(self, basis: Basis, values: FloatArray) -> FloatArray:
        """The projection of λ times a function."""
        if not self.lame.varies:
            return np.asarray(values * self.lame.by_cell[self.mesh.owned, None])
        return self._values(basis, self._tested(basis, values, self.lame))

    def add_transpose(self, functional: Functional, values: FloatArray) -> None:
        """Add σ ↦ ∫ values div_h σ. With `jumps`, the functional must have ghosts."""
        for cells, others, rows in self.rows(functional.basis, np.arange(self.mesh.n_owned)):
            functional.values[others] += np.einsum("nkci,nk->nci", rows, values[cells])

    def add_stress(
        self, functional: Functional, rule: Iterable[Batch], values: Callable[[Batch], FloatArray]
    ) -> None:
        """Add σ ↦ ∫ λ values div_h σ, for any function with values (q, n) in a rule's batches."""
        moments = Functional.zero(self.mesh, lower(functional.basis), 1)
        for batch in rule:
            stress = self.lame(batch.cells, batch.points) * values(batch)
            moments.add(batch.cells, batch.points, (stress * batch.weights)[None])
        self.add_transpose(functional, self._values(functional.basis, moments.values[:, 0]))

    def prescribed(self, basis: Basis) -> FloatArray | None:
        """What the boundary values add to the moments of div_h, unless they are zero."""
        if all(entry.value.is_zero for term in self.jumps for entry in term.data):
            return None
        moments = np.zeros((self.mesh.n_owned, lower(basis).size))
        for term in self.jumps:
            for faces in term.boundary_faces(basis):
                outflow = (term.prescribed(faces) * self._normals(term, faces)).sum(axis=0)
                moments[faces.first.cells] += outflow.T @ lower(basis).values(faces.first.points)
        return moments

    def boundary_force(self, basis: Basis, values: FloatArray) -> FloatArray:
        """∫_F values n in the directions that boundary faces hold, (n_owned, dim + 1, dim)."""
        totals = np.zeros(self.mesh.gradients[self.mesh.owned].shape)
        for term in self.jumps:
            for faces in term.boundary_faces(basis):
                side = faces.first
                sampled = lower(basis).values(side.points) @ values[side.cells].T
                totals[side.cells, side.face] += (
                    (sampled * self._normals(term, faces)).sum(axis=1).T
                )
        return totals

    def rows(
        self, basis: Basis, cells: IntArray
    ) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
        """The moments of div_h on some owned cells, as a sum.

        Each part has the cells of q and those of σ, of which none repeats, and the integrals
        for their basis functions, shape (n, lower(basis).size, dim, basis.size).
        """
        for part in chunks(len(cells), lower(basis).size * basis.size):
            yield cells[part], cells[part], self._own_rows(basis, cells[part])
        for term in self.jumps:
            for faces in term.seen_from(basis, cells, term.active[cells]):
                normals, first = self._normals(term, faces), faces.first.points.tobytes()
                for side in faces.sides:
                    table = -side.sign * _face_table(basis, first, side.points.tobytes())
                    rows = np.tensordot(normals, table, (1, 0)).transpose(1, 2, 0, 3)
                    yield faces.first.cells, side.cells, rows

    def modes(self, basis: Basis, cells: Selection) -> tuple[FloatArray, FloatArray]:
        """An orthonormal basis of P_{p-1} on each cell, in which λ is diagonal.

        Returns:
            Its functions as columns, (n, size, size), and that diagonal, (n, size).
        """
        mesh, tests = self.mesh, lower(basis)
        if mesh.axisymmetric:
            factors = np.linalg.cholesky(products(mesh, tests, cells, 2 * basis.degree))
            functions = (1 / factors if tests.size == 1 else np.linalg.inv(factors)).swapaxes(1, 2)
        else:
            roots = np.sqrt(mesh.volumes[cells])[:, None, None]
            functions = np.linalg.inv(np.linalg.cholesky(tests.mass)).T / roots
        if not self.lame.varies:
            return functions, self.lame.by_cell[cells, None].repeat(tests.size, axis=1)
        weighted = products(mesh, tests, cells, 2 * tests.degree + VARYING, self.lame)
        sizes, turns = np.linalg.eigh(functions.swapaxes(1, 2) @ weighted @ functions)
        return functions @ turns, sizes

    def _own_rows(self, basis: Basis, cells: Selection) -> FloatArray:
        mesh = self.mesh
        points, weights = basis.rule(2 * basis.degree - 2 + mesh.axisymmetric)
        tests = lower(basis).values(points) * weights[:, None]
        slopes = mesh.gradients[cells, 1:] * mesh.volumes[cells, None, None]
        if not mesh.axisymmetric:
            return np.tensordot(slopes, tests.T @ basis.tabulate(points, 1), (1, 0)).swapaxes(1, 2)
        rings = weighted(mesh, cells, points, np.ones(1))
        table = np.tensordot(
            rings, np.einsum("qk,rqi->qkri", tests, basis.tabulate(points, 1)), (0, 0)
        )
        rows = np.einsum("nrc,nkri->nkci", slopes, table)
        rows[:, :, 0] += (
            2 * np.pi * mesh.volumes[cells, None, None] * (tests.T @ basis.values(points))
        )
        return rows

    @staticmethod
    def _normals(term: InteriorPenalty, faces: Faces) -> FloatArray:
        """The weights of [σ] in ∫ {q} [σ]·n, for q = 1 on the first side; shape (dim, q, n)."""
        assert term.average is not None
        weights = faces.weights * term.average[faces.first.cells, faces.first.face]
        return term.project(faces, faces.normals[:, None] * weights)

    def _values(self, basis: Basis, moments: FloatArray) -> FloatArray:
        return from_moments(self.mesh, lower(basis), self.mesh.owned, moments[:, None])[:, 0]

    def _tested(self, basis: Basis, values: FloatArray, factor: Coefficient) -> FloatArray:
        """The moments of a function times a factor."""
        mesh, tests, moments = self.mesh, lower(basis), np.empty(values.shape)
        degree = 2 * tests.degree + VARYING * (factor.varies or mesh.axisymmetric)
        for part in chunks(mesh.n_owned, tests.size**2):
            matrices = products(mesh, tests, part, degree, factor)
            moments[part] = np.einsum("nij,nj->ni", matrices, values[part])
        return moments


class CellDilatation(Dilatation, CellTerm):
    """One without `jumps`."""

    def blocks(self, shapes: Shapes, cells: Selection) -> FloatArray:
        functions, sizes = self.modes(shapes.basis, cells)
        rows = self._own_rows(shapes.basis, cells).reshape(*sizes.shape, -1)
        rows = functions.swapaxes(1, 2) @ rows
        return np.asarray((rows.swapaxes(1, 2) * sizes[:, None]) @ rows)


@lru_cache(maxsize=64)
def _face_table(basis: Basis, own: bytes, other: bytes) -> FloatArray:
    """The products of P_{p-1} and P_p at a face's points, as two cells see them; (q, k, size)."""
    first, second = (np.frombuffer(points).reshape(-1, basis.dim + 1) for points in (own, other))
    table = lower(basis).values(first)[:, :, None] * basis.values(second)[:, None]
    return np.where(np.abs(table) < 1e-14, 0.0, table)


def _outflow(term: InteriorPenalty, field: Field) -> FloatArray:
    """∫_Σ {q} [σ]·n for the functions q of each owned cell: the face parts of `rows`, applied."""
    mesh, basis, sides = term.mesh, field.basis, term.mesh.dim + 1
    moments, tests = np.zeros((mesh.n_owned, lower(basis).size)), lower(basis)
    assert term.average is not None
    special = term.active & mesh.axisymmetric | (False if term.partial is None else term.partial)
    for faces in term.seen_from(basis, np.arange(mesh.n_owned), special[mesh.owned]):
        values = (term.jump(field, faces) * Dilatation._normals(term, faces)).sum(axis=0)
        moments[faces.first.cells] += values.T @ tests.values(faces.first.points)
    # On all other faces the normal is constant, and the jump has nodal values.
    points, weights = simplex_rule(mesh.dim - 1, 2 * basis.degree)
    traces = weights[:, None] * lagrange(mesh.dim - 1, basis.degree).values(points)
    table = np.vstack([traces.T @ tests.values(on_face(points, face)) for face in range(sides)])
    by_side = np.zeros((mesh.n_local * sides + 1, mesh.dim, traces.shape[1]))
    by_side[:-1].reshape(mesh.n_local, sides, *by_side.shape[1:])[...] = field.coefficients[
        :, :, basis.face_nodes
    ].swapaxes(1, 2)
    for part in chunks(mesh.n_owned, by_side[:sides].size):
        jumps = by_side[part.start * sides : part.stop * sides] - by_side.take(
            mesh.opposite[part].ravel(), axis=0
        )
        scale = -mesh.dim * mesh.volumes[part, None] * term.average[part] * ~special[part]
        normals = (mesh.gradients[part] * scale[..., None]).reshape(len(jumps), -1)
        moments[part] += np.einsum("sc,sck->sk", normals, jumps).reshape(-1, len(table)) @ table
    return moments
