"""Ghost rows: copies of rows that other ranks own."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.arrays import IntArray
from qopt_mpi.parallel.exchange import runs, start_swap, swap

Rows = TypeVar("Rows", bound=NDArray[Any])


class Halo:
    """The exchange pattern of arrays whose owned rows are followed by ghost rows.

    Args:
        comm: The communicator.
        n_owned: The number of owned rows.
        shared: Owned rows that are ghosts elsewhere, once for each such rank.
        targets: That rank for each of `shared`, ascending.
        owners: The owner of each ghost row, ascending.
    """

    def __init__(
        self, comm: MPI.Comm, n_owned: int, shared: IntArray, targets: IntArray, owners: IntArray
    ) -> None:
        self.comm = comm
        self.n_owned = n_owned
        self.n_local = n_owned + len(owners)
        self.owners = owners
        self.shared = {rank: shared[run] for rank, run in runs(np.bincount(targets)).items()}
        self.ghosts = runs(np.bincount(owners))

    def fetch(
        self, owned: NDArray[Any], meanwhile: Callable[[], object] | None = None
    ) -> NDArray[Any]:
        """The ghost rows alone, of an array that begins with the owned rows. Collective.

        Args:
            meanwhile: Rank-local work to do while the rows travel.
        """
        ghosts = np.empty((len(self.owners), *owned.shape[1:]), owned.dtype)
        sent = {rank: np.ascontiguousarray(owned[shared]) for rank, shared in self.shared.items()}
        requests = start_swap(self.comm, sent, {r: ghosts[run] for r, run in self.ghosts.items()})
        if meanwhile is not None:
            # A large message moves only once its receiver has answered.
            MPI.Request.Testall(requests)
            meanwhile()
        MPI.Request.Waitall(requests)
        return ghosts

    def update(self, rows: Rows) -> Rows:
        """Overwrite the ghost rows with their owners'. Collective."""
        rows[self.n_owned :] = self.fetch(rows)
        return rows

    def extend(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The owned rows of `rows`, followed by current ghost rows. Collective."""
        local = np.empty((self.n_local, *rows.shape[1:]), rows.dtype)
        local[: self.n_owned] = rows[: self.n_owned]
        return self.update(local)

    def accumulate(self, rows: NDArray[Any], ghosts: NDArray[Any] | None = None) -> NDArray[Any]:
        """Add the ghost rows to their owners' in place, and return the owned rows. Collective.

        Args:
            ghosts: The ghost rows, if they are apart from `rows`.
        """
        incoming = {
            rank: np.empty((len(shared), *rows.shape[1:]), rows.dtype)
            for rank, shared in self.shared.items()
        }
        ghosts = np.ascontiguousarray(rows[self.n_owned :] if ghosts is None else ghosts)
        swap(self.comm, {rank: ghosts[run] for rank, run in self.ghosts.items()}, incoming)
        for rank, shared in self.shared.items():
            rows[shared] += incoming[rank]
        return rows[: self.n_owned]
