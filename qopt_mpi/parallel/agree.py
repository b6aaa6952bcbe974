"""Turn a failure on one rank into the same failure on all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from mpi4py import MPI

from qopt_mpi.errors import QoptError

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the error of the lowest rank that met one in the block. Collective.

    The block itself must not communicate: a rank that fails leaves it early.
    """
    error: QoptError | None = None
    try:
        yield
    except QoptError as caught:
        error = caught
    except MemoryError:
        error = QoptError("out of memory: use a smaller mesh, a lower degree or more nodes")
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        agreed = comm.bcast(error, first)
        raise error if error is not None and comm.rank == first else agreed


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give its small result or its error to all. Collective."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    # Even one rank would pickle the result, which takes long for a case of many entries.
    return cast(T, comm.bcast(result) if comm.size > 1 else result)
