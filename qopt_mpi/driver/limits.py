"""Refusing what cannot fit: into the memory, PETSc's indices or double precision."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.case import Case
from qopt_mpi.driver.problems import PROBLEMS
from qopt_mpi.errors import InputError
from qopt_mpi.parallel.libraries import require_petsc
from qopt_mpi.parallel.memory import available_bytes

# The interpreter with its libraries.
_BASE_BYTES = 120e6
_INDEX = np.iinfo(PETSc.IntType)


@dataclass(frozen=True)
class Estimate:
    """The size of a run, over all its ranks.

    Attributes:
        entries: Of the matrix.
        data_bytes: With the iterative solver.
    """

    cells: int
    unknowns: float
    entries: float
    data_bytes: float

    def index_fault(self, ranks: int) -> str | None:
        """Why this PETSc cannot number the run, if so."""
        if self.unknowns > _INDEX.max:
            return (
                f"exceed this PETSc's {_INDEX.bits}-bit indices (at most {_INDEX.max} unknowns; "
                "see --with-64-bit-indices)"
            )
        if ranks < (least := math.ceil(self.entries / _INDEX.max)):
            return f"need at least {least} ranks, for this PETSc's {_INDEX.bits}-bit indices"
        return None

    def room(self, ranks: int) -> float:
        """How many times as large a run this PETSc can number."""
        return float(_INDEX.max / max(self.unknowns, self.entries / ranks, 1))

    def report(self, ranks: int, more_bytes: float = 0.0) -> dict[str, Any]:
        """In the keys and units of the report."""
        rank = (_BASE_BYTES + (self.data_bytes + more_bytes) / ranks) / 2**20
        memory = {"max": rank, "sum": rank * ranks}
        return {"cells": self.cells, "dofs": round(self.unknowns), "memory_mb": memory}


def estimate_size(case: Case | None, dim: int, cells: int) -> Estimate:
    """Estimate a solve of `case` or, with none, just its mesh. Rank-local."""
    if cells > 2**60:
        raise InputError("mesh: more than 1e18 cells cannot fit in memory; lower `box` or `refine`")
    if case is None:
        return Estimate(cells, 0.0, 0.0, 150.0 * dim * cells)
    cost = PROBLEMS[case.problem].cost(dim, case.method.degree)
    return Estimate(cells, *(float(cells * each) for each in cost))


def factor_bytes(case: Case, dim: int, size: Estimate, ranks: int) -> float:
    """What a direct solve adds, on a compact domain; a slender one needs less. Rank-local.

    The growth is that of nested dissection, with constants measured on boxes.
    """
    fill = {1: 1.0, 2: 0.35 * math.log2(size.cells + 1), 3: 0.5 * size.cells ** (1 / 3)}[dim]
    if case.problem == "elasticity" and case.method.degree == 1:
        fill *= 3 if dim == 2 else 5  # Its rows are short, but reach two cells far.
    if case.method.variant == "nip":
        fill *= 1.6
    return size.entries * (24 + fill * (12 if ranks == 1 else 15))


def check_size(comm: MPI.Comm, case: Case | None, dim: int, cells: int) -> Estimate:
    """`estimate_size`, refusing a run that these ranks cannot hold. Collective."""
    require_petsc()
    size, available = estimate_size(case, dim, cells), available_bytes(comm)
    causes = [fault] if (fault := size.index_fault(comm.size)) else []
    if (needed := size.data_bytes / comm.size) > available:
        causes.append(
            f"need about {needed / 1e9:.3g} GB of memory on each of {comm.size} "
            f"rank(s), which have {available / 1e9:.3g} GB"
        )
    if causes:
        unknowns = f" with about {size.unknowns:.3g} unknowns" if size.unknowns else ""
        raise InputError(
            f"mesh: {cells:.3g} cells{unknowns} {' and '.join(causes)}; "
            "lower `box`, `refine` or the degree, or use more nodes"
        )
    return size


def check_finite(report: Mapping[str, Any]) -> None:
    """Refuse a report that holds an infinity or a NaN, by its key. Rank-local."""
    if (keys := _keys_to_infinity(report)) is not None:
        raise InputError(
            f"the result `{'.'.join(keys)}` is beyond double precision: check the case's values, "
            "or use other units"
        )


def _keys_to_infinity(table: Any) -> list[str] | None:
    named = isinstance(table, dict)
    for key, item in table.items() if named else enumerate(table):
        if isinstance(item, float):
            keys: list[str] | None = None if math.isfinite(item) else []
        else:
            keys = _keys_to_infinity(item) if isinstance(item, (dict, list, tuple)) else None
        if keys is not None:
            return [str(key), *keys] if named else keys
    return None
