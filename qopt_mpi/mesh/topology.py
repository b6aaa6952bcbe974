"""Which cells meet at a face. Rank-local, unless it says otherwise."""

from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import IntArray, compact, row_keys
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.reference import face_vertices, lattice


def topology_kernel(comm: MPI.Comm, sides: int, dim: int, n_local: int) -> Compiled | None:
    """The kernel for a mesh of so many sides, where its 32-bit numbers suffice. Collective."""
    library = compiled(comm, sides, Path(__file__).with_suffix(".c"), DIM=dim)
    return library if n_local * (dim + 1) < 2**31 else None


@cache
def edge_vertices(dim: int) -> IntArray:
    """The ends of each edge of a cell, in lexicographic order; shape (n_edges, 2)."""
    return np.array(list(combinations(range(dim + 1), 2)))


@cache
def node_ends(dim: int) -> IntArray:
    """The two vertices whose mean each node of degree 2 is; the same twice for a vertex."""
    return np.array([np.repeat(np.arange(dim + 1), index) for index in lattice(dim, 2)])


def face_rows(vertices: IntArray) -> IntArray:
    """The vertices of every side, shape (n_cells * (dim + 1), dim).

    A *side* is a face as one cell sees it, and has the number cell * (dim + 1) + face.
    """
    dim = vertices.shape[1] - 1
    return np.take(vertices, face_vertices(dim).ravel(), axis=1).reshape(-1, dim)


def match_sides(vertices: IntArray, library: Compiled | None = None) -> tuple[IntArray, IntArray]:
    """Pair the sides that are one face.

    Returns:
        For each side the opposite one or -1, shape (n_cells, dim + 1); and some sides of the
        faces that have more than two.
    """
    kind = np.int32 if vertices.size < 2**31 else np.int64
    vertices, count = compact(vertices)
    vertices = np.ascontiguousarray(vertices, kind)
    opposite: IntArray = np.full(vertices.size, -1, kind)
    if library is not None:
        work = np.zeros(count + 2, kind), np.empty_like(opposite)
        if library.match(len(vertices), vertices, count, *work, opposite):
            return opposite.reshape(vertices.shape), np.empty(0, np.int64)
    keys = row_keys(face_rows(vertices))
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    same = keys[1:] == keys[:-1]
    first, second = order[:-1][same], order[1:][same]
    opposite[first], opposite[second] = second, first
    return opposite.reshape(vertices.shape), order[:-2][same[1:] & same[:-1]]
