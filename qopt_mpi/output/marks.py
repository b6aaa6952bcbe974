"""Where loads and supports act, kept in a result so that pictures can show them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.files.hdf5 import Layout, Writer
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.store import archive
from qopt_mpi.parallel import global_sum, together

# Of a larger mark, only the pieces in an even share of the cells are kept.
_MOST_PIECES = 100_000
_GOLDEN = (5**0.5 - 1) / 2


class Mark(NamedTuple):
    """Points, segments or triangles in the cells of a whole mesh.

    Attributes:
        label: "load", "support", or the type of a boundary condition.
        corners: Barycentric, shape (n, 1 to 3, dim + 1).
    """

    label: str
    cells: IntArray
    corners: FloatArray


def gather_marks(mesh: Mesh, marks: Iterable[tuple[str, Pieces]]) -> list[Mark]:
    """One mark for each label and kind of piece, on all ranks. Collective."""
    kinds: dict[tuple[str, int], list[Pieces]] = {}
    for label, pieces in marks:
        kinds.setdefault((label, pieces.corners.shape[1]), []).append(pieces)
    found = []
    for (label, size), parts in kinds.items():
        pieces = Pieces.concatenate(parts, size - 1, mesh.dim)
        ids, count = mesh.ids[pieces.cells], global_sum(mesh.comm, len(pieces))
        rows = np.column_stack([ids, pieces.corners.reshape(len(ids), size * (mesh.dim + 1))])
        rows = np.concatenate(mesh.comm.allgather(rows[ids * _GOLDEN % 1 * count < _MOST_PIECES]))
        if len(rows):
            found.append(_from_rows(label, rows[np.lexsort(rows.T[::-1])], mesh.dim))
    return found


def write_marks(writer: Writer, group: str, marks: Iterable[Mark]) -> None:
    """A dataset for each mark; a row has a cell's number and a piece's corners. Collective."""
    arrays = {
        f"{group}/{mark.label} {mark.corners.shape[1] - 1}": np.column_stack(
            [mark.cells, mark.corners.reshape(len(mark.cells), -1)]
        )
        for mark in marks
    }
    writer.allocate({name: Layout(rows.shape, rows.dtype, True) for name, rows in arrays.items()})
    with together(writer.comm):
        for name, rows in arrays.items() if writer.comm.rank == 0 else ():
            writer.write(name, 0, rows)


def read_marks(group: Any, dim: int) -> list[Mark]:
    """What `write_marks` stored in a group. Rank-local."""
    return [
        _from_rows(
            name.rpartition(" ")[0], archive.dataset(group, name, "f", (None, None))[()], dim
        )
        for name in group
    ]


def _from_rows(label: str, rows: FloatArray, dim: int) -> Mark:
    return Mark(label, rows[:, 0].astype(np.int64), rows[:, 1:].reshape(len(rows), -1, dim + 1))
