"""A communicator of our own, so that our messages never meet the caller's."""

from functools import cache

from mpi4py import MPI


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, copy: copy.Free())


def private(comm: MPI.Comm | None) -> MPI.Comm:
    """The one duplicate of `comm` (default: the world), which is freed with it. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    copy = comm.Get_attr(_key())
    if copy is None:
        copy = comm.Dup()
        comm.Set_attr(_key(), copy)
    assert isinstance(copy, MPI.Comm)
    return copy
