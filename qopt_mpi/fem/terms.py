"""The terms that forms are sums of. Each is written here once, as an integrand.

Its action, its energy and its matrices all follow from that. `interior_penalty` has the one
term that joins cells.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem import local_matrices
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.measure import weight_degree
from qopt_mpi.fem.quadrature import Batch, rule_batches
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis, lagrange

# Rules integrate this many degrees more where a coefficient varies.
VARYING = 2


class Shapes(Protocol):
    """The broken polynomials that a term acts on."""

    @property
    def mesh(self) -> Mesh: ...

    @property
    def basis(self) -> Basis: ...

    @property
    def components(self) -> int: ...


class Term(ABC):
    """A bilinear form t(s, σ) on broken polynomials. Its methods are rank-local."""

    @abstractmethod
    def add_action(self, field: Field, functional: Functional) -> None:
        """Add σ ↦ t(field, σ). Both have rows for the ghosts."""

    @abstractmethod
    def energy(self, field: Field) -> FloatArray:
        """Each owned cell's share of what the term adds to ‖field‖²."""

    def norm(self) -> "Term":
        """What it adds to the inner product of the norm."""
        return self

    def frozen(self) -> "Term":
        """With coefficients that are constant on each cell."""
        return self

    def conforming(self) -> "Integral | None":
        """What it is for functions without jumps, such as an exact solution."""
        return None


class CellTerm(Term):
    """A term that couples the functions of each cell only among themselves."""

    @property
    def cells(self) -> IntArray | None:
        """The owned cells in which it acts, ascending; None for all."""
        return None

    @abstractmethod
    def blocks(self, shapes: Shapes, cells: Selection) -> FloatArray:
        """Its matrices (n, m, m) on some of `cells`."""


class Integral(CellTerm):
    """∫ Σ_k integrand_k(s) : D^k σ, for some `orders` k of derivatives."""

    @property
    @abstractmethod
    def orders(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def varies(self) -> bool:
        """Whether the integrand depends on the point within a cell."""

    @abstractmethod
    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> Sequence[FloatArray]:
        """The factor of each of σ's derivatives, given those of s. Axes are as for a law."""

    def at(self, batch: Batch, derivatives: Sequence[FloatArray]) -> Sequence[FloatArray]:
        """The integrand in one of its `batches`."""
        return self.integrand(batch.cells, batch.points, derivatives)

    def conforming(self) -> "Integral":
        return self

    def degree(self, mesh: Mesh, basis: Basis) -> int:
        """That of its quadrature."""
        more = VARYING if self.varies else weight_degree(mesh)
        return 2 * (basis.degree - min(self.orders)) + more

    def batches(self, mesh: Mesh, basis: Basis) -> Iterator[Batch]:
        """Its quadrature for products of functions of `basis`."""
        return rule_batches(mesh, basis.rule(self.degree(mesh, basis)), self.cells)

    def add_action(self, field: Field, functional: Functional) -> None:
        basis = max(functional.basis, field.basis, key=lambda each: (each.split, each.degree))
        for batch in self.batches(field.mesh, basis):
            for values in self.at(batch, self._sample(field, batch)):
                functional.add(batch.cells, batch.points, values * batch.weights)

    def energy(self, field: Field) -> FloatArray:
        return self._energy(field, lambda batch: self._sample(field, batch))

    def _energy(self, field: Field, sample: Callable[[Batch], list[FloatArray]]) -> FloatArray:
        found = np.zeros(field.mesh.n_owned)
        for batch in self.batches(field.mesh, field.basis):
            density = self.density(batch, sample(batch))
            batch.add_to_cells(found, (density * batch.weights).sum(axis=0))
        return found

    def density(self, batch: Batch, derivatives: Sequence[FloatArray]) -> FloatArray:
        """The energy density of a function with these derivatives, shape (q, n)."""
        pairs = zip(self.at(batch, derivatives), derivatives, strict=True)
        products = [(one * other).reshape(-1, *batch.weights.shape) for one, other in pairs]
        return np.asarray(sum(product.sum(axis=0) for product in products))

    def blocks(self, shapes: Shapes, cells: Selection) -> FloatArray:
        mesh, basis = shapes.mesh, shapes.basis
        rule = local_matrices.Quadrature(self.degree(mesh, basis), self.varies or mesh.axisymmetric)
        return local_matrices.cell_blocks(
            mesh, basis, shapes.components, cells, self.orders, self.integrand, rule
        )

    def _sample(self, field: Field, batch: Batch) -> list[FloatArray]:
        return [field.evaluate(batch.cells, batch.points, order) for order in self.orders]


@dataclass(frozen=True)
class Stiffness(Integral):
    """Σ_K ∫ law(D^k s) : D^k σ, with k the `order`."""

    law: Law
    order: int = 1

    @property
    def orders(self) -> tuple[int, ...]:
        return (self.order,)

    @property
    def varies(self) -> bool:
        return self.law.varies

    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> list[FloatArray]:
        return [self.law(cells, points, derivatives[0])]

    def frozen(self) -> "Stiffness":
        return replace(self, law=self.law.frozen())


class LowerOrder(Integral):
    """m(s, σ) = ∫ c s·σ, which pulls s towards an ambient value.

    A problem applies it to the smoothed functions; see `smoothers.lower_order`.
    """

    orders = (0,)

    @property
    def codimension(self) -> int:
        """The dimensions that its domain has fewer than the mesh."""
        return 0

    @property
    def is_stabilised(self) -> bool:
        """Whether its domain is whole cells or faces, on which it also weighs U - EU."""
        return True

    def ambient(self, batch: Batch) -> FloatArray | None:
        """That value, (c, q, n) or so that it broadcasts; None for zero."""
        return None

    def excess(self, field: Field, batch: Batch) -> FloatArray:
        """The field less the ambient value, shape (c, q, n)."""
        ambient, values = self.ambient(batch), field.evaluate(batch.cells, batch.points)
        return values if ambient is None else values - ambient

    def energy(self, field: Field) -> FloatArray:
        """That of the `excess`, as the jump on a held boundary is that to its values."""
        return self._energy(field, lambda batch: [self.excess(field, batch)])

    def strength(self, mesh: Mesh, components: int) -> FloatArray:
        """∫ trace c in each owned cell."""
        basis, found = lagrange(mesh.dim, 0), np.zeros(mesh.n_owned)
        for batch in self.batches(mesh, basis):
            for unit in np.eye(components)[..., None, None] * np.ones(batch.weights.shape):
                batch.add_to_cells(found, (self.density(batch, [unit]) * batch.weights).sum(axis=0))
        return found


@dataclass(frozen=True)
class Mass(LowerOrder):
    """Over all cells: a reaction, a foundation, or the weight of eigenvalues."""

    coefficient: Coefficient
    towards: Coefficient | None = None

    @property
    def varies(self) -> bool:
        return self.coefficient.varies

    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> list[FloatArray]:
        return [self.coefficient(cells, points) * derivatives[0]]

    def ambient(self, batch: Batch) -> FloatArray | None:
        return None if self.towards is None else self.towards(batch.cells, batch.points)[None]

    def frozen(self) -> "Mass":
        return replace(self, coefficient=self.coefficient.frozen())


@dataclass(frozen=True)
class Pin(CellTerm):
    """Holds each floating part in one cell, and bears nothing under a balanced load.

    It makes matrices regular, and is no part of the form's action or norm.

    Attributes:
        pinned: The owned ones among those cells, ascending.
        motions: Orthogonal vertex values of the free motions there, scaled by the root of their
            stiffness; zero rows for the held ones. Shape (n, n_motions, c, dim + 1).
    """

    pinned: IntArray
    motions: FloatArray

    @property
    def cells(self) -> IntArray:
        return self.pinned

    def add_action(self, field: Field, functional: Functional) -> None:
        pass

    def energy(self, field: Field) -> FloatArray:
        return np.zeros(field.mesh.n_owned)

    def blocks(self, shapes: Shapes, cells: Selection) -> FloatArray:
        assert not isinstance(cells, slice)
        basis = shapes.basis
        motions = self.motions[np.searchsorted(self.pinned, cells)]
        values = motions @ basis.values(np.eye(basis.dim + 1))
        values = values.reshape(*motions.shape[:2], shapes.components * basis.size)
        return np.einsum("nki,nkj->nij", values, values)


@dataclass(frozen=True)
class Restricted(Integral):
    """An integral over some of the owned cells, ascending."""

    whole: Integral
    chosen: IntArray

    @property
    def cells(self) -> IntArray:
        return self.chosen

    @property
    def orders(self) -> tuple[int, ...]:
        return self.whole.orders

    @property
    def varies(self) -> bool:
        return self.whole.varies

    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> Sequence[FloatArray]:
        return self.whole.integrand(cells, points, derivatives)

    def degree(self, mesh: Mesh, basis: Basis) -> int:
        return self.whole.degree(mesh, basis)
