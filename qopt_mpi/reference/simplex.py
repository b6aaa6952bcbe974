"""Combinatorics of the simplex: faces, lattices and subdivisions."""

from functools import cache
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray


@cache
def face_vertices(dim: int) -> IntArray:
    """The vertices of each face, shape (dim + 1, dim)."""
    return np.array([np.delete(np.arange(dim + 1), face) for face in range(dim + 1)])


def on_face(points: FloatArray, face: int) -> FloatArray:
    """The cell's barycentric coordinates of points that are given in those of a face."""
    zero = np.zeros((*points.shape[:-1], 1))
    return np.concatenate([points[..., :face], zero, points[..., face:]], axis=-1)


@cache
def lattice(dim: int, degree: int) -> IntArray:
    """The multi-indices of length dim + 1 that sum to `degree`.

    Those on a face come in the order of that face's own lattice, so two cells that agree on
    the order of their vertices agree on the order of their nodes. At degree 1, row i is vertex i.
    """
    picks = combinations_with_replacement(range(dim + 1), degree)
    return np.array([[pick.count(vertex) for vertex in range(dim + 1)] for pick in picks])


@cache
def split_pieces(dim: int) -> FloatArray:
    """The corners of the barycentric split's pieces, shape (piece, corner, dim + 1)."""
    pieces = np.tile(np.eye(dim + 1), (dim + 1, 1, 1))
    pieces[np.arange(dim + 1), np.arange(dim + 1)] = 1 / (dim + 1)
    return pieces


@cache
def children(dim: int) -> IntArray:
    """Freudenthal's 2^dim children, as rows of lattice(dim, 2); shape (2^dim, dim + 1).

    The simplex is 2 ≥ y_1 ≥ ... ≥ y_d ≥ 0, and its children are the paths of unit steps inside
    it.
    """
    rows = {tuple(index): row for row, index in enumerate(lattice(dim, 2).tolist())}
    found = []
    for start, axes in product(product((0, 1), repeat=dim), permutations(range(dim))):
        path = np.cumsum([start, *np.eye(dim, dtype=int)[list(axes)]], axis=0)
        indices = -np.diff(path, axis=1, prepend=2, append=0)
        if (indices >= 0).all():
            found.append([rows[tuple(index)] for index in indices.tolist()])
    return np.array(found)
