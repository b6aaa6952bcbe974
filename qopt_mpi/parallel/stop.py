"""Letting a loop end after a complete step when the job is told to stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from qopt_mpi.parallel.exchange import global_max

# Launchers follow SIGTERM with SIGKILL, Open MPI's after a second, but just pass SIGUSR1 on.
_REQUESTS = (signal.SIGTERM, signal.SIGUSR1)
# One request can arrive twice: from a queue, and again through a launcher.
_ECHO_SECONDS = 2.0


@contextmanager
def stop_requests(comm: MPI.Comm) -> Iterator[Callable[[], str | None]]:
    """In the block, a first SIGTERM or SIGUSR1 is only noted; a later one ends the process.

    Yields:
        A collective function: the name of the signal if any rank has had one, or else None.
        Signals that the program handles or ignores itself are left alone.
    """
    received, first = 0, 0.0

    def note(number: int, _: object) -> None:
        nonlocal received, first
        if not received:
            received, first = number, time.monotonic()
        elif time.monotonic() - first > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def requested() -> str | None:
        number = global_max(comm, int(received))
        return signal.Signals(number).name if number else None

    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [n for n in _REQUESTS if in_main_thread and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, note)
        signal.siginterrupt(number, False)  # Libraries may not expect a system call to be cut.
    try:
        yield requested
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
