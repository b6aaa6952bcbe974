"""Material coefficients: by cell or by position, scalar or matrix. Rank-local."""

from dataclasses import dataclass, replace

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.mesh.mesh import Selection, take

# Points move this far into their cell, so that a formula may jump across a face.
_INWARD = 1e-9


@dataclass(frozen=True)
class Coefficient:
    """A coefficient on the local cells.

    Attributes:
        by_cell: Its value, or its mean if it varies; shape (*shape, n_local).
        function: Its values (*shape, q, n) at points, if it varies within cells.
        low, high: The least and largest multiple of `by_cell` that it reaches in each cell.
    """

    by_cell: FloatArray
    function: Sampled | None = None
    low: FloatArray | float = 1.0
    high: FloatArray | float = 1.0

    @property
    def varies(self) -> bool:
        return self.function is not None

    @property
    def is_scalar(self) -> bool:
        return self.by_cell.ndim == 1

    def __call__(self, cells: Selection, points: FloatArray) -> FloatArray:
        """Values (*shape, q, n), with an axis of length 1 for q if it does not vary."""
        if self.function is None:
            return take(self.by_cell, cells, self.by_cell.ndim - 1)[..., None, :]
        return self.function(cells, inward(points))

    def frozen(self) -> "Coefficient":
        """Its mean on each cell."""
        return Coefficient(self.by_cell)

    def times(self, factors: FloatArray | BoolArray) -> "Coefficient":
        """The product with a number for each local cell."""
        function = self.function

        def product(cells: Selection, points: FloatArray) -> FloatArray:
            assert function is not None
            return function(cells, points) * factors[cells]

        return replace(self, by_cell=self.by_cell * factors, function=function and product)

    def plus(self, numbers: FloatArray) -> "Coefficient":
        """The sum with a number for each local cell. It keeps `low` and `high`."""
        function = self.function

        def total(cells: Selection, points: FloatArray) -> FloatArray:
            assert function is not None
            return function(cells, points) + numbers[cells]

        return replace(self, by_cell=self.by_cell + numbers, function=function and total)


def centre(dim: int) -> FloatArray:
    """The barycentre, as a list of one point."""
    return np.full((1, dim + 1), 1 / (dim + 1))


def inward(points: FloatArray) -> FloatArray:
    """Barycentric points, moved off the faces of their cell."""
    return points + _INWARD * (1 / points.shape[-1] - points)


def bounds(values: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The least and largest multiple of a positive `mean` that values (*shape, q, n) reach."""
    if values.ndim == 2:
        ratios = np.divide(values, mean, out=np.ones(values.shape), where=mean > 0)
        return ratios, ratios
    inverse = np.linalg.inv(np.linalg.cholesky(mean.transpose(2, 0, 1)))
    relative = inverse @ values.transpose(2, 3, 0, 1) @ inverse.swapaxes(1, 2)
    distance = np.linalg.norm(relative - np.eye(len(mean)), axis=(2, 3))
    least, most = 1 - distance, 1 + distance
    # Eigenvalues are dear, and on a fine mesh that norm is as good.
    far = distance > 0.2
    least[far], most[far] = np.linalg.eigvalsh(relative[far]).T[[0, -1]]
    return least, most
