"""Unknowns that are numbered rank by rank, with or without ghosts."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import IntArray


class Layout:
    """Unknowns that are numbered rank after rank. Building one is collective.

    Attributes:
        size: The number of unknowns that this rank owns.
        starts: The first global number of each rank, and last the total.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.size = comm, size
        self.starts = np.cumsum([0, *comm.allgather(size)])
        self.start, self.global_size = int(self.starts[comm.rank]), int(self.starts[-1])


@dataclass(frozen=True)
class Numbering:
    """The global number of each local unknown. The first `owned` are this rank's, in order."""

    comm: MPI.Comm
    numbers: IntArray
    owned: int
