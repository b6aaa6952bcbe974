"""Progress on long runs: one changing line on a terminal, plain lines in a batch log."""

import logging
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from time import monotonic

from qopt_mpi.cli.streams import tell

# A run that is over sooner needs no progress.
_QUIET_SECONDS = 2.0
# Between two messages of one kind, on a terminal and in a log.
_PAUSE_SECONDS = {True: 0.2, False: 5.0}


class Progress(logging.Handler):
    """Shows the package's log: phases at level INFO, iterations at level DEBUG."""

    def __init__(self) -> None:
        super().__init__()
        self.terminal = sys.stderr is not None and sys.stderr.isatty()
        self.start = monotonic()
        self.shown: dict[object, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = monotonic() - self.start
        # An iteration waits for the last line of any kind, a phase for the last of its own.
        kind = None if record.levelno < logging.INFO else re.sub(r"\d.*", "", record.getMessage())
        if self.terminal and kind:
            self.shown.pop(kind, None)
        hurried = elapsed - self.shown.get(kind, -inf) < _PAUSE_SECONDS[self.terminal]
        if elapsed < _QUIET_SECONDS or hurried:
            return
        self.shown[kind] = self.shown[None] = elapsed
        line = f"[{elapsed:6.1f} s] {record.getMessage()}"
        width = shutil.get_terminal_size().columns - 1
        tell(f"\r\033[K{line[:width]}" if self.terminal else f"{line}\n")

    def clear(self) -> None:
        """Make room for other output."""
        if self.terminal and self.shown:
            tell("\r\033[K")


@contextmanager
def showing_progress(shown: bool) -> Iterator[Progress]:
    """Show progress during the block, on the rank that speaks."""
    log, progress = logging.getLogger("qopt_mpi"), Progress()
    level = log.level
    if shown:
        log.addHandler(progress)
        log.setLevel(logging.DEBUG)
    try:
        yield progress
    finally:
        progress.clear()
        log.removeHandler(progress)
        log.setLevel(level)
