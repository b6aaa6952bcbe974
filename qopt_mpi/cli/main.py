"""Starting MPI and PETSc, and ending with one message and one status."""

import shlex
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from io import StringIO

from mpi4py import MPI

from qopt_mpi.cli.arguments import parse
from qopt_mpi.cli.launcher import launched_rank, launcher_mismatch
from qopt_mpi.errors import InputError, QoptError
from qopt_mpi.files.atomic import remove_temporaries

_GRACE_SECONDS = 5.0


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command on all ranks, and return its exit status."""
    comm = MPI.COMM_WORLD
    speaks = comm.rank == 0 and (comm.size > 1 or launched_rank() == 0)
    # Python's own handler would wait for the end of a long call into MPI or PETSc.
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with redirect_stdout(sys.stdout if speaks else StringIO()):
            arguments = parse(sys.argv[1:] if argv is None else argv)
            if arguments is None:
                return 0
            if arguments.command != "doctor" and (mismatch := launcher_mismatch(comm.size)):
                raise QoptError(mismatch)
            _start_petsc(arguments.petsc)
            from qopt_mpi.cli.commands import run

            return run(arguments)
    except QoptError as error:
        alone = not _all_arrive(comm)
        if speaks or alone:
            print(f"qopt-mpi: error: {error}", file=sys.stderr, flush=True)
        if alone:
            comm.Abort(error.status)
        # A launcher ends all ranks as soon as one exits with an error.
        comm.Barrier()
        return error.status if speaks or comm.size > 1 else 0
    except Exception as error:
        # Only this rank knows, and the others may be waiting for it.
        if isinstance(error, MemoryError):
            print(f"qopt-mpi: error: rank {comm.rank} ran out of memory", file=sys.stderr)
        elif not isinstance(error, BrokenPipeError):
            traceback.print_exc()
        sys.stderr.flush()
        remove_temporaries()
        if comm.size > 1:
            comm.Abort(1)
        return 1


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
