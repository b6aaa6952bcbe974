"""PETSc's options database: our defaults never override what the user has set."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from qopt_mpi.linalg.system import Options


def prefixed(prefix: str, options: Options) -> dict[str, str | int | float]:
    """The options with a prefix on each name."""
    return {prefix + name: value for name, value in options.items()}


def user_has(*names: str) -> bool:
    """Whether the user has set any of these options."""
    database = PETSc.Options()
    return any(database.hasName(name) for name in names)


@contextmanager
def defaults(options: Options) -> Iterator[None]:
    """Put options into the database for the duration of the block."""
    database = PETSc.Options()
    # PETSc prefers mg_levels_2_x to mg_levels_x, but the user's general form must win.
    ours = {
        name: value
        for name, value in options.items()
        if not user_has(name, re.sub(r"mg_levels_\d+_", "mg_levels_", name))
    }
    for name, value in ours.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in ours:
            database.delValue(name)


@contextmanager
def without(name: str) -> Iterator[None]:
    """Take an option out of the database for the duration of the block."""
    database = PETSc.Options()
    value = database.getString(name) if database.hasName(name) else None
    database.delValue(name)
    try:
        yield
    finally:
        if value is not None:
            database.setValue(name, value)


def levels_need_entries() -> bool:
    """Whether the user has options for the levels' relaxation, which only a stored matrix suits."""
    return any(name.startswith(("mg_levels_", "pc_mg_")) for name in PETSc.Options().getAll())
