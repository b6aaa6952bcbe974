"""The prolongation between two spaces on one mesh."""

from pathlib import Path

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.jit.compiler import compiled
from qopt_mpi.linalg.csr import Blocks, from_rows, padded_rows
from qopt_mpi.parallel import global_max


def prolongation(
    coarse: MappedSpace, fine: Space, table: FloatArray | None = None, held: BoolArray | None = None
) -> PETSc.Mat:
    """The inclusion of a Lagrange space in another space on the same mesh. Collective.

    Args:
        table: Takes a cell's coarse values to its fine unknowns; by default these are nodal.
        held: Coarse unknowns to leave out, shaped as `coarse.numbers`.
    """
    table = coarse.basis.values(fine.basis.nodes) if table is None else table
    table = np.where(np.abs(table) < 1e-13, 0.0, table)
    # Keep only as many columns as the fullest row needs.
    order = np.argsort(table == 0, axis=1, kind="stable")[:, : (table != 0).sum(axis=1).max()]
    values = np.take_along_axis(table, order, 1)
    numbers = coarse.numbers if held is None else np.where(held, -1, coarse.numbers)
    places = fine.places() if isinstance(fine, MappedSpace) else None
    comm, entries = fine.mesh.comm, fine.size * order.shape[1]
    largest = max(entries, numbers.size * len(table) // table.shape[1], coarse.global_size + 1)
    narrow = global_max(comm, largest) < 2**31
    library = narrow and compiled(comm, fine.global_size, Path(__file__).with_suffix(".c"))
    if library:
        blocks = Blocks(fine, coarse, entries, entries if comm.size > 1 else 0)
        shapes = (*order.shape, order.astype(np.int64, "C"), np.ascontiguousarray(values))
        columns = (table.shape[1], np.ascontiguousarray(numbers), coarse.start, coarse.size)
        library.gathered_rows(fine.size, places, *shapes, *columns, *blocks.arrays)
        return blocks.matrix()
    run, shape = np.divmod(np.arange(fine.size) if places is None else places, len(table))
    chosen = numbers.take(run[:, None] * table.shape[1] + order.take(shape, axis=0))
    rows = padded_rows(chosen, values.take(shape, axis=0), coarse.global_size)
    return from_rows(rows, fine, coarse)
