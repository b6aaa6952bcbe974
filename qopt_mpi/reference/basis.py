"""Lagrange bases on the simplex, and on its barycentric split."""

from functools import cache, cached_property

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.reference.quadrature import Rule, simplex_rule
from qopt_mpi.reference.simplex import lattice, split_pieces


class Basis:
    """Lagrange functions of equispaced nodes. Get one from `lagrange`.

    A split basis has a full set of functions for each piece, which vanish on the other pieces.

    Attributes:
        indices: The lattice index of each function of one piece, shape (n, dim + 1).
        nodes: Barycentric coordinates of all nodes, piece after piece; shape (size, dim + 1).
    """

    def __init__(self, dim: int, degree: int, split: bool) -> None:
        self.dim, self.degree, self.split = dim, degree, split
        self.indices = lattice(dim, degree)
        self.pieces = split_pieces(dim) if split else np.eye(dim + 1)[None]
        self._inverses = np.linalg.inv(self.pieces)
        self._piece_nodes = (
            self.indices / degree if degree else np.full((1, dim + 1), 1 / (dim + 1))
        )
        self.nodes = (self._piece_nodes @ self.pieces).reshape(-1, dim + 1)
        self.size = len(self.nodes)

    def rule(self, degree: int) -> Rule:
        """A rule that is exact to `degree` on each piece."""
        return simplex_rule(self.dim, degree).composite(self.pieces)

    def tabulate(self, points: FloatArray, order: int = 0) -> FloatArray:
        """Reference derivatives at points (..., dim + 1); shape (dim^order, ..., size)."""
        flat = points.reshape(-1, self.dim + 1)
        if self.split:
            piece = flat.argmin(axis=1)
            local = np.einsum("qi,qij->qj", flat, self._inverses[piece])
            values = np.zeros((len(flat), self.dim + 1, len(self.indices)))
            values[np.arange(len(flat)), piece] = self._products(local)
        else:
            values = self._products(flat)
        table = values.reshape(1, len(flat), self.size)
        for _ in range(order):
            table = (table[:, None] @ self.derivatives).reshape(
                len(table) * self.dim, len(flat), self.size
            )
        return table.reshape(len(table), *points.shape[:-1], self.size)

    def values(self, points: FloatArray) -> FloatArray:
        """The functions at points (..., dim + 1); shape (..., size)."""
        return self.tabulate(points)[0]

    @cached_property
    def derivatives(self) -> FloatArray:
        """The matrices that differentiate coefficients along λ_1 ... λ_d; (dim, size, size)."""
        partial = np.array([self._products(self._piece_nodes, i) for i in range(self.dim + 1)])
        n = len(self.indices)
        matrices = np.zeros((self.dim, self.size, self.size))
        for piece, chain in enumerate(self._inverses[:, 1:] - self._inverses[:, :1]):
            block = slice(piece * n, (piece + 1) * n)
            matrices[:, block, block] = np.tensordot(chain, partial, 1)
        return matrices

    @cached_property
    def mass(self) -> FloatArray:
        """The means of φ_i φ_j over the cell."""
        points, weights = self.rule(2 * self.degree)
        table = self.values(points)
        return table.T @ (weights[:, None] * table)

    @cached_property
    def face_nodes(self) -> IntArray:
        """The nodes on each face, in the face's own order; not for split bases."""
        return np.array([np.flatnonzero(column == 0) for column in self.indices.T])

    @cached_property
    def vertex_nodes(self) -> IntArray:
        """The node at each vertex; not for split bases."""
        return self.indices.argmax(axis=0)

    def _products(self, points: FloatArray, differentiate: int | None = None) -> FloatArray:
        """Silvester's Π_i Π_{j < a_i} (p λ_i - j) / (j + 1), or its derivative by one λ_i."""
        scaled = self.degree * np.ascontiguousarray(points.T)
        factors = np.ones((self.degree + 1, *scaled.shape))
        slopes = np.zeros((self.degree + 1, len(points)))
        for j in range(self.degree):
            step = (scaled - j) / (j + 1)
            factors[j + 1] = factors[j] * step
            if (i := differentiate) is not None:
                slopes[j + 1] = slopes[j] * step[i] + factors[j, i] * self.degree / (j + 1)
        if differentiate is not None:
            factors[:, differentiate] = slopes
        result = factors[self.indices[:, 0], 0]
        for i in range(1, self.dim + 1):
            result *= factors[self.indices[:, i], i]
        return result.T


@cache
def _cached(dim: int, degree: int, split: bool) -> Basis:
    return Basis(dim, degree, split)


def lagrange(dim: int, degree: int, split: bool = False) -> Basis:
    """The one basis with these properties, so that its tables are computed once."""
    return _cached(dim, degree, split)


@cache
def regular_stiffness(basis: Basis) -> FloatArray:
    """The means of ∇φ_i · ∇φ_j on a regular simplex, where no vertex is special."""
    points, weights = basis.rule(2 * basis.degree - 2)
    table = basis.tabulate(points, 1)
    metric = np.eye(basis.dim) - 1 / (basis.dim + 1)
    return np.einsum("kqi,kl,q,lqj->ij", table, metric, weights, table, optimize=True)
