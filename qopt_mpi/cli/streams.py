"""The standard streams, which may be full or unable to encode a name. Rank-local."""

import io
import os
import sys
from contextlib import suppress
from typing import TextIO


class Output(io.TextIOBase):
    """Standard output that lets the run finish if it cannot be written. None prints nothing.

    Attributes:
        fault: The system's words for why text was lost.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream
        self.fault: str | None = None

    def write(self, text: str) -> int:
        if self.stream is not None:
            try:
                self.stream.write(text)
                self.stream.flush()
            except OSError as error:
                _discard(self.stream)
                if isinstance(error, BrokenPipeError):
                    raise  # The reader has seen enough.
                self.stream, self.fault = None, error.strerror
        return len(text)


def escape_unencodable() -> None:
    """Let both streams print any file name."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def tell(text: str) -> None:
    """Write to the error stream, if that is possible."""
    try:
        if sys.stderr is not None:
            sys.stderr.write(text)
            sys.stderr.flush()
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Python would try the buffered text again at exit, and complain."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())
