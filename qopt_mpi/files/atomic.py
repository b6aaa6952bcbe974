"""Writing a file so that it appears whole or not at all. Rank-local."""

import errno
import hashlib
import itertools
import os
import re
import shutil
import signal
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from qopt_mpi.errors import InputError, QoptError

# Signals that end a process, and that queues and users send.
_ENDING = [
    signal.Signals[f"SIG{name}"]
    for name in ("TERM", "INT", "HUP", "QUIT", "USR1", "USR2", "XCPU", "ALRM")
]
# An unfinished file whose writer cannot be asked is given up after so long without a change.
_STALE_SECONDS = 3600

_temporaries: set[Path] = set()
_serial_numbers = itertools.count()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """An empty temporary file, which becomes `path` if the block succeeds.

    A symbolic link keeps pointing to the new file. A device or pipe is sent the contents.

    Raises:
        QoptError: The system refused, here or in the block. An earlier file is still whole.
    """
    with write_errors(path):
        stream = is_stream(path)
        target = Path(tempfile.gettempdir(), path.name) if stream else _resolved(path)
        with _beside(target) as temporary:
            yield temporary
            if stream:
                _send(temporary, path)
                return
            # Else a crash of the node could leave the new name without the new contents.
            _sync(temporary, os.O_WRONLY)
            with suppress(OSError):
                shutil.copymode(target, temporary)
            temporary.replace(target)
            with suppress(OSError):
                _sync(target.parent, os.O_RDONLY)


def flush_to_disk(descriptor: int) -> None:
    """Wait until what was written is stored, on file systems that can tell."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        flush_to_disk(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def write_errors(path: Path) -> Iterator[None]:
    """Turn the system's errors in the block into one that names the file."""
    try:
        yield
    except OSError as error:
        raise QoptError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def removing(temporary: Path) -> Iterator[None]:
    """Remove a file after the block, or when `remove_temporaries` is called inside it."""
    _temporaries.add(temporary)
    try:
        with _cleaning_up_on_signals():
            yield
    finally:
        with suppress(OSError):
            temporary.unlink()
        _temporaries.discard(temporary)


@contextmanager
def _cleaning_up_on_signals() -> Iterator[None]:
    """Let a signal that would end the process remove the unfinished files first.

    Only for the block: a Python handler waits for the end of any long call into MPI or PETSc.
    """

    def end(number: int, _: object) -> None:
        remove_temporaries()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        os._exit(128 + number)  # Process 1 of a container is still here.

    in_main_thread = threading.current_thread() is threading.main_thread()
    fatal = [n for n in _ENDING if in_main_thread and signal.getsignal(n) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def remove_temporaries() -> None:
    """Remove this process's unfinished files, before it is ended."""
    for temporary in list(_temporaries):
        with suppress(OSError):
            temporary.unlink()


def check_writable(path: Path, key: str) -> None:
    """Raise InputError, starting with `key`, unless `replacing(path)` can create its file.

    Removes what killed runs have left of that file.
    """
    try:
        if path.is_dir():
            reason = "it is a folder; give a file name"
        elif path.exists() and not os.access(path, os.W_OK):
            reason = "it is write-protected"
        elif is_stream(path):
            return
        elif not _resolved(path).parent.is_dir():
            reason = f"there is no folder {_resolved(path).parent}"
        else:
            _remove_stale(_resolved(path))
            # Permissions say nothing for root, or on read-only and pseudo file systems.
            with _beside(_resolved(path)):
                return
    except (OSError, ValueError) as error:
        reason = f"no file can be created there ({getattr(error, 'strerror', error)})"
    raise InputError(f"{key}: cannot write {path}: {reason}")


def _resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))


@contextmanager
def _beside(target: Path) -> Iterator[Path]:
    writer = f"{_host()}{os.getpid():06x}{next(_serial_numbers) % 16**4:04x}"
    temporary = target.with_name(f".{target.name[:48]}.{writer}.tmp")
    with removing(temporary):
        temporary.unlink(missing_ok=True)  # Only a dead process with our number can have left it.
        temporary.touch(exist_ok=False)
        yield temporary


def _remove_stale(target: Path) -> None:
    pattern = re.compile(
        rf"\.{re.escape(target.name[:48])}\.([0-9a-f]{{6}})([0-9a-f]{{6}})[0-9a-f]{{4}}\.tmp"
    )
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            with suppress(OSError):
                if match := pattern.fullmatch(entry.name):
                    dead = match[1] == _host() and not _is_running(int(match[2], 16))
                    if dead or time.time() - entry.stat().st_mtime > _STALE_SECONDS:
                        Path(entry).unlink()


@cache
def _host() -> str:
    """Six digits, alike for the processes that can see each other's numbers."""
    parts = [os.uname().nodename]
    with suppress(OSError):
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            str(Path("/proc/self/ns/pid").readlink()),
        ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:6]


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return error.errno != errno.ESRCH
    return True


def is_stream(path: Path) -> bool:
    """Whether writing to `path` appends to a device, a pipe or our own output."""
    try:
        regular = stat.S_ISREG(path.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return not regular or _standard_stream(path) is not None or path.parent == Path("/dev/fd")


def _standard_stream(path: Path) -> int | None:
    """The descriptor of the output or error stream, if `path` is where it goes."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _send(temporary: Path, path: Path) -> None:
    # Opening a redirected stream again would start at another position in its file.
    descriptor = _standard_stream(path)
    sys.stdout.flush()
    with (
        temporary.open("rb") as source,
        path.open("ab") if descriptor is None else os.fdopen(os.dup(descriptor), "wb") as sink,
    ):
        shutil.copyfileobj(source, sink)
