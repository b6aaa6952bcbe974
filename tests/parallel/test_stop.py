"""A signal to any rank becomes a request that all ranks see."""

import signal

import pytest
from mpi4py import MPI

from qopt_mpi.parallel import stop
from qopt_mpi.parallel.stop import stop_requests

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


@pytest.fixture(params=[signal.SIGTERM, signal.SIGUSR1])
def number(request):
    """A signal, without the handler that PETSc may have given it."""
    signal.signal(request.param, signal.SIG_DFL)
    return request.param


def test_a_first_signal_and_its_echo_only_ask(number):
    with stop_requests(COMM) as requested:
        assert requested() is None
        for _ in range(2 * (COMM.rank == COMM.size - 1)):
            signal.raise_signal(number)
        assert requested() == requested() == number.name
    assert signal.getsignal(number) == signal.SIG_DFL


def test_a_later_signal_ends_the_process(number, monkeypatch):
    send, handlers = signal.raise_signal, []
    monkeypatch.setattr(stop, "_ECHO_SECONDS", -1)
    monkeypatch.setattr(signal, "raise_signal", lambda n: handlers.append(signal.getsignal(n)))
    with stop_requests(COMM):
        send(number)
        assert not handlers
        send(number)
    assert handlers == [signal.SIG_DFL]
