"""What the launcher says of this job, which the MPI library may contradict."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from qopt_mpi.errors import InputError

_FARM = "If each process is meant to solve a case of its own, set QOPT_FARM=1"
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("an MPICH-style mpiexec", "PMI_SIZE", "PMI_RANK"),
    ("Slurm's srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launcher() -> tuple[str, int, int] | None:
    """Its name, the number of processes that it started, and which one this is."""
    # An interactive shell in a job has srun's variables, but srun did not start us.
    for name, size, rank in _LAUNCHERS[: -1 if "SLURM_PTY_PORT" in os.environ else None]:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return name, int(os.environ[size]), int(os.environ[rank])
    return None


def is_farm() -> bool:
    """Whether the user has said that each process of the launcher is a job of its own."""
    return os.environ.get("QOPT_FARM", "") not in ("", "0")


def require_one_command(comm: MPI.Comm, words: Sequence[str]) -> None:
    """Refuse ranks that were given different work, of which only rank 0's would be done."""
    host, folder = MPI.Get_processor_name(), None
    with suppress(OSError):
        folder = Path.cwd()
    first_words, first_host, first_folder = comm.bcast((list(words), host, folder))
    # Other nodes may know one folder by another name.
    differs = list(words) != first_words or (host == first_host and folder != first_folder)
    if comm.allreduce(differs, MPI.LOR):
        raise InputError(
            f"the {comm.size} ranks of this job have different arguments or folders. {_FARM}"
        )


def launcher_mismatch(ranks: int) -> str | None:
    """A message if the launcher started several processes that MPI leaves unaware of each other."""
    found = launcher()
    if found is None or found[1] == 1 or ranks > 1 or is_farm():
        return None
    return (
        f"{found[0]} started {found[1]} processes, but each believes it is alone: the launcher "
        f"does not match the MPI library of mpi4py ({MPI.get_vendor()[0]}). Use that library's "
        f"own mpiexec or, with srun, the --mpi option that it supports. {_FARM}"
    )
