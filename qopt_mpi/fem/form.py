"""A bilinear form on broken polynomials, as a sum of terms. A problem restricts it to its space."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.terms import CellTerm, Integral, Restricted, Stiffness, Term
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.reference import Basis

Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Form:
    """The sum of `terms`, among which are a `Stiffness` and an `InteriorPenalty`.

    Attributes:
        basis: The broken polynomials of each of the `components`.
    """

    mesh: Mesh
    basis: Basis
    components: int
    terms: tuple[Term, ...]

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def stiffness(self) -> Stiffness:
        return self.of_kind(Stiffness)[0]

    @property
    def jumps(self) -> InteriorPenalty:
        return self.of_kind(InteriorPenalty)[0]

    @property
    def law(self) -> Law:
        return self.stiffness.law

    @property
    def order(self) -> int:
        """That of the derivatives in the energy."""
        return self.stiffness.order

    @property
    def is_symmetric(self) -> bool:
        return all(term.is_symmetric for term in self.of_kind(InteriorPenalty))

    def plus(self, *terms: Term | None) -> "Form":
        return replace(self, terms=(*self.terms, *(term for term in terms if term is not None)))

    def without(self, kind: type[Term]) -> "Form":
        return replace(self, terms=tuple(t for t in self.terms if not isinstance(t, kind)))

    def changed(self, kind: Any, change: Callable[[Any], Term]) -> "Form":
        """With `change` applied to the terms of a kind."""
        terms = (change(term) if isinstance(term, kind) else term for term in self.terms)
        return replace(self, terms=tuple(terms))

    def with_law(self, law: Law) -> "Form":
        return self.changed((Stiffness, InteriorPenalty), lambda term: replace(term, law=law))

    def norm(self) -> "Form":
        """The inner product of ‖·‖_η."""
        return self.changed(Term, lambda term: term.norm())

    def frozen(self) -> "Form":
        """With coefficients that are constant on each cell."""
        return self.changed(Term, lambda term: term.frozen())

    def transposed(self) -> "Form":
        """(s, σ) ↦ b(σ, s)."""
        return self.changed(InteriorPenalty, InteriorPenalty.transposed)

    def only_on(self, faces: BoolArray) -> "Form":
        """With Σ cut down to the chosen faces."""
        return self.changed(InteriorPenalty, lambda term: term.only_on(faces))

    def apply(self, field: Field) -> Functional:
        """σ ↦ b(field, σ), by quadrature. Collective."""
        field = field.with_ghosts()
        functional = Functional.zero(self.mesh, self.basis, self.components, ghosts=True)
        with together(self.mesh.comm):
            for term in self.terms:
                term.add_action(field, functional)
        return Functional(self.mesh, self.basis, self.mesh.halo.accumulate(functional.values))

    def apply_near(self, field: Field, near: BoolArray) -> Functional:
        """`apply`, right only on the local cells that are `near`, and at their cost. Collective."""
        cells, faces = np.flatnonzero(near[self.mesh.owned]), near[:, None] | self.mesh.across(near)

        def restricted(term: Integral) -> Integral:
            return term if term.cells is not None else Restricted(term, cells)

        return self.only_on(faces).changed(Integral, restricted).apply(field)

    def add_boundary_load(self, functional: Functional) -> None:
        """Add the terms of the prescribed traces. Collective."""
        with together(self.mesh.comm):
            for term in self.of_kind(InteriorPenalty):
                term.add_boundary_load(functional)

    def energy_norm(self, field: Field) -> float:
        """‖v‖_η, where the jump on the boundary is that to the prescribed data. Collective."""
        field = field.with_ghosts()
        with together(self.mesh.comm):
            total = sum(float(term.energy(field).sum()) for term in self.terms)
        return float(np.sqrt(max(global_sum(self.mesh.comm, total), 0)))

    def cell_blocks(self, cells: Selection, terms: Iterable[CellTerm] | None = None) -> FloatArray:
        """The matrices (n, m, m) of owned cells, of the given or all cell terms. Rank-local."""
        listed = np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells
        blocks = np.zeros((len(listed), *[self.components * self.basis.size] * 2))
        for term in self.of_kind(CellTerm) if terms is None else terms:
            if term.cells is None and len(listed):
                blocks += term.blocks(self, cells)
            elif term.cells is not None and len(term.cells):
                rows = np.flatnonzero(
                    term.cells.take(term.cells.searchsorted(listed), mode="clip") == listed
                )
                if len(rows):
                    blocks[rows] += term.blocks(self, listed[rows])
        return blocks

    def block_rows(self, cells: Selection) -> FloatArray:
        """The rows of owned cells, shape (n, m, dim + 2, m). Rank-local.

        Block 0 has the cell's own columns, and block f + 1 those of its neighbour beyond face f.
        """
        rows, *others = (term.rows(self, cells) for term in self.of_kind(InteriorPenalty))
        for other in others:
            rows += other
        rows[:, :, 0] += self.cell_blocks(cells)
        return rows
