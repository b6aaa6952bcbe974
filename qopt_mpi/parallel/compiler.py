"""Compiling a C kernel for this processor, once, into the user's cache."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.errors import QoptError
from qopt_mpi.parallel.exchange import global_min
from qopt_mpi.parallel.files import replacing

# Smaller problems are over before a kernel is compiled.
WORTHWHILE_UNKNOWNS = 100_000

_FLAGS = ("-O2", "-march=native", "-fno-math-errno", "-ffp-contract=fast", "-shared", "-fPIC")
_SECONDS = 120


def load_kernel(comm: MPI.Comm, source: str) -> ctypes.CDLL | None:
    """The library of this source on all ranks, or None if one cannot build it. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    library = path = None
    with ExitStack() as stack:
        if node.rank == 0:
            with suppress(OSError, subprocess.SubprocessError):
                path = _build(source, stack)
        path = node.bcast(path)
        with suppress(OSError):
            library = ctypes.CDLL(str(path)) if path else None
        everywhere = global_min(comm, int(library is not None))
    node.Free()
    return library if everywhere else None


def pointer(array: NDArray[Any] | None) -> ctypes.c_void_p:
    """The address of a contiguous array, or NULL."""
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def compiler() -> list[str]:
    """The command that compiles C."""
    return os.environ.get("QOPT_CC", "").split() or ["cc"]


def _build(source: str, stack: ExitStack) -> Path:
    command = [*compiler(), *_FLAGS]
    name = hashlib.sha256(repr((source, command, _processor())).encode()).hexdigest()[:32] + ".so"
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qopt-mpi")  # noqa: PTH111
    if os.access(folder / name, os.R_OK):
        return folder / name
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    (scratch / "kernel.c").write_text(source)
    arguments = [*command, "kernel.c", "-o", name, "-lm"]
    subprocess.run(arguments, cwd=scratch, capture_output=True, check=True, timeout=_SECONDS)
    # Without a cache, each run compiles again.
    with suppress(OSError, QoptError):
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / name) as temporary:
            temporary.write_bytes((scratch / name).read_bytes())
        return folder / name
    return scratch / name


def _processor() -> list[str]:
    """What -march=native depends on: nodes that share a home folder may differ."""
    lines: list[str] = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    return [platform.machine(), *(x for x in lines if x.startswith(("flags", "Features", "model")))]
