"""Measures and barycentric gradients of affine simplices. Rank-local."""

from itertools import combinations, product
from math import factorial, prod

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks, zeros
from qopt_mpi.jit.compiler import Compiled


def cofactors(matrices: FloatArray) -> FloatArray:
    """det(A) A⁻ᵀ for matrices (dim, dim, ...)."""
    dim, found = len(matrices), np.ones_like(matrices)
    for i, j in product(range(dim), repeat=2):
        if dim == 2:
            found[i, j] = (-1) ** (i + j) * matrices[1 - i, 1 - j]
        elif dim == 3:
            found[i, j] = matrices[i - 2, j - 2] * matrices[i - 1, j - 1]
            found[i, j] -= matrices[i - 2, j - 1] * matrices[i - 1, j - 2]
    return found


def measures(
    corners: FloatArray, library: Compiled | None = None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What `gradients_and_volumes` and `face_diameters` give, by the kernel if there is one."""
    if library is None:
        with np.errstate(over="ignore", invalid="ignore"):
            return *gradients_and_volumes(corners), face_diameters(corners)
    count, _, dim = corners.shape
    found = np.empty((dim + 1, dim, count)), np.empty(count), np.empty((dim + 1, count))
    library.measure(count, np.ascontiguousarray(corners, float), *found)
    return found[0].transpose(2, 0, 1), found[1], found[2].T


def gradients_and_volumes(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """∇λ_i, shape (n, dim + 1, dim) with the cells fastest in memory, and |K|, shape (n,)."""
    count, _, dim = corners.shape
    gradients, volumes = np.empty((dim + 1, dim, count)), np.empty(count)
    for part in chunks(count, dim * dim):
        points = np.ascontiguousarray(corners[part].transpose(1, 2, 0))
        edges = points[1:] - points[0]
        minors = cofactors(edges)
        determinant = (edges[0] * minors[0]).sum(axis=0)
        with np.errstate(all="ignore"):  # Flat cells are refused by name afterwards.
            gradients[1:, :, part] = minors / determinant
            gradients[0, :, part] = -gradients[1:, :, part].sum(axis=0)
        volumes[part] = np.abs(determinant) / factorial(dim)
    return gradients.transpose(2, 0, 1), volumes


def face_diameters(corners: FloatArray) -> FloatArray:
    """The longest edge of each face, shape (n, dim + 1); in 1D the length of the cell."""
    count, _, dim = corners.shape
    squares = zeros((dim + 1, count))
    for part in chunks(count, dim * dim):
        points = np.ascontiguousarray(corners[part].transpose(1, 2, 0))
        for i, j in combinations(range(dim + 1), 2):
            square = ((points[i] - points[j]) ** 2).sum(axis=0)
            for face in range(dim + 1):
                if dim == 1 or face not in (i, j):
                    np.maximum(squares[face, part], square, out=squares[face, part])
    return np.sqrt(squares).T


def quality(dim: int, volumes: FloatArray, diameters: FloatArray) -> FloatArray:
    """Each cell's volume over that of the regular simplex with the same longest edge."""
    regular = np.sqrt((dim + 1) / 2**dim) / factorial(dim)
    with np.errstate(all="ignore"):
        return np.nan_to_num(volumes / prod([diameters.max(axis=1)] * dim, start=regular), False)


def format_point(point: FloatArray) -> str:
    """Coordinates for a message, with 0 for what is only rounding."""
    point = np.where(np.abs(point) < 1e-15 * np.abs(point).max(initial=0), 0.0, point)
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"
