"""The smoothed solution beyond the flat faces."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.mesh.search.pieces import into_cell


@dataclass(frozen=True)
class Extended(Field):
    """EU, which outside its cell goes on as U does. Its own bubbles would grow fast there."""

    broken: Field

    def evaluate(self, cells: Selection, points: FloatArray, order: int = 0) -> FloatArray:
        if order or points.ndim == 2 or points.min(initial=0.0) >= 0:
            return super().evaluate(cells, points, order)
        feet, broken = into_cell(points), self.broken.evaluate
        return np.asarray(
            super().evaluate(cells, feet) + broken(cells, points) - broken(cells, feet)
        )
