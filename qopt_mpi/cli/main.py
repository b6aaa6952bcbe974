"""The entry point, which prepares the process before MPI starts in it."""

import os
import signal
import sys
from collections.abc import Sequence

_PASSED_ON = {
    signal.Signals[f"SIG{name}"] for name in ("TERM", "INT", "HUP", "QUIT", "USR1", "USR2")
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command on all ranks, and return its exit status."""
    if os.getpid() == 1 and "mpi4py.MPI" not in sys.modules:
        _leave_process_one()
    from qopt_mpi.cli.job import run_job

    return run_job(sys.argv[1:] if argv is None else argv)


def _leave_process_one() -> None:
    """Go on as a child, to which process 1 passes its signals: they do not end process 1 itself."""
    awaited = {*_PASSED_ON, signal.SIGCHLD}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    child = os.fork()
    while child:
        number = signal.sigwait(awaited)
        if number != signal.SIGCHLD:
            os.kill(child, number)
        # Process 1 also inherits every orphan, such as MPI's daemon.
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                status = os.waitstatus_to_exitcode(ended[1])
                os._exit(status if status >= 0 else 128 - status)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
