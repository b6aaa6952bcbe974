"""Points, segments or triangles that each lie in one cell. Rank-local."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.search.clipping import clip


@dataclass(frozen=True)
class Pieces:
    """Simplices of dimension k = 0, 1 or 2, each inside one owned cell.

    What lies on a face, an edge or a vertex is shared evenly between the cells that contain it,
    on whatever ranks, and so counts once.

    Attributes:
        source: The point, segment or triangle that each piece is part of, shape (n,).
        cells: Its cell, shape (n,).
        corners: Barycentric coordinates in that cell, shape (n, k + 1, dim + 1).
        measure: Its length or area (1 for a point) times its share, shape (n,).
    """

    source: IntArray
    cells: IntArray
    corners: FloatArray
    measure: FloatArray

    @classmethod
    def concatenate(cls, parts: Iterable["Pieces"], k: int, dim: int) -> "Pieces":
        """The pieces of all parts, of which there may be none."""
        none = np.empty(0, np.int64)
        every = [cls(none, none, np.empty((0, k + 1, dim + 1)), np.empty(0)), *parts]
        return cls(
            np.concatenate([part.source for part in every]),
            np.concatenate([part.cells for part in every]),
            np.concatenate([part.corners for part in every]),
            np.concatenate([part.measure for part in every]),
        )

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: IntArray | slice) -> "Pieces":
        return Pieces(self.source[rows], self.cells[rows], self.corners[rows], self.measure[rows])

    def split(self) -> "Pieces":
        """Cut further, so that each piece lies in one part of its cell's barycentric split.

        Part i is where λ_i is the least. What lies along a cut goes to the first of its parts.
        """
        _, size, width = self.corners.shape
        if size == 1:
            return self
        coordinates = np.ascontiguousarray(self.corners.transpose(2, 1, 0))
        parts = []
        for i in range(width):
            excess = np.delete(coordinates, i, axis=0) - coordinates[i]
            highest = excess.max(axis=1)
            chosen = np.flatnonzero((highest[:i] > 0).all(axis=0) & (highest >= 0).all(axis=0))
            parent, weights, share = clip(excess.take(chosen, axis=2))
            whole = self[chosen[parent]]
            corners, measure = weights @ whole.corners, share * whole.measure
            parts.append(Pieces(whole.source, whole.cells, corners, measure))
        return Pieces.concatenate(parts, size - 1, width - 1)


def into_cell(corners: FloatArray) -> FloatArray:
    """Move barycentric points (..., dim + 1) that are just outside onto the cell.

    Data such as sqrt(x) is then never evaluated outside the domain.
    """
    inside = np.maximum(corners, 0.0)
    return inside / np.einsum("...i->...", inside)[..., None]
