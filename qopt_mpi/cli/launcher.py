"""What the launcher says of this job, which the MPI library may contradict."""

import os

from mpi4py import MPI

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


def launched_rank() -> int:
    """This process's number according to the launcher."""
    found = launcher()
    return found[2] if found else 0


def launcher_mismatch(ranks: int) -> str | None:
    """A message if the launcher started several processes that MPI leaves unaware of each other."""
    found = launcher()
    if found is None or found[1] == 1 or ranks > 1:
        return None
    return (
        f"{found[0]} started {found[1]} processes, but each believes it is alone: the launcher "
        f"does not match the MPI library of mpi4py ({MPI.get_vendor()[0]}). Use that library's "
        "own mpiexec or, with srun, the --mpi option that it supports"
    )
