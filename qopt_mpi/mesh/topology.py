"""Which cells meet at a face. Rank-local."""

import numpy as np

from qopt_mpi.arrays import IntArray, compact, row_keys
from qopt_mpi.reference import face_vertices


def face_rows(vertices: IntArray) -> IntArray:
    """The vertices of every side, shape (n_cells * (dim + 1), dim).

    A *side* is a face as one cell sees it, and has the number cell * (dim + 1) + face.
    """
    dim = vertices.shape[1] - 1
    return np.take(vertices, face_vertices(dim).ravel(), axis=1).reshape(-1, dim)


def match_sides(vertices: IntArray) -> tuple[IntArray, IntArray]:
    """Pair the sides that are one face.

    Returns:
        For each side the opposite one or -1, shape (n_cells, dim + 1); and some sides of the
        faces that have more than two.
    """
    kind = np.int32 if vertices.size < 2**31 else np.int64
    keys = row_keys(face_rows(compact(vertices)[0].astype(kind)))
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    same = keys[1:] == keys[:-1]
    first, second = order[:-1][same], order[1:][same]
    opposite: IntArray = np.full(len(keys), -1, kind)
    opposite[first], opposite[second] = second, first
    return opposite.reshape(vertices.shape), order[:-2][same[1:] & same[:-1]]
