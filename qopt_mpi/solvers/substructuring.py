"""A direct solver for a summed matrix whose parts meet in few unknowns.

The ranks are halved again and again, as boxes and stored meshes are when they are partitioned. Each
group eliminates the unknowns that no rank outside it has, and hands on the Schur complement. The
rank in its middle does that, so every rank has its own part and at most one group.

MUMPS would analyse the whole pattern on one rank, and send maps of all unknowns to the others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.linalg.unassembled import UnassembledMatrix
from qopt_mpi.parallel import exchange, global_max
from qopt_mpi.solvers.fronts import Front, GroupFront, RankFront


class Dissection:
    """A PCPYTHON context that applies the inverse, after `factorise`. Collective.

    Attributes:
        width: The most unknowns in a dense block, on any rank.
    """

    def __init__(self, matrix: UnassembledMatrix) -> None:
        numbering = matrix.numbering
        self.comm, self.owned = numbering.comm, numbering.owned
        self.fronts = _fronts(self.comm.rank, self.comm.size)
        used = np.arange(len(numbering.numbers)) < self.owned
        used[np.concatenate(matrix.part.nonzero())] = True
        self.part, numbers = matrix.part[used][:, used], numbering.numbers[used]
        self._up(Front.arrange, (numbers, _balances(self.comm, numbers, self.owned)))
        widths = (front.size - front.inner * (not front.children) for front in self.fronts)
        self.width: int = global_max(self.comm, max(widths))

    def factorise(self) -> bool:
        """Factorise, and tell whether that has worked on all ranks."""
        failed: list[Front] = []

        def eliminate(front: Front, blocks: list[Any]) -> FloatArray:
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
        self._up(Front.forward, load)
        sends: list[MPI.Request] = []
        for front in reversed(self.fronts):
            outer = np.empty(0) if front.parent is None else self.comm.recv(source=front.parent)
            values = front.backward(outer)
            sends += map(self.comm.isend, values, front.children)
        result.array[:] = values[0][: self.owned]
        MPI.Request.waitall(sends)

    def _up(self, step: Callable[[Front, list[Any]], Any], own: object) -> None:
        """Run a step on each front, with what it gave on the halves."""
        sends = []
        for front in self.fronts:
            handed = step(front, [self.comm.recv(source=rank) for rank in front.children] or [own])
            if front.parent is not None:
                sends.append(self.comm.isend(handed, front.parent))
        MPI.Request.waitall(sends)


def _fronts(rank: int, size: int) -> list[Front]:
    """This rank's own front, and that of the group in whose middle it is."""
    first, stop, parent = 0, size, None
    groups: list[Front] = []
    while stop - first > 1:
        middle = (first + stop) // 2
        if middle == rank:
            groups.append(GroupFront(parent, [(first + middle) // 2, (middle + stop) // 2]))
        first, stop, parent = (first, middle, middle) if rank < middle else (middle, stop, middle)
    return [RankFront(parent, []), *groups]


def _balances(comm: MPI.Comm, numbers: IntArray, owned: int) -> IntArray:
    """A number for each copy of an unknown. Only all its copies together sum to zero."""
    ends = np.cumsum(comm.allgather(owned))
    ghosts = numbers[owned:]
    _, (copies,) = exchange(comm, np.searchsorted(ends, ghosts, "right"), [ghosts])
    counts = np.bincount(copies - (ends[comm.rank] - owned), minlength=owned)
    return np.append(-counts, np.ones(len(ghosts), np.int64))
