"""Piecewise polynomials on a mesh, and functionals on them. Rank-local.

Values at points have the axes (component, *derivative directions, point, cell). The cell comes
last so that geometry broadcasts along contiguous memory. Points are barycentric, either the same
in all n cells, shape (q, dim + 1), or each cell's own, shape (q, n, dim + 1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.linalg.blas import dgemm

from qopt_mpi.arrays import FloatArray, zeros
from qopt_mpi.linalg.csr import add_rows
from qopt_mpi.mesh.mesh import Mesh, Selection, take
from qopt_mpi.reference import Basis

# Values (k, q, n) of a result at points in n owned cells.
Sampled = Callable[[Selection, FloatArray], FloatArray]


def transform(values: FloatArray, matrices: FloatArray, order: int) -> FloatArray:
    """Replace each of the `order` direction axes k by j, summing with matrices[k, j, cell]."""
    for _ in range(order):
        values = np.einsum("ck...qn,kjn->c...jqn", values, matrices)
    return values


@lru_cache(maxsize=64)
def _shared_table(basis: Basis, points: bytes, order: int) -> FloatArray:
    table = basis.tabulate(np.frombuffer(points).reshape(-1, basis.dim + 1), order)
    return np.ascontiguousarray(table.reshape(-1, basis.size))


@cache
def _product_table(basis: Basis, data: Basis, order: int) -> FloatArray:
    """The means of each function of `data` times each reference derivative of `basis`."""
    points, weights = basis.rule(basis.degree + data.degree)
    table = data.values(points).T * weights @ basis.tabulate(points, order)
    return table.reshape(-1, basis.size)


@dataclass(frozen=True)
class Field:
    """A function that is a polynomial on each cell, or on each piece of it.

    Attributes:
        coefficients: Shape (n_cells, n_components, basis.size), for the owned cells, or for
            all local ones.
    """

    mesh: Mesh
    basis: Basis
    coefficients: FloatArray

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", np.ascontiguousarray(self.coefficients))

    def evaluate(self, cells: Selection, points: FloatArray, order: int = 0) -> FloatArray:
        """The derivatives of one order, shape (n_components, *[dim] * order, q, n)."""
        chosen = take(self.coefficients, cells)
        count, components, _ = chosen.shape
        if points.ndim == 2:
            values = _shared_table(self.basis, points.tobytes(), order) @ chosen.transpose(1, 2, 0)
        else:
            values = np.einsum("rqni,nci->crqn", self.basis.tabulate(points, order), chosen)
        values = values.reshape(components, *[self.mesh.dim] * order, len(points), count)
        return transform(values, self.mesh.inverse_jacobians(cells), order) if order else values

    def with_ghosts(self) -> "Field":
        """The same function, with current rows for the ghost cells. Collective."""
        return Field(self.mesh, self.basis, self.mesh.halo.extend(self.coefficients))


@dataclass(frozen=True)
class Functional:
    """A linear functional, by its values on the basis functions of every cell.

    Attributes:
        values: Shaped as a field's coefficients.
    """

    mesh: Mesh
    basis: Basis
    values: FloatArray

    @classmethod
    def zero(cls, mesh: Mesh, basis: Basis, components: int, ghosts: bool = False) -> "Functional":
        """The zero functional on the owned cells, or on all local ones."""
        count = mesh.n_local if ghosts else mesh.n_owned
        return cls(mesh, basis, zeros((count, components, basis.size)))

    def add(self, cells: Selection, points: FloatArray, weights: FloatArray) -> None:
        """Add v ↦ Σ weights · (derivatives of v at the points): the transpose of `evaluate`.

        The shape of `weights` gives the order. With points of their own, cells may repeat.
        """
        order = weights.ndim - 3
        if points.ndim == 2:
            self._add_by_table(cells, _shared_table(self.basis, points.tobytes(), order), weights)
        elif weights.size:
            table = self.basis.tabulate(points, order)
            pulled = self._pulled(cells, weights).reshape(len(weights), *table.shape[:-1])
            assert not isinstance(cells, slice)
            add_rows(self.values, cells, np.einsum("rqni,crqn->nci", table, pulled))

    def add_polynomial(self, cells: Selection, data: Basis, values: FloatArray) -> None:
        """Add v ↦ ∫ f : D^k v, for the polynomials f with these values at the nodes of `data`."""
        table = _product_table(self.basis, data, values.ndim - 3)
        self._add_by_table(cells, table, values * self.mesh.volumes[cells])

    def _add_by_table(self, cells: Selection, table: FloatArray, weights: FloatArray) -> None:
        flat = self._pulled(cells, weights).reshape(len(weights), len(table), weights.shape[-1])
        if not isinstance(cells, slice) or not self.values.flags.c_contiguous or not flat.size:
            self.values[cells] += (flat.transpose(0, 2, 1) @ table).transpose(1, 0, 2)
            return
        # BLAS adds in place, which halves the traffic to these large arrays.
        rows = self.values[cells].reshape(-1, self.basis.size).T
        by_row = np.ascontiguousarray(flat.transpose(1, 2, 0)).reshape(len(table), -1)
        dgemm(1.0, table.T, by_row.T, 1.0, rows, trans_b=True, overwrite_c=True)

    def _pulled(self, cells: Selection, weights: FloatArray) -> FloatArray:
        """The weights of the reference derivatives."""
        if weights.ndim == 3:
            return weights
        return transform(
            weights, self.mesh.inverse_jacobians(cells).transpose(1, 0, 2), weights.ndim - 3
        )
