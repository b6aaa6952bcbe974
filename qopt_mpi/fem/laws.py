"""Material laws: from a derivative of the solution to its stress. Rank-local.

A derivative has the axes (component, *directions, ..., q, n). The stress has the same, but
that an axis q of length 1 grows to the number of points if the law varies.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.coefficient import Coefficient, centre
from qopt_mpi.fem.faces import contract, spread
from qopt_mpi.mesh.mesh import Mesh, Selection

Self = TypeVar("Self", bound="Law")

# The two indices of each entry of a symmetric tensor, in ParaView's order XX YY ZZ XY YZ XZ.
VOIGT = {
    2: ((0, 0), (1, 1), (0, 1)),
    3: ((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)),
}


@dataclass(frozen=True)
class Law(ABC):
    """A linear, symmetric and positive map, whose first coefficient gives its size."""

    @abstractmethod
    def __call__(self, cells: Selection, points: FloatArray, derivative: FloatArray) -> FloatArray:
        """The stress at points of n cells."""

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: item for name, item in found.items() if isinstance(item, Coefficient)}

    @property
    def leading(self) -> Coefficient:
        return next(iter(self.coefficients.values()))

    @property
    def varies(self) -> bool:
        return any(each.varies for each in self.coefficients.values())

    @property
    def scale(self) -> FloatArray:
        """κ, μ or D by local cell: what weights averages, and tells stiff from soft."""
        values = self.leading.by_cell
        return values if values.ndim == 1 else np.einsum("iin->n", values) / len(values)

    def frozen(self: Self) -> Self:
        """With the mean of each coefficient on each cell."""
        return replace(self, **{name: each.frozen() for name, each in self.coefficients.items()})

    def on_sides(self, mesh: Mesh, components: int, order: int) -> FloatArray:
        """The least s with |flux|² ≤ s × energy density, or `scale` if the law is isotropic.

        Returns:
            Shape (n_local, dim + 1), or (n_local, 1) if all sides of a cell agree.
        """
        if self.leading.is_scalar:
            return self.scale[:, None]
        found, frozen = np.empty((mesh.n_local, mesh.dim + 1)), self.frozen()
        for part in chunks(mesh.n_local, components**2 * mesh.dim**order):
            for face in range(mesh.dim + 1):
                normals = mesh.normals(part, face)
                unit = spread(np.eye(components)[..., None], normals, order)
                flux = contract(frozen(part, centre(mesh.dim), unit), normals)
                found[part, face] = np.abs(flux).sum(axis=0).max(axis=0)
        return found


@dataclass(frozen=True)
class Fourier(Law):
    """∇u ↦ κ∇u, for a number or a matrix κ."""

    conductivity: Coefficient

    def __call__(self, cells: Selection, points: FloatArray, derivative: FloatArray) -> FloatArray:
        values = self.conductivity(cells, points)
        if self.conductivity.is_scalar:
            return values * derivative
        return _times(values, derivative[0])[None]


@dataclass(frozen=True)
class Hooke(Law):
    """∇u ↦ 2μ ε(u) + λ (div u) I."""

    mu: Coefficient
    lame: Coefficient

    def __call__(self, cells: Selection, points: FloatArray, derivative: FloatArray) -> FloatArray:
        mu, lame = np.broadcast_arrays(self.mu(cells, points), self.lame(cells, points))
        stress = (derivative + derivative.swapaxes(0, 1)) * mu
        volumetric = lame * np.einsum("ii...->...", derivative)
        for i in range(len(stress)):
            stress[i, i] += volumetric
        return stress


@dataclass(frozen=True)
class Kirchhoff(Law):
    """D²w ↦ D((1 - ν) D²w + ν Δw I)."""

    rigidity: Coefficient
    ratio: Coefficient

    def __call__(self, cells: Selection, points: FloatArray, derivative: FloatArray) -> FloatArray:
        rigidity, ratio = self.rigidity(cells, points), self.ratio(cells, points)
        moments = rigidity * (1 - ratio) * derivative
        if ratio.any():
            spherical = rigidity * ratio * (derivative[:, 0, 0] + derivative[:, 1, 1])
            moments[:, 0, 0] += spherical
            moments[:, 1, 1] += spherical
        return moments


@dataclass(frozen=True)
class Voigt(Law):
    """A Voigt matrix times the engineering strains of ∇u or, with `order` 2, of D²w."""

    matrix: Coefficient
    order: int = 1

    def __call__(self, cells: Selection, points: FloatArray, derivative: FloatArray) -> FloatArray:
        tensor = derivative if self.order == 1 else derivative[0]
        pairs = VOIGT[len(tensor)]
        strains = np.array([tensor[i, j] + (i != j) * tensor[j, i] for i, j in pairs])
        values = _times(self.matrix(cells, points), strains)
        stress = np.empty((len(tensor), len(tensor), *values.shape[1:]))
        for value, (i, j) in zip(values, pairs, strict=True):
            stress[i, j] = stress[j, i] = value
        return stress if self.order == 1 else stress[None]


def _times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Matrices (k, k, q, n) times vectors (k, ..., q, n)."""
    return np.einsum("ijqn,j...qn->i...qn", matrices, vectors)
