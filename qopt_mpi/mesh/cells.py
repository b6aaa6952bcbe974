"""Cells as self-contained rows, which move between ranks and files without any index fix-up."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.parallel import exchange


@dataclass(frozen=True)
class Cells:
    """Some cells of a mesh.

    Cells that share vertices list them in the same order. Both cells of a face then see the
    same points in the same order, so no orientation tables are needed.

    Attributes:
        ids: Each cell's number in the file, from 0 without gaps; int64, shape (n,). It is the
            only tie-break that does not depend on the partition.
        vertices: Numbers that identify the vertices, with gaps; int64, shape (n, dim + 1).
        corners: Coordinates of the vertices, shape (n, dim + 1, dim).
        labels: The cell's label among the cell tags; int32, shape (n,).
        face_labels: Its faces' labels among the face tags; int32, shape (n, dim + 1).
    """

    ids: IntArray
    vertices: IntArray
    corners: FloatArray
    labels: IntArray
    face_labels: IntArray

    @classmethod
    def empty(cls, dim: int) -> "Cells":
        """No cells."""
        return cls(
            np.empty(0, np.int64),
            np.empty((0, dim + 1), np.int64),
            np.empty((0, dim + 1, dim)),
            np.empty(0, np.int32),
            np.empty((0, dim + 1), np.int32),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Cells"]) -> "Cells":
        """The cells of all parts, in order."""
        columns = zip(*(part.arrays().values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: IntArray | slice) -> "Cells":
        return Cells(*(array[rows] for array in self.arrays().values()))

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The attributes by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def centres(self) -> FloatArray:
        """Barycentres, shape (n, dim)."""
        return np.einsum("nid->nd", self.corners) / self.corners.shape[1]

    def send(self, comm: MPI.Comm, targets: IntArray) -> tuple[IntArray, "Cells"]:
        """Send each cell to its target; return the sources and the cells received. Collective."""
        sources, arrays = exchange(comm, targets, list(self.arrays().values()))
        return sources, Cells(*arrays)
