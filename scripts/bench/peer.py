"""What the peers' programs for the equal-unknowns table share."""

import json
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.rows import Row
from bench.store import Report


class Clock:
    """Seconds since it was made, by the function of `time` that the command line names."""

    def __init__(self) -> None:
        self.now = getattr(time, sys.argv[3])
        self.start = self.now()

    @contextmanager
    def stopped(self) -> Iterator[None]:
        before = self.now()
        yield
        self.start += self.now() - before

    def read(self) -> Report:
        return {"seconds": self.now() - self.start}


def compiler_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def serve(solve: Callable[[Row, str], Report | None]) -> None:
    """Run `solve` on the arguments ROW_AS_JSON SOLVER CLOCK, and write report.json.

    `solve` returns its report on one rank only.
    """
    report = solve(Row(**json.loads(sys.argv[1])), sys.argv[2])
    if report is not None:
        Path("report.json").write_text(json.dumps(report | {"solver": sys.argv[2]}))
