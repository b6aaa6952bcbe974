"""Lower-order terms, applied to the smoothed functions:

    m(EU, Eσ) + m(U - EU, σ - Eσ),

the second part on cells and faces only. A form holds the plain m(U, σ), which is spectrally
equivalent, and so serves the matrices; but it does not match a smoothed load.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, apply_to_rows, chunks
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.terms import LowerOrder, Mass
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import together
from qopt_mpi.reference import Basis, lagrange


@dataclass(frozen=True)
class SmoothedTerms:
    """Terms on a mesh, for σ in the basis `broken` and Eσ in the basis `smooth`. Collective."""

    mesh: Mesh
    terms: Sequence[LowerOrder]
    broken: Basis
    smooth: Basis

    def add_ambient(self, load: Functional) -> None:
        """Add v ↦ m(ambient, v)."""
        with together(self.mesh.comm):
            for term in self.terms:
                for batch in term.batches(self.mesh, self.smooth):
                    if (ambient := term.ambient(batch)) is None:
                        break
                    shape = (load.values.shape[1], *batch.weights.shape)
                    (pull,) = term.at(batch, [np.broadcast_to(ambient, shape)])
                    load.add(batch.cells, batch.points, pull * batch.weights)

    def split(
        self, field: Field, smoothed: Field, plain: float = 0.0
    ) -> tuple[Functional, Functional]:
        """The terms of U and EU, less `plain` times m(U, σ): as functionals of Eσ and of σ."""
        c = field.coefficients.shape[1]
        # Pages that stay zero cost nothing, and most do if the terms are on lines or faces.
        on_smooth, on_broken = (
            Functional(self.mesh, basis, np.zeros((self.mesh.n_owned, c, basis.size)))
            for basis in (self.smooth, self.broken)
        )
        with together(self.mesh.comm):
            for term in self.terms:
                if (sizes := self._sizes(term)) is not None:
                    self._add_by_matrices(sizes, (field, smoothed), plain, (on_broken, on_smooth))
                    continue
                stable = float(term.is_stabilised)
                for batch in term.batches(self.mesh, self.smooth):
                    own, smooth = (f.evaluate(batch.cells, batch.points) for f in (field, smoothed))
                    rest = stable * (own - smooth)
                    for functional, values in (
                        (on_smooth, smooth - rest),
                        (on_broken, rest - plain * own),
                    ):
                        (pull,) = term.at(batch, [values])
                        functional.add(batch.cells, batch.points, pull * batch.weights)
        return on_smooth, on_broken

    def forces(self, term: LowerOrder, smoothed: Field, count: int = 1) -> FloatArray:
        """∫ c (ambient - EU) over each of `count` sides or pieces; (count, c). Rank-local."""
        found = np.zeros((count, smoothed.coefficients.shape[1]))
        # The integrand has only one factor of the smooth basis.
        basis, ambient = self.smooth, term.towards if isinstance(term, Mass) else None
        if self._sizes(term) is not None and not (ambient and ambient.varies):
            basis = lagrange(basis.dim, (basis.degree + 1) // 2, basis.split)
        for batch in term.batches(self.mesh, basis):
            (pull,) = term.at(batch, [-term.excess(smoothed, batch)])
            sources = (
                np.zeros(batch.weights.shape[1], int) if batch.source is None else batch.source
            )
            np.add.at(found, sources, (pull * batch.weights).sum(axis=1).T)
        return found

    def _sizes(self, term: LowerOrder) -> FloatArray | None:
        """c |K| by cell, if that is all there is to the term."""
        if type(term) is not Mass or term.varies or self.mesh.axisymmetric:
            return None
        return term.coefficient.by_cell * self.mesh.volumes

    def _add_by_matrices(
        self,
        sizes: FloatArray,
        fields: tuple[Field, Field],
        plain: float,
        functionals: tuple[Functional, Functional],
    ) -> None:
        """`split` for such a term; each pair has the broken one first."""
        points, weights = self.smooth.rule(self.smooth.degree + self.broken.degree)
        mixed = self.broken.values(points).T * weights @ self.smooth.values(points)
        matrix = np.block(
            [[(1 - plain) * self.broken.mass, -mixed], [-mixed.T, 2 * self.smooth.mass]]
        )
        for part in chunks(self.mesh.n_owned, len(matrix)):
            both = np.concatenate([each.coefficients[part] for each in fields], axis=2)
            found = apply_to_rows(matrix, both * sizes[part, None, None])
            for functional, values in zip(
                functionals, np.split(found, [len(mixed)], 2), strict=True
            ):
                functional.values[part] += values
