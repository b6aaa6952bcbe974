"""HDF5 datasets with rows for each cell, in the order of the cells' ids.

Each rank writes and reads one run of ids, whichever cells it owns.
"""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import IntArray
from qopt_mpi.files.hdf5 import Layout, Writer
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import exchange, global_min, slab, slab_owners, together

# What a rank writes in one round. This bounds the memory, whatever the size of the mesh.
_ROUND_BYTES = 1 << 23


class Column(NamedTuple):
    """The source of a dataset.

    Attributes:
        rows: For some owned cells, equally many rows each, cell after cell. Rank-local.
        checked: Whether the dataset gets a checksum.
    """

    rows: Callable[[IntArray], NDArray[Any]]
    checked: bool = False

    @classmethod
    def of(cls, array: NDArray[Any], checked: bool = False) -> "Column":
        """The column of an array that starts with one row for each owned cell."""
        return cls(lambda cells: array.take(cells, axis=0), checked)


def write_columns(writer: Writer, mesh: Mesh, columns: Mapping[str, Column]) -> None:
    """Make and fill one dataset for each column. Collective."""
    comm, count = mesh.comm, mesh.n_global
    layouts = _layouts(mesh, columns)
    writer.allocate(layouts)
    size = sum(prod(layout.shape) * layout.dtype.itemsize for layout in layouts.values())
    step = max(_ROUND_BYTES * count // size, 1)
    ids, mine = mesh.ids[mesh.owned], slab(comm, count)
    targets = slab_owners(comm, mesh.n_global, ids)
    rounds, places = np.divmod(ids - count * targets // comm.size, step)
    order = np.argsort(rounds * step + places)
    longest = -(-count // comm.size)
    bounds = np.searchsorted(rounds[order], np.arange(-(-longest // step) + 1))
    for turn in range(len(bounds) - 1):
        cells = order[bounds[turn] : bounds[turn + 1]]
        with together(comm):
            blocks = [_block(columns[name], cells, layouts[name], count) for name in columns]
        if comm.size > 1:
            arrived, *blocks = exchange(comm, targets[cells], [places[cells], *blocks])[1]
            by_id = np.argsort(arrived)
            blocks = [block.take(by_id, axis=0) for block in blocks]
        with together(comm):
            for (name, layout), block in zip(layouts.items(), blocks, strict=True):
                if len(block):
                    start = (mine.start + turn * step) * (layout.shape[0] // count)
                    writer.write(name, start, block)


def owned_rows(mesh: Mesh, rows: NDArray[Any]) -> NDArray[Any]:
    """The rows of the owned cells, from those of each rank's slab of ids. Collective."""
    comm, ids = mesh.comm, mesh.ids[mesh.owned]
    askers, (wanted, cells) = exchange(
        comm, slab_owners(comm, mesh.n_global, ids), [ids, np.arange(len(ids))]
    )
    chosen = rows[wanted - slab(comm, mesh.n_global).start]
    cells, answers = exchange(comm, askers, [cells, chosen])[1]
    return answers[np.argsort(cells)]


def _layouts(mesh: Mesh, columns: Mapping[str, Column]) -> dict[str, Layout]:
    """Shapes and types, from one cell of the first rank that has any."""
    comm, layouts = mesh.comm, {}
    first = global_min(comm, comm.rank if mesh.n_owned else comm.size)
    with together(comm):
        if comm.rank == first:
            for name, column in columns.items():
                rows = column.rows(np.zeros(1, np.int64))
                shape = (mesh.n_global * len(rows), *rows.shape[1:])
                layouts[name] = Layout(shape, rows.dtype, column.checked)
    return dict(comm.bcast(layouts, first))


def _block(column: Column, cells: IntArray, layout: Layout, count: int) -> NDArray[Any]:
    """One flat row for each of `cells`."""
    shape = (len(cells), prod(layout.shape) // count)
    rows = column.rows(cells) if len(cells) else np.empty(shape)
    return np.ascontiguousarray(rows, layout.dtype).reshape(shape)
