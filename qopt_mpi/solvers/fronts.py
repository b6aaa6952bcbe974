"""Eliminating the inner unknowns of a symmetric matrix [A B; Bᵀ D]. All rank-local."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.linalg.scope import PetscScope


class Front(ABC):
    """The unknowns of a group of ranks, which are those that its two halves hand on.

    Attributes:
        parent, children: The ranks that hold the group above, if any, and the halves.
        places: Where each half's unknowns are in this front; for a single rank, its own.
        inner: How many are eliminated here. They come first.
    """

    coupling: Any  # Bᵀ

    def __init__(self, parent: int | None, children: list[int]) -> None:
        self.parent, self.children = parent, children

    def arrange(self, handed: list[tuple[IntArray, IntArray]]) -> tuple[IntArray, IntArray]:
        """Merge lists of global numbers and balances; return those whose balance is not zero."""
        listed, balances = map(np.concatenate, zip(*handed, strict=True))
        numbers, where = np.unique(listed, return_inverse=True)
        balance = np.bincount(where, balances, len(numbers)).astype(np.int64)
        order = np.argsort(balance != 0, kind="stable")
        self.size, self.inner = len(numbers), int((balance == 0).sum())
        self.places = np.split(np.argsort(order)[where], [len(handed[0][0])])[: len(handed)]
        return numbers[order[self.inner :]], balance[order[self.inner :]]

    def factorise(self, blocks: list[Any]) -> FloatArray:
        """Sum the blocks, and return the upper triangle of the Schur complement.

        Raises:
            RuntimeError: If A is exactly singular.
        """
        rest = self._complement(blocks)
        return (rest + rest.T)[~np.tri(len(rest), k=-1, dtype=bool)] / 2

    def forward(self, loads: list[FloatArray]) -> FloatArray:
        """Sum the right sides, and return that of the Schur complement."""
        self.load = np.bincount(np.concatenate(self.places), np.concatenate(loads), self.size)
        held = self._solve(np.zeros(self.size - self.inner))[: self.inner]
        return self.load[self.inner :] - self.coupling @ held

    def backward(self, outer: FloatArray) -> list[FloatArray]:
        """Each half's solution, from that of the unknowns which were handed on."""
        values = self._solve(outer)
        return [values[places] for places in self.places]

    @abstractmethod
    def _complement(self, blocks: list[Any]) -> FloatArray:
        """Factorise A, and return D - BᵀA⁻¹B."""

    @abstractmethod
    def _solve(self, outer: FloatArray) -> FloatArray:
        """All unknowns, from the outer ones and the last right side."""


class RankFront(Front):
    """One rank's sparse part."""

    def _complement(self, blocks: list[sparse.csr_matrix]) -> FloatArray:
        from scipy.sparse.linalg import splu

        order, inner = np.argsort(self.places[0]), self.inner
        matrix = blocks[0][order][:, order]
        rows, rest = matrix[:inner], matrix[inner:, inner:].toarray()
        self.coupling = rows[:, inner:].T
        self.order = np.append(_least_fill(rows), np.arange(inner, self.size))
        # The factors of [A B; 0 I] hold L⁻¹B, which costs far less than a solve for each column.
        matrix = sparse.vstack([rows, sparse.eye(len(rest), self.size, inner)], "csr")
        matrix = matrix[self.order][:, self.order].tocsc()
        # Without pivoting: A is definite, but for rounding in sums that vanish.
        self.factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        upper, moved = self.factors.U, self.factors.perm_c
        reduced = upper[:, moved[inner:]].tocsr()[moved[:inner]]
        pivots, filled = upper.diagonal()[moved[:inner]], np.flatnonzero(np.diff(reduced.indptr))
        for part in chunks(len(filled), len(rest), 2**19):
            dense = reduced[filled[part]].toarray()
            rest -= (dense.T / pivots[filled[part]]) @ dense
        return np.asarray(rest)

    def _solve(self, outer: FloatArray) -> FloatArray:
        values = np.append(self.load[: self.inner], outer)
        values[self.order] = self.factors.solve(values[self.order])
        return values


class GroupFront(Front):
    """The dense sum of two Schur complements, each given by its upper triangle."""

    def _complement(self, blocks: list[FloatArray]) -> FloatArray:
        from scipy.linalg import lapack

        matrix, inner = np.zeros((self.size, self.size)), self.inner
        for places, triangle in zip(self.places, blocks, strict=True):
            block = np.zeros((len(places), len(places)))
            block[~np.tri(len(places), k=-1, dtype=bool)] = triangle
            matrix[np.ix_(places, places)] += block + np.triu(block, 1).T
        self.coupling = matrix[inner:, :inner].copy()
        if inner:
            *self.factors, singular = lapack.dgetrf(matrix[:inner, :inner])
            if singular:
                raise RuntimeError("singular block")
        return matrix[inner:, inner:] - self.coupling @ self._inverse(self.coupling.T)

    def _solve(self, outer: FloatArray) -> FloatArray:
        return np.append(self._inverse(self.load[: self.inner] - outer @ self.coupling), outer)

    def _inverse(self, right: FloatArray) -> FloatArray:
        from scipy.linalg import lu_solve

        return lu_solve(self.factors, right, check_finite=False) if right.size else right


def _least_fill(rows: sparse.csr_matrix) -> IntArray:
    """An order for the leading unknowns, from their rows, given that the others come last."""
    inner, size = rows.shape
    others = sparse.hstack([rows[:, inner:].T, np.ones((size - inner,) * 2)])
    pattern = abs(sparse.vstack([rows, others], "csr")) + sparse.eye(size)
    # The ordering trusts the pattern to be symmetric, and sums drop zeros on one side only.
    pattern = (pattern + pattern.T).tocsr().sorted_indices()
    arrays = [pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)]
    kind = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "qmd"
    with PetscScope() as scope:
        graph = PETSc.Mat().createAIJ(size, csr=(*arrays, pattern.data), comm=PETSc.COMM_SELF)
        order, _ = map(scope.keep, scope.keep(graph).getOrdering(kind))
        places = np.array(order.indices)
    return places[places < inner]
