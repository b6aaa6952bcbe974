"""A direct solver for a summed matrix whose parts meet in few unknowns.

The ranks are halved again and again, as boxes and stored meshes are when they are partitioned. Each
group eliminates the unknowns that no rank outside it has, and hands on the Schur complement. The
rank in its middle does that, so every rank has its own part and at most one group.

MUMPS would analyse the whole pattern on one rank, and send maps of all unknowns to the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.methods.plate.summed import Summed
from qopt_mpi.methods.system import Scope
from qopt_mpi.parallel import exchange, global_max


@dataclass
class _Front:
    """One group's unknowns, which are those that its two halves hand on.

    Attributes:
        parent, children: The ranks of the group above, if any, and of the halves.
        places: Where each half's unknowns are in this front; for a single rank, its own.
        inner: How many are eliminated here. They come first.
    """

    parent: int | None
    children: list[int]
    places: list[IntArray]
    size: int = 0
    inner: int = 0

    def arrange(self, handed: list[tuple[IntArray, IntArray]]) -> tuple[IntArray, IntArray]:
        """Merge lists of global numbers and balances; return those of the unknowns that stay."""
        listed, balances = map(np.concatenate, zip(*handed, strict=True))
        numbers, where = np.unique(listed, return_inverse=True)
        balance = np.bincount(where, balances, len(numbers)).astype(np.int64)
        order = np.argsort(balance != 0, kind="stable")
        self.size, self.inner = len(numbers), int((balance == 0).sum())
        self.places = np.split(np.argsort(order)[where], [len(handed[0][0])])[: len(handed)]
        return numbers[order[self.inner :]], balance[order[self.inner :]]

    def factorise(self, blocks: list[sparse.spmatrix | FloatArray]) -> FloatArray:
        """Sum the blocks, and return the upper triangle of the Schur complement."""
        from scipy.sparse.linalg import splu

        matrix, inner = sparse.csr_matrix((self.size, self.size)), self.inner
        for places, block in zip(self.places, map(sparse.coo_matrix, blocks), strict=True):
            entries = block.data, (places[block.row], places[block.col])
            matrix += sparse.csr_matrix(entries, matrix.shape)
        rows, rest = matrix[:inner], matrix[inner:, inner:].toarray()
        self.coupling = rows[:, inner:].T
        self.order = np.arange(self.size)
        if not self.children:
            self.order[:inner] = _least_fill(rows)
        # The factors of [A B; 0 I] hold L⁻¹B, which costs far less than a solve for each column.
        matrix = sparse.vstack([rows, sparse.eye(len(rest), self.size, inner)], "csr")
        matrix = matrix[self.order][:, self.order].tocsc()
        # Without pivoting: A is definite, but for rounding in sums that vanish.
        self.factors = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        upper, moved = self.factors.U, self.factors.perm_c
        reduced = upper[:, moved[inner:]].tocsr()[moved[:inner]]
        pivots, filled = upper.diagonal()[moved[:inner]], np.flatnonzero(np.diff(reduced.indptr))
        for part in chunks(len(filled), len(rest)):
            dense = reduced[filled[part]].toarray()
            rest -= (dense.T / pivots[filled[part]]) @ dense
        return (rest + rest.T)[np.triu_indices(len(rest))] / 2

    def forward(self, loads: list[FloatArray]) -> FloatArray:
        """Sum the right sides, and return that of the Schur complement."""
        self.load = np.bincount(np.concatenate(self.places), np.concatenate(loads), self.size)
        held = self._solve(np.zeros(self.size - self.inner))[: self.inner]
        return self.load[self.inner :] - self.coupling @ held

    def backward(self, outer: FloatArray) -> list[FloatArray]:
        """Each half's solution, from that of the unknowns which were handed on."""
        values = self._solve(outer)
        return [values[places] for places in self.places]

    def _solve(self, outer: FloatArray) -> FloatArray:
        values = np.append(self.load[: self.inner], outer)
        values[self.order] = self.factors.solve(values[self.order])
        return values


class Dissection:
    """A PCPYTHON context that applies the inverse, after `factorise`. Collective.

    Attributes:
        width: The most unknowns in a dense block, on any rank.
    """

    def __init__(self, matrix: Summed) -> None:
        numbering = matrix.numbering
        self.comm, self.owned = numbering.comm, numbering.owned
        self.fronts = _fronts(self.comm.rank, self.comm.size)
        used = np.arange(len(numbering.numbers)) < self.owned
        used[np.concatenate(matrix.part.nonzero())] = True
        self.part, numbers = matrix.part[used][:, used], numbering.numbers[used]
        self._up(_Front.arrange, (numbers, _balances(self.comm, numbers, self.owned)))
        widths = (front.size - front.inner * (not front.children) for front in self.fronts)
        self.width: int = global_max(self.comm, max(widths))

    def factorise(self) -> bool:
        """Factorise, and tell whether that has worked on all ranks."""
        failed: list[_Front] = []

        def eliminate(front: _Front, blocks: list[Any]) -> FloatArray:
            if front.children:
                blocks = list(map(_symmetric, blocks, map(len, front.places)))
            try:
                return front.factorise(blocks)
            except RuntimeError:
                # An exactly singular block. The group above still waits for a message.
                failed.append(front)
                outer = front.size - front.inner
                return np.zeros(outer * (outer + 1) // 2)

        self._up(eliminate, self.part)
        del self.part
        return not global_max(self.comm, len(failed))

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        load = np.zeros(self.fronts[0].size)
        load[: self.owned] = residual.array_r
        self._up(_Front.forward, load)
        sends: list[MPI.Request] = []
        for front in reversed(self.fronts):
            outer = np.empty(0) if front.parent is None else self.comm.recv(source=front.parent)
            values = front.backward(outer)
            sends += map(self.comm.isend, values, front.children)
        result.array[:] = values[0][: self.owned]
        MPI.Request.waitall(sends)

    def _up(self, step: Callable[[_Front, list[Any]], Any], own: object) -> None:
        """Run a step on each front, with what it gave on the halves."""
        sends = []
        for front in self.fronts:
            handed = step(front, [self.comm.recv(source=rank) for rank in front.children] or [own])
            if front.parent is not None:
                sends.append(self.comm.isend(handed, front.parent))
        MPI.Request.waitall(sends)


def _fronts(rank: int, size: int) -> list[_Front]:
    """This rank's own front, and that of the group in whose middle it is."""
    first, stop, parent = 0, size, None
    groups: list[_Front] = []
    while stop - first > 1:
        middle = (first + stop) // 2
        if middle == rank:
            groups.append(_Front(parent, [(first + middle) // 2, (middle + stop) // 2], []))
        first, stop, parent = (first, middle, middle) if rank < middle else (middle, stop, middle)
    return [_Front(parent, [], []), *groups]


def _balances(comm: MPI.Comm, numbers: IntArray, owned: int) -> IntArray:
    """A number for each copy of an unknown. Only all its copies together sum to zero."""
    ends = np.cumsum(comm.allgather(owned))
    ghosts = numbers[owned:]
    _, (copies,) = exchange(comm, np.searchsorted(ends, ghosts, "right"), [ghosts])
    counts = np.bincount(copies - (ends[comm.rank] - owned), minlength=owned)
    return np.append(-counts, np.ones(len(ghosts), np.int64))


def _least_fill(rows: sparse.csr_matrix) -> IntArray:
    """An order for the leading unknowns, from their rows, given that the others come last."""
    inner, size = rows.shape
    others = sparse.hstack([rows[:, inner:].T, np.ones((size - inner,) * 2)])
    pattern = abs(sparse.vstack([rows, others], "csr")) + sparse.eye(size)
    # The ordering trusts the pattern to be symmetric, and sums drop zeros on one side only.
    pattern = (pattern + pattern.T).tocsr().sorted_indices()
    arrays = [pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)]
    with Scope() as scope:
        graph = PETSc.Mat().createAIJ(size, csr=(*arrays, pattern.data), comm=PETSc.COMM_SELF)
        order, _ = map(scope.keep, scope.keep(graph).getOrdering("qmd"))
        places = np.array(order.indices)
    return places[places < inner]


def _symmetric(triangle: FloatArray, size: int) -> FloatArray:
    matrix, upper = np.empty((size, size)), np.triu_indices(size)
    matrix[upper] = matrix[upper[::-1]] = triangle
    return matrix
