"""Reductions, and sending rows of arrays to the ranks that want them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from qopt_mpi.arrays import IntArray

# MPI counts are 32-bit.
_MESSAGE_BYTES = 1 << 30


def _reduce(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op) -> Any:
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result if result.ndim else result.item()


def global_sum(comm: MPI.Comm, values: ArrayLike) -> Any:
    """Sum a number or an array, of one type on all ranks, over the ranks. Collective."""
    return _reduce(comm, values, MPI.SUM)


def global_max(comm: MPI.Comm, values: ArrayLike) -> Any:
    """Like `global_sum`, for the maximum. Collective."""
    return _reduce(comm, values, MPI.MAX)


def global_min(comm: MPI.Comm, values: ArrayLike) -> Any:
    """Like `global_sum`, for the minimum. Collective."""
    return _reduce(comm, values, MPI.MIN)


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the lower ranks. Collective."""
    return int(sum(comm.allgather(count)[: comm.rank]))


def slab(comm: MPI.Comm, count: int) -> slice:
    """This rank's share when range(count) is cut into equal runs. Rank-local."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def slab_owners(comm: MPI.Comm, count: int, items: IntArray) -> IntArray:
    """The ranks whose slabs of range(count) hold the items. Rank-local."""
    return ((items + 1) * comm.size - 1) // max(count, 1)


def _messages(rows: NDArray[Any]) -> list[NDArray[np.uint8]]:
    data = rows.reshape(-1).view(np.uint8)
    return [data[start : start + _MESSAGE_BYTES] for start in range(0, len(data), _MESSAGE_BYTES)]


def start_swap(
    comm: MPI.Comm, outgoing: dict[int, NDArray[Any]], incoming: dict[int, NDArray[Any]]
) -> list[MPI.Request]:
    """The requests of a `swap` that the caller waits for, and whose arrays it keeps till then."""
    requests = [
        comm.Irecv(part, rank) for rank, rows in incoming.items() for part in _messages(rows)
    ]
    requests += [
        comm.Isend(part, rank) for rank, rows in outgoing.items() for part in _messages(rows)
    ]
    return requests


def swap(
    comm: MPI.Comm, outgoing: dict[int, NDArray[Any]], incoming: dict[int, NDArray[Any]]
) -> None:
    """Send and fill contiguous arrays, keyed by the other rank. Collective over those ranks."""
    MPI.Request.Waitall(start_swap(comm, outgoing, incoming))


def runs(counts: IntArray) -> dict[int, slice]:
    """For each rank with a count, its slice of rows that are sorted by rank."""
    ends = np.cumsum(counts)
    return {int(r): slice(int(ends[r] - counts[r]), int(ends[r])) for r in np.flatnonzero(counts)}


def exchange(
    comm: MPI.Comm, targets: IntArray, arrays: Sequence[NDArray[Any]]
) -> tuple[IntArray, list[NDArray[Any]]]:
    """Send row i of every array to rank targets[i]. Collective.

    Returns:
        The rank that each received row came from, ascending, and the received arrays.
        Rows from one rank keep their order.
    """
    order = np.argsort(targets, kind="stable")
    sent = np.bincount(targets, minlength=comm.size).astype(np.int64)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    results = []
    for array in arrays:
        rows = np.ascontiguousarray(array[order])
        result = np.empty((int(received.sum()), *array.shape[1:]), array.dtype)
        swap(
            comm,
            {rank: rows[run] for rank, run in runs(sent).items()},
            {rank: result[run] for rank, run in runs(received).items()},
        )
        results.append(result)
    return np.repeat(np.arange(comm.size), received), results
