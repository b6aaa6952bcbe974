"""The conforming functions that test a residual, on the reference cell. Rank-local.

They come in blocks: one inside the cell, and one for each face, which the neighbour continues.
For an energy of first derivatives and the degree p these are Φ_K P_{p-1} and Φ_F P_{p-1}(F), with
Φ the product of the barycentric coordinates. For plates they are Hsieh-Clough-Tocher functions of
degree p + 2, with no value or gradient at any vertex.
"""

from functools import cache, cached_property

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis, Rule, face_vertices, lagrange, lattice, on_face, simplex_rule
from qopt_mpi.smoothers.hct_element import element


class Bubbles(Basis):
    """The cell's block, then those of its faces. A `Functional` can be taken on them.

    Args:
        whole: A basis that holds them.
        shapes: Their coefficients in it, in columns.

    Attributes:
        inner: The size of the cell's block.
        orders: For each function of a face's block, whether it sets the value there (0) or the
            slope (1).
    """

    def __init__(self, whole: Basis, shapes: FloatArray, orders: IntArray) -> None:
        super().__init__(whole.dim, whole.degree, whole.split)
        self.whole, self.shapes, self.orders = whole, shapes, orders
        self.size, self.per_face = shapes.shape[1], len(orders)
        self.inner = self.size - (self.dim + 1) * self.per_face

    def tabulate(self, points: FloatArray, order: int = 0) -> FloatArray:
        return self.whole.tabulate(points, order) @ self.shapes

    def joining(self, mesh: Mesh, cells: Selection) -> FloatArray | None:
        """The functions that two cells share, in columns, in terms of each face's block.

        Returns:
            Shape (per_face, per_face, dim + 1, n), or None if they are the same.
        """
        return None

    @cached_property
    def face_rule(self) -> Rule:
        """The points of `fit`."""
        return simplex_rule(self.dim - 1, 2 * self.degree)

    @cached_property
    def fit(self) -> FloatArray:
        """From values at `face_rule` to the nearest function of a face's block."""
        points, roots = on_face(self.face_rule.points, 0), np.sqrt(self.face_rule.weights)
        values = self.values(points)[:, self.inner : self.inner + self.per_face]
        return np.linalg.pinv(roots[:, None] * values * (self.orders == 0)) * roots


class _Products(Bubbles):
    """Silvester's products, so that `indices` describes them as it does a Lagrange basis."""

    def __init__(self, dim: int, degree: int) -> None:
        whole, on_faces = lagrange(dim, degree + dim), lattice(dim - 1, degree - 1) + 1
        blocks = [np.insert(on_faces, face, 0, axis=1) for face in range(dim + 1)]
        indices = np.vstack([lattice(dim, degree - 1) + 1, *blocks])
        super().__init__(whole, np.empty((0, len(indices))), np.zeros(len(on_faces), int))
        self.indices = indices
        self.shapes = self._products(whole.nodes)

    def tabulate(self, points: FloatArray, order: int = 0) -> FloatArray:
        return super().tabulate(points, order) if order else Basis.tabulate(self, points)


class _CloughTocher(Bubbles):
    """Dual to moments on the edges. Their slopes are taken towards the opposite vertex."""

    def __init__(self, degree: int) -> None:
        hct = element(degree + 1, "hct")
        parts = np.arange(hct.expand.shape[1])
        values, slopes = (parts[hct.rows[step]].reshape(3, -1) for step in ("values", "slopes"))
        chosen = np.append(parts[hct.rows["cell"]], np.hstack([values, slopes]))
        orders = np.repeat([0, 1], [values.shape[1], slopes.shape[1]])
        super().__init__(hct.basis, hct.expand[:, chosen], orders)
        # The moments of each value function's derivative along edge 0, from vertex 1 to 2.
        along = hct.tables["slopes"][1, 0] - hct.tables["slopes"][0, 0]
        self.along = np.zeros((self.per_face, self.per_face))
        self.along[values.shape[1] :, : values.shape[1]] = along[:, values[0]]

    def joining(self, mesh: Mesh, cells: Selection) -> FloatArray:
        """Shared are the moments of the value, and of the slope into the edge's first cell."""
        gradients = mesh.gradients[cells].transpose(1, 2, 0)
        squares = np.einsum("fjn,fjn->fn", gradients, gradients)
        start, end = gradients[face_vertices(2).T]
        slant = np.einsum("fjn,fjn->fn", start - end, gradients) / (2 * squares)
        first = mesh.ids[cells] <= mesh.ids[mesh.neighbours[cells].T]
        height = np.where(first, 1.0, -1.0) / np.sqrt(squares)
        found = np.multiply(self.along[..., None, None], slant, order="C")
        for i, order in enumerate(self.orders):
            found[i, i] = height if order else 1.0
        return found


@cache
def bubbles(dim: int, degree: int, order: int) -> Bubbles:
    """Those for a method of `degree`, whose energy has derivatives of `order`."""
    return _Products(dim, degree) if order == 1 else _CloughTocher(degree)


@cache
def directions(dim: int, order: int) -> FloatArray:
    """A basis of the symmetric derivatives of `order`, shape (1, *[dim] * order, R, 1)."""
    distinct = {tuple(sorted(index)) for index in np.ndindex((dim,) * order)}
    found = np.zeros((*[dim] * order, len(distinct)))
    for column, index in enumerate(sorted(distinct)):
        found[(*index, column)] = found[(*index[::-1], column)] = 1
    return found[None, ..., None]


@cache
def products(basis: Bubbles, order: int) -> FloatArray:
    """The means of D^r φ_i D^s φ_j, for the `directions` r and s; axes (i, j, rs)."""
    points, weights = basis.rule(2 * (basis.degree - order))
    chosen = directions(basis.dim, order).reshape(basis.dim**order, -1).argmax(axis=0)
    table = basis.tabulate(points, order)[chosen] * np.sqrt(weights)[:, None]
    means = np.tensordot(table, table, (1, 1))
    return np.ascontiguousarray(means.transpose(1, 3, 0, 2)).reshape(basis.size, basis.size, -1)
