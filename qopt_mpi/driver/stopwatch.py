"""Timing the phases of a run, and announcing them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, TypeVar

from mpi4py import MPI

from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.parallel.memory import peak_bytes

_LOG = logging.getLogger(__name__)
_PHASES = ("mesh", "assembly", "load", "solve", "estimate", "output")

A = TypeVar("A")
R = TypeVar("R")


class Stopwatch:
    """Seconds by phase. A phase inside another does not count for the outer one."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.seconds = dict.fromkeys(_PHASES, 0.0)
        self._start = self._last = perf_counter()
        self._running: list[str] = []

    @contextmanager
    def phase(self, name: str, doing: str = "") -> Iterator[None]:
        """Count the block's time for one phase, and tell the log what it is `doing`."""
        if doing:
            _LOG.info(doing)
        self._book()
        self._running.append(name)
        try:
            yield
        finally:
            self._book()
            self._running.pop()

    def timed(self, name: str, task: Callable[[A], R]) -> Callable[[A], R]:
        """The task, counted for a phase whenever it runs."""

        def run(argument: A) -> R:
            with self.phase(name):
                return task(argument)

        return run

    def report(self) -> dict[str, Any]:
        """The times so far and the peak memory. Collective."""
        self._book()
        seconds = {**self.seconds, "total": self._last - self._start}
        longest = global_max(self.comm, list(seconds.values())).tolist()
        peak = peak_bytes() / 2**20
        return {
            "seconds": dict(zip(seconds, longest, strict=True)),
            "peak_memory_mb": {
                "max": global_max(self.comm, peak),
                "sum": global_sum(self.comm, peak),
            },
        }

    def _book(self) -> None:
        now = perf_counter()
        if self._running:
            self.seconds[self._running[-1]] += now - self._last
        self._last = now
