"""Running the C compiler for this processor, and loading what it makes. Rank-local."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

_FLAGS = ("-O2", "-march=native", "-fno-math-errno", "-ffp-contract=fast", "-shared", "-fPIC")
_SECONDS = 120


class Unavailable(Exception):
    """A kernel cannot be compiled or loaded. The message says why."""


def compiler() -> list[str]:
    """The command that compiles C."""
    return os.environ.get("QOPT_CC", "").split() or ["cc"]


def key(source: str) -> str:
    """A name for all that a library depends on: nodes that share a home folder may differ."""
    command = tuple(compiler())
    parts = (source, command, _FLAGS, _version(command), _c_library(), processor())
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def build(source: str) -> bytes:
    """The shared library of this source."""
    try:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "kernel.c").write_text(source, "utf-8")
            files = [f"{scratch}/kernel.c", "-o", f"{scratch}/kernel.so"]
            _run([*compiler(), *_FLAGS, *files, "-lm"])
            return Path(scratch, "kernel.so").read_bytes()
    except OSError as error:
        raise Unavailable(f"{compiler()[0]} made no library ({error.strerror})") from None


def load(library: bytes, folders: Sequence[Path | None]) -> ctypes.CDLL:
    """Map a private copy of a library, from the first folder that allows it; None is TMPDIR."""
    reasons = []
    for folder in folders:
        try:
            with tempfile.NamedTemporaryFile(suffix=".so", dir=folder) as copy:
                copy.write(library)
                copy.flush()
                return ctypes.CDLL(copy.name)
        except OSError as error:
            reasons.append(error.strerror or str(error).rpartition(": ")[2])
    raise Unavailable(
        f"a library cannot be loaded ({reasons[0]}); TMPDIR must be writable and not noexec"
    )


@cache
def processor() -> list[str]:
    """What -march=native depends on."""
    lines: list[str] = []
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        # Reading on to the other cores can take a millisecond each.
        while line := file.readline().strip():
            lines.append(line)
    wanted = ("flags", "Features", "model", "CPU part", "cpu\t")
    return [platform.machine(), *(line for line in lines if line.startswith(wanted))]


def _c_library() -> str | None:
    with suppress(ValueError, OSError):
        return os.confstr("CS_GNU_LIBC_VERSION")
    return f"{platform.system()} {platform.release()}"


@cache
def _version(command: tuple[str, ...]) -> str:
    return _run([*command, "--version"])


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_SECONDS,
            env=os.environ | {"LC_ALL": "C"},
        )
    except FileNotFoundError:
        raise Unavailable(f"there is no C compiler '{command[0]}'; QOPT_CC can name one") from None
    except OSError as error:
        raise Unavailable(f"{command[0]} cannot be run ({error.strerror})") from None
    except subprocess.TimeoutExpired:
        raise Unavailable(f"{command[0]} took over {_SECONDS} s") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[0])
        raise Unavailable(f"{command[0]} failed ({cause.strip()[:200]})")
    return done.stdout
