"""Changes of basis in a scalar space, by one table for all cells. All collective."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, apply_to_rows, zeros
from qopt_mpi.linalg.ghosted import Ghosted


@dataclass(frozen=True)
class BrokenChange:
    """The `Change` of the broken polynomials to the columns of `shapes`."""

    shapes: FloatArray

    def times(self, x: FloatArray) -> FloatArray:
        return apply_to_rows(self.shapes, x.reshape(-1, len(self.shapes))).ravel()

    def transposed(self, b: FloatArray) -> FloatArray:
        return apply_to_rows(self.shapes.T, b.reshape(-1, len(self.shapes))).ravel()


@dataclass(frozen=True)
class ContinuousChange:
    """Likewise of a continuous space.

    Attributes:
        places: For each owned unknown, one flat position in `ghosted.index` where it occurs.
    """

    shapes: FloatArray
    ghosted: Ghosted
    places: IntArray

    def times(self, x: FloatArray) -> FloatArray:
        whole = zeros(self.ghosted.room)
        whole[: len(x)] = x
        self.ghosted.update(whole)
        return apply_to_rows(self.shapes, whole.take(self.ghosted.index)).take(self.places)

    def transposed(self, b: FloatArray) -> FloatArray:
        index, by_cell = self.ghosted.index, zeros(self.ghosted.index.shape)
        by_cell.ravel()[self.places] = b
        values = (by_cell @ self.shapes).ravel()
        whole = np.bincount(index.ravel(), values, self.ghosted.room).astype(float, copy=False)
        self.ghosted.accumulate(whole)
        return whole[: len(b)]
