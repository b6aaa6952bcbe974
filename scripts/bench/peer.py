"""What the peers' programs share: their command line, their clock and their report."""

import json
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bench.rows import Row

Report = dict[str, Any]


class Clock:
    """Wall-clock and user CPU seconds since it was made."""

    def __init__(self) -> None:
        self.start = self._now()

    @staticmethod
    def _now() -> tuple[float, float]:
        return time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_utime

    @contextmanager
    def stopped(self) -> Iterator[None]:
        before = self._now()
        yield
        after = self._now()
        self.start = (self.start[0] + after[0] - before[0], self.start[1] + after[1] - before[1])

    def read(self) -> Report:
        wall, user = self._now()
        return {"seconds": wall - self.start[0], "user_seconds": user - self.start[1]}


def peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def serve(solve: Callable[[Row, str, Path], Report | None]) -> None:
    """Run `solve` on the arguments ROW_AS_JSON SOLVER FOLDER, and write FOLDER/report.json.

    `solve` returns its report on one rank only.
    """
    row, solver, folder = Row(**json.loads(sys.argv[1])), sys.argv[2], Path(sys.argv[3])
    report = solve(row, solver, folder)
    if report is not None:
        (folder / "report.json").write_text(json.dumps(report))
