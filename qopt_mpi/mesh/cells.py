"""Cells as self-contained rows, which move between ranks and files without any index fix-up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.parallel import exchange


@dataclass(frozen=True)
class Cells:
    """Some cells of a mesh.

    Cells that share vertices list them in the same order. Both cells of a face then see the
    same points in the same order, so no orientation tables are needed.

    A column that a mesh does not need is None, on all ranks alike.

    Attributes:
        ids: Each cell's number in the file, from 0 without gaps; int64, shape (n,). It is the
            only tie-break that does not depend on the partition.
        vertices: Numbers that identify the vertices, with gaps; int64, shape (n, dim + 1).
        corners: Coordinates of the vertices, shape (n, dim + 1, dim).
        labels: The cell's label among the cell tags; int32, shape (n,).
        face_labels: Its faces' labels among the face tags; int32, shape (n, dim + 1).
        point_labels: Its vertices' labels among the point tags; int32, shape (n, dim + 1).
        edge_labels: Likewise for its edges, in the order of `edge_vertices`.
        offsets: From the nodes of degree 2 to their places in the true, curved body; shape
            (n, nodes, dim). They vanish at the vertices, unless that would fold a cell.
        lagging: In children that are yet to be snapped, whether the parent had such a vertex.
        added: In 2D, whether refinement made a vertex; shape (n, 3).
        marks: How bisection goes on in the cell; int16, shape (n,).
    """

    ids: IntArray
    vertices: IntArray
    corners: FloatArray
    labels: IntArray
    face_labels: IntArray
    point_labels: IntArray | None = None
    edge_labels: IntArray | None = None
    offsets: FloatArray | None = None
    lagging: BoolArray | None = None
    added: BoolArray | None = None
    marks: IntArray | None = None

    @classmethod
    def concatenate(cls, parts: Sequence["Cells"]) -> "Cells":
        """The cells of all parts, in order."""
        columns = {name: [getattr(part, name) for part in parts] for name in parts[0].arrays()}
        return cls(**{name: np.concatenate(column) for name, column in columns.items()})

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: IntArray | slice) -> "Cells":
        return Cells(**{name: array[rows] for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The columns that there are, by name."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def centres(self) -> FloatArray:
        """Barycentres, shape (n, dim)."""
        return np.einsum("nid->nd", self.corners) / self.corners.shape[1]

    def send(self, comm: MPI.Comm, targets: IntArray) -> tuple[IntArray, "Cells"]:
        """Send each cell to its target; return the sources and the cells received. Collective."""
        columns = self.arrays()
        sources, arrays = exchange(comm, targets, list(columns.values()))
        return sources, Cells(**dict(zip(columns, arrays, strict=True)))
