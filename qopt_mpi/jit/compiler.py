"""Compiling a C kernel for this processor, once, into the user's cache."""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.errors import QoptError
from qopt_mpi.files.atomic import replacing
from qopt_mpi.parallel.exchange import global_min

# Smaller problems are over before a kernel is compiled.
WORTHWHILE_UNKNOWNS = 100_000

_FLAGS = ("-O2", "-march=native", "-fno-math-errno", "-ffp-contract=fast", "-shared", "-fPIC")
_SECONDS = 120


class Compiled:
    """The functions of a kernel, as attributes. They return an int64_t, or nothing of use.

    An array is passed by its address and None as NULL, an int as int64_t, a float as double.
    """

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Callable[..., int]:
        function = getattr(self._library, name)
        function.restype = ctypes.c_int64
        return lambda *arguments: int(function(*map(_argument, arguments)))


def compiled(
    comm: MPI.Comm, size: int, *files: Path, **constants: float | str | NDArray[Any]
) -> Compiled | None:
    """The kernel in these files, on all ranks or on none. Collective.

    Args:
        size: About the global number of unknowns. A small problem gets no kernel.
        constants: Put in front of the text: arrays as tables, all else as macros.
    """
    if size < WORTHWHILE_UNKNOWNS:
        return None
    lines = [_definition(name, value) for name, value in constants.items()]
    source = "\n".join([*lines, *(file.read_text() for file in files)])
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    library = path = None
    with ExitStack() as stack:
        if node.rank == 0:
            with suppress(OSError, subprocess.SubprocessError):
                path = _build(source, stack)
        path = node.bcast(path)
        with suppress(OSError):
            library = Compiled(ctypes.CDLL(str(path))) if path else None
        everywhere = global_min(comm, int(library is not None))
    node.Free()
    return library if everywhere else None


def compiler() -> list[str]:
    """The command that compiles C."""
    return os.environ.get("QOPT_CC", "").split() or ["cc"]


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    if value is None:
        return None
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


def _definition(name: str, value: float | str | NDArray[Any]) -> str:
    if not isinstance(value, np.ndarray):
        return f"#define {name} {value}"
    kind, shape = "double" if value.dtype.kind == "f" else "int", [*value.shape]
    entries = str(value.tolist()).replace("[", "{").replace("]", "}")
    return f"static const {kind} {name}{''.join(f'[{n}]' for n in shape)} = {entries};"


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


@cache
def _processor() -> list[str]:
    """What -march=native depends on: nodes that share a home folder may differ."""
    lines: list[str] = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    return [platform.machine(), *(x for x in lines if x.startswith(("flags", "Features", "model")))]


def _lanes() -> int:
    flags = " ".join(_processor()).split()
    return 8 if "avx512f" in flags else 4 if "avx" in flags else 2


# The doubles in a vector register. GCC keeps a wider vector in memory, several times slower.
LANES = _lanes()
