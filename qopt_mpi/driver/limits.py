"""Refusing, before anything large is allocated, what cannot fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.case import Case
from qopt_mpi.driver.problems import PROBLEMS
from qopt_mpi.errors import InputError
from qopt_mpi.parallel.memory import available_bytes

# The interpreter with its libraries.
_BASE_BYTES = 120e6


@dataclass(frozen=True)
class Estimate:
    """The size of a run with the iterative solver."""

    ranks: int
    cells: int
    unknowns: int
    data_bytes: float
    available_bytes_a_rank: float

    def report(self) -> dict[str, Any]:
        """In the keys and units of the report."""
        rank = (_BASE_BYTES + self.data_bytes / self.ranks) / 2**20
        memory = {"max": rank, "sum": rank * self.ranks}
        available = self.available_bytes_a_rank / 2**20
        return {
            "cells": self.cells,
            "dofs": self.unknowns,
            "memory_mb": memory,
            "available_mb": available,
        }


def check_size(
    comm: MPI.Comm, case: Case | None, dim: int, cells: int, memory: bool = True
) -> Estimate:
    """Estimate a solve of `case` or, with none, just its mesh; refuse one too large. Collective.

    Without `memory`, only the indices must fit: the run may be meant for another machine.
    """
    if cells > 2**60:
        raise InputError("mesh: more than 1e18 cells cannot fit in memory; lower `box` or `refine`")
    unknowns, entries, needed = 0.0, 0.0, 150.0 * dim * cells
    if case is not None:
        unknowns, entries, needed = (
            cells * each for each in PROBLEMS[case.problem].cost(dim, case.method.degree)
        )
    size = f"{cells:.3g} cells" + (f" with about {unknowns:.3g} unknowns" if unknowns else "")
    smaller = "lower `box`, `refine` or the degree"
    largest, available = np.iinfo(PETSc.IntType).max, available_bytes(comm)
    causes = []
    if max(unknowns, entries / comm.size) > largest:
        causes.append(
            f"exceed this PETSc's {np.iinfo(PETSc.IntType).bits}-bit indices (at most {largest} "
            "unknowns, and as many matrix entries a rank; see --with-64-bit-indices)"
        )
    if memory and needed / comm.size > available:
        causes.append(
            f"need about {needed / comm.size / 1e9:.3g} GB of memory on each of {comm.size} "
            f"rank(s), which have {available / 1e9:.3g} GB"
        )
    if causes:
        raise InputError(f"mesh: {size} {' and '.join(causes)}; {smaller}, or use more nodes")
    return Estimate(comm.size, cells, round(unknowns), needed, available)
