"""The numbers in a field: components, magnitude and principal values. Rank-local."""

from collections.abc import Mapping

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.mesh.mesh import Selection

TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")
_PRINCIPAL = {"stress": "principal_stress", "moments": "principal_moment"}


def component_names(width: int) -> list[str]:
    """Of a field with this many components; none for a scalar."""
    if width <= 3:
        return list("xyz"[:width]) if width > 1 else []
    return list(TENSOR) if width == 6 else [str(i) for i in range(width)]


def magnitude(values: FloatArray) -> FloatArray:
    """The length of a vector, or Frobenius's norm of a tensor, given along the first axis."""
    squares = np.einsum("k...,k...->...", values, values)
    if len(values) == 6:
        squares += np.einsum("k...,k...->...", values[3:], values[3:])
    return np.sqrt(squares)


def principal(tensor: FloatArray, sign: int, in_plane: bool = False) -> FloatArray:
    """The largest (`sign` 1) or least (-1) eigenvalue of six components on the first axis."""
    xx, yy, zz, xy, yz, xz = tensor
    if in_plane or not tensor[4:].any():
        mohr = (xx + yy) / 2 + sign * np.sqrt((xx - yy) ** 2 / 4 + xy**2)
        return mohr if in_plane else (np.maximum if sign > 0 else np.minimum)(mohr, zz)
    # By Lode's angle: LAPACK is slow on such small matrices.
    mean = (xx + yy + zz) / 3
    xx, yy, zz = tensor[:3] - mean
    xy2, yz2, xz2 = tensor[3:] ** 2
    squared = (xx**2 + xx * yy + yy**2 + xy2 + yz2 + xz2) / 3
    determinant = xx * (yy * zz - yz2) + 2 * xy * yz * xz - zz * xy2 - yy * xz2
    radius = np.sqrt(squared)
    angle = np.arccos(np.clip(determinant / (2 * sign * (squared * radius + 1e-300)), -1, 1)) / 3
    return mean + 2 * sign * radius * np.cos(angle)


def principal_fields(fields: Mapping[str, Sampled]) -> dict[str, Sampled]:
    """The largest and least principal value of the stress, or of a plate's moments."""

    def of(name: str, sign: int) -> Sampled:
        def sample(cells: Selection, points: FloatArray) -> FloatArray:
            return principal(fields[name](cells, points), sign, name == "moments")[None]

        return sample

    return {
        f"{_PRINCIPAL[name]}_{end}": of(name, sign)
        for name in _PRINCIPAL
        if name in fields
        for end, sign in (("max", 1), ("min", -1))
    }
