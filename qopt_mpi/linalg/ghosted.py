"""Vectors with room for the unknowns that a rank's cells share with other ranks."""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.parallel import Halo, exchange


class Ghosted:
    """Such a vector has the owned entries, the ghosts, and one for all that are fixed. Collective.

    Args:
        numbers: Global numbers, or -1 for a fixed one.

    Attributes:
        index: Their places in the vector.
        room: Its length.
    """

    def __init__(self, layout: Layout, numbers: IntArray) -> None:
        self.size, index = layout.size, numbers - layout.start
        others = np.flatnonzero((index < 0) | (index >= layout.size))
        wanted = numbers.take(others)
        remote = np.unique(wanted[wanted >= 0])
        index.put(
            others, self.size + np.where(wanted < 0, len(remote), remote.searchsorted(wanted))
        )
        self.index, self.room = np.ascontiguousarray(index, np.int32), self.size + len(remote) + 1
        self._halo = None
        if layout.comm.size > 1:
            owners = np.asarray(np.searchsorted(layout.starts, remote, side="right")) - 1
            targets, (shared,) = exchange(layout.comm, owners, [remote.astype(np.int64)])
            self._halo = Halo(layout.comm, self.size, shared - layout.start, targets, owners)

    def update(self, vector: FloatArray) -> None:
        """Fill in the ghosts, and zero for the fixed ones."""
        vector[-1] = 0
        if self._halo is not None:
            self._halo.update(vector[:-1])

    def accumulate(self, vector: FloatArray) -> None:
        """Add the ghosts to their owners' entries, and leave zeros after those."""
        if self._halo is not None:
            self._halo.accumulate(vector[:-1])
        vector[self.size :] = 0
