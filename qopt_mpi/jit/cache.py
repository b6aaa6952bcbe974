"""Compiled kernels, kept between runs in the user's cache. Rank-local.

An entry is a library followed by a digest of it and of its key. It is read and checked, never
mapped, so it may be cut, replaced by another node or on a `noexec` file system without harm.
"""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path

from qopt_mpi.errors import QoptError
from qopt_mpi.files.atomic import replacing

_DIGEST_BYTES = 32


def folder() -> Path:
    """Where the entries are."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qopt-mpi")  # noqa: PTH111


def fault() -> str | None:
    """Why the folder cannot be trusted, if so. It is made if it is missing."""
    if not folder().is_absolute():
        return "it is not an absolute path"
    try:
        folder().mkdir(0o700, parents=True, exist_ok=True)
        status = folder().stat()
    except OSError as error:
        return f"it cannot be made ({error.strerror})"
    if status.st_uid != os.geteuid():
        return "it belongs to another user"
    return "all users may write to it" if status.st_mode & stat.S_IWOTH else None


def is_private(status: os.stat_result) -> bool:
    """Whether nobody but this user can have written to a file or folder."""
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def fetch(key: str) -> bytes | None:
    """The library stored under `key`, if it is whole and this user's own."""
    if fault():
        return None
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
    with suppress(OSError), os.fdopen(os.open(_entry(key), flags), "rb") as file:
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode) and is_private(status):
            entry = file.read()
            library = entry[:-_DIGEST_BYTES]
            return library if entry[-_DIGEST_BYTES:] == _digest(key, library) else None
    return None


def store(key: str, library: bytes) -> None:
    """Keep a library, if that is possible."""
    if fault():
        return
    with suppress(OSError, QoptError):
        # `replacing` would follow a link, and keep a bad entry's permissions.
        _entry(key).unlink(missing_ok=True)
        with replacing(_entry(key)) as temporary:
            temporary.chmod(0o600)
            temporary.write_bytes(library + _digest(key, library))


def _entry(key: str) -> Path:
    return folder() / f"{key}.kernel"


def _digest(key: str, library: bytes) -> bytes:
    return hashlib.sha256(key.encode() + library).digest()
