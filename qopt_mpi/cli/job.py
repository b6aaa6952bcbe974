"""Starting MPI and PETSc, and ending with one message and one status."""

import shlex
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress

from mpi4py import MPI

from qopt_mpi.cli.arguments import parse
from qopt_mpi.cli.launcher import is_farm, launcher_mismatch, require_one_command
from qopt_mpi.cli.streams import Output, escape_unencodable, tell
from qopt_mpi.errors import InputError, QoptError
from qopt_mpi.files.atomic import remove_temporaries
from qopt_mpi.parallel.libraries import require_petsc

_GRACE_SECONDS = 5.0


def run_job(words: Sequence[str]) -> int:
    """Run the command in these words on all ranks, and return its exit status."""
    comm = MPI.COMM_SELF if is_farm() else MPI.COMM_WORLD
    # Python's own handler would wait for the end of a long call into MPI or PETSc.
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    escape_unencodable()
    output = Output(sys.stdout if comm.rank == 0 else None)
    try:
        with redirect_stdout(output):  # type: ignore[type-var]
            status = _run(words, comm)
        if fault := comm.bcast(output.fault):
            raise QoptError(f"cannot write to the standard output: {fault}")
        return status
    except QoptError as error:
        alone = not _all_arrive(comm)
        if comm.rank == 0 or alone:
            tell(f"qopt-mpi: error: {error}\n")
        if alone:
            comm.Abort(error.status)
        # A launcher ends all ranks as soon as one exits with an error.
        comm.Barrier()
        return error.status
    except Exception as error:
        # Only this rank knows, and the others may be waiting for it.
        if isinstance(error, MemoryError):
            tell(f"qopt-mpi: error: rank {comm.rank} ran out of memory\n")
        elif not isinstance(error, BrokenPipeError):
            tell(traceback.format_exc())
        remove_temporaries()
        if comm.size > 1:
            comm.Abort(1)
        return 1


def _run(words: Sequence[str], comm: MPI.Comm) -> int:
    require_one_command(comm, words)
    arguments = parse(words)
    if arguments is None:
        return 0
    # The doctor lists these faults with all else.
    examining = arguments.command == "doctor"
    if not examining and (mismatch := launcher_mismatch(comm.size)):
        raise QoptError(mismatch)
    _start_petsc(arguments.petsc)
    if not examining:
        require_petsc()
    from qopt_mpi.cli.commands import run

    return run(arguments, comm)


def _all_arrive(comm: MPI.Comm) -> bool:
    """Whether the other ranks have the error too; one inside PETSc may be this rank's alone."""
    request, deadline = comm.Ibarrier(), time.monotonic() + _GRACE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _start_petsc(options: Sequence[str]) -> None:
    import petsc4py

    try:
        words = [word for text in options for word in shlex.split(text)]
    except ValueError as error:
        raise InputError(f"--petsc: {error}") from None
    if words and not words[0].startswith("-"):
        raise InputError(f"--petsc: options begin with a dash, as in -{words[0]}")
    try:
        # PETSc's handlers would answer a queue's SIGTERM with a page of text from every rank.
        petsc4py.init(["qopt-mpi", "-no_signal_handler", *words])
    except (RuntimeError, ValueError) as error:
        raise InputError(f"PETSc does not start with its options: {error}") from None
