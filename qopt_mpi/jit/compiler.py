"""A C kernel for all ranks or for none: compiled once on each node, or taken from the cache."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache as memoised
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.jit import cache, toolchain
from qopt_mpi.jit.calls import Compiled, prototypes, record_sizes
from qopt_mpi.jit.toolchain import Unavailable, compiler

__all__ = ["LANES", "Compiled", "compiled", "compiler", "examine_kernels", "fallback_notes"]

Constant = float | str | NDArray[Any]

# Smaller problems are over before a kernel is compiled,
WORTHWHILE_UNKNOWNS: float = 100_000
# and smaller ones still before it is loaded from the cache.
CACHED_UNKNOWNS: float = 5_000

# This process's libraries by key, so that none is compiled twice, even without a cache.
_libraries: dict[str, bytes] = {}


@dataclass
class _Agreed:
    """What the ranks of a communicator know alike, so that asking again needs no message.

    Attributes:
        kernels: Each kernel, or why it failed, or None if it was only looked for in the cache.
        fallback: Why numpy has stood in for a kernel since the last note.
    """

    kernels: dict[Any, Compiled | str | None] = field(default_factory=dict)
    fallback: str | None = None


def compiled(comm: MPI.Comm, size: int, *files: Path, **constants: Constant) -> Compiled | None:
    """The kernel in these files, on all ranks or on none. Collective.

    Args:
        size: About the global number of unknowns. Nothing is compiled for a small problem.
        constants: Put in front of the text: arrays as tables, all else as macros.
    """
    needed = size >= WORTHWHILE_UNKNOWNS
    if not needed and size < CACHED_UNKNOWNS:
        return None
    kernels = _agreed(comm).kernels
    values = tuple((name, _hashable(value)) for name, value in constants.items())
    name = (files, values, *compiler())
    if name not in kernels or (needed and kernels[name] is None):
        kernels[name] = _obtain(comm, _source(files, constants), fetch=True, build=needed)
    kernel = kernels[name]
    if isinstance(kernel, str) and needed:
        _fall_back(comm, kernel)
    return kernel if isinstance(kernel, Compiled) else None


def fallback_notes(comm: MPI.Comm) -> list[str]:
    """One note, alike on all ranks, if a kernel was missed since the last call. Rank-local."""
    agreed = _agreed(comm)
    reason, agreed.fallback = agreed.fallback, None
    if reason is None:
        return []
    return [f"this run was slower and larger than it need be, without compiled kernels: {reason}"]


def examine_kernels(comm: MPI.Comm) -> dict[str, str | None]:
    """Compile and call a kernel: the `fault`, the `cache` and its `cache_fault`. Collective."""
    source = _source((Path(__file__).with_name("probe.c"),), {"W": LANES})
    kernel = _obtain(comm, source, fetch=False, build=True)
    fault = kernel if isinstance(kernel, str) else None
    if isinstance(kernel, Compiled) and abs(kernel.length(np.ones(LANES)) ** 2 - LANES) > 1e-12:
        fault = f"a kernel from {compiler()[0]} gives a wrong result"
    unusable = cache.fault() or (None if os.access(cache.folder(), os.W_OK) else "it is read-only")
    return {
        "fault": _first(comm, fault),
        "cache": str(cache.folder()),
        "cache_fault": _first(comm, unusable),
    }


def _fall_back(comm: MPI.Comm, reason: str) -> None:
    agreed = _agreed(comm)
    agreed.fallback = agreed.fallback or reason


def _obtain(comm: MPI.Comm, source: str, fetch: bool, build: bool) -> Compiled | str | None:
    """The kernel on all ranks; or why not; or None if some node would have to `build` it."""
    functions = prototypes(source)
    source += record_sizes(functions)
    key, library, kernel, reason, fresh = "", None, None, None, False
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        if node.rank == 0:
            key = toolchain.key(source)
            library = (_libraries.get(key) or cache.fetch(key)) if fetch else None
            if library is None and build:
                library, fresh = toolchain.build(source), fetch
    except Unavailable as error:
        reason = str(error)
    library = node.bcast(library)
    node.Free()
    try:
        if library is not None:
            kernel = Compiled(toolchain.load(library, _folders()), functions)
            if fresh:
                _libraries[key] = library
                cache.store(key, library)
    except Unavailable as error:
        reason = str(error)
    return kernel if comm.allreduce(kernel is not None, MPI.LAND) else _first(comm, reason)


def _folders() -> list[Path | None]:
    """Where a library may be put to be mapped: some systems forbid that in TMPDIR."""
    with suppress(OSError):
        if cache.is_private(cache.folder().stat()):
            return [None, cache.folder()]
    return [None]


def _first(comm: MPI.Comm, text: str | None) -> str | None:
    rank = comm.allreduce(comm.size if text is None else comm.rank, MPI.MIN)
    return comm.bcast(text, rank) if rank < comm.size else None


def _source(files: tuple[Path, ...], constants: dict[str, Constant]) -> str:
    lines = [_definition(name, value) for name, value in constants.items()]
    for file in (Path(__file__).with_name("prelude.c"), *files):
        lines += [f'#line 1 "{file.name}"', file.read_text("utf-8")]
    return "\n".join([*lines, ""])


def _definition(name: str, value: Constant) -> str:
    if not isinstance(value, np.ndarray):
        return f"#define {name} {value}"
    kind, shape = "double" if value.dtype.kind == "f" else "int", [*value.shape]
    entries = str(value.tolist()).replace("[", "{").replace("]", "}")
    return f"static const {kind} {name}{''.join(f'[{n}]' for n in shape)} = {entries};"


def _hashable(value: Constant) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    return str(value)


@memoised
def _keyval() -> int:
    return MPI.Comm.Create_keyval()


def _agreed(comm: MPI.Comm) -> _Agreed:
    agreed = comm.Get_attr(_keyval())
    if not isinstance(agreed, _Agreed):
        comm.Set_attr(_keyval(), agreed := _Agreed())
    return agreed


def _lanes() -> int:
    flags = " ".join(toolchain.processor()).split()
    return 8 if "avx512f" in flags else 4 if "avx" in flags else 2


# The doubles in a vector register. GCC keeps a wider vector in memory, several times slower.
LANES = _lanes()
