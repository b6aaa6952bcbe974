"""The order of the points in VTK's Lagrange cells. Rank-local."""

from functools import cache

import numpy as np

from qopt_mpi.arrays import IntArray

_EDGES = {1: [(0, 1)], 2: [(0, 1), (1, 2), (2, 0)]}
_EDGES[3] = [*_EDGES[2], (0, 3), (1, 3), (2, 3)]
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]


def cell_type(dim: int, degree: int) -> int:
    """VTK's number for a linear cell, or for a Lagrange cell above degree 1."""
    return ((3, 5, 10) if degree == 1 else (68, 69, 71))[dim - 1]


@cache
def point_indices(dim: int, degree: int) -> IntArray:
    """Each point's barycentric coordinates times `degree`, shape (q, dim + 1).

    Vertices come first, then the insides of edges, of faces, and of the cell. The inside of a
    triangle or tetrahedron is ordered as a smaller one.
    """
    if degree <= 0:
        return np.zeros((int(degree == 0), dim + 1), np.int64)
    unit = np.eye(dim + 1, dtype=np.int64)
    steps = np.arange(1, degree)[:, None]
    parts = [degree * unit, *((degree - steps) * unit[a] + steps * unit[b] for a, b in _EDGES[dim])]
    if dim == 3:
        parts += [(point_indices(2, degree - 3) + 1) @ unit[list(face)] for face in _FACES]
    if dim > 1:
        parts.append(point_indices(dim, degree - dim - 1) + 1)
    return np.concatenate(parts)


@cache
def mirrored(dim: int, degree: int) -> IntArray:
    """For each point, the one that takes its place when vertices 0 and 1 are swapped."""
    indices = point_indices(dim, degree)
    swapped = indices[:, [1, 0, *range(2, dim + 1)]]
    return (swapped[:, None] == indices).all(axis=2).argmax(axis=1)
