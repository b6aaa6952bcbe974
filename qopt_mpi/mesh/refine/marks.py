"""Which edge of a cell is bisected next: the rule of Arnold, Mukherjee and Pouly. Rank-local.

A marked cell lists its vertices so that v0 v1 is cut, at m. In 2D the children are (v0, v2, m)
and (v1, v2, m), which is newest vertex bisection:

            v2
           /|\\
          / | \\
        v0--m--v1

A tetrahedron also has a *state*: a flag, and for i = 0, 1 the vertex a_i that is opposite the
next edge to be cut in the face (v_i, v2, v3). At first these are the longest edges, on which
neighbours agree. So any mesh can be refined, and a cell's descendants have finitely many shapes.

A cell's *mark* is one number for its state and for the order of its marked vertices.
"""

from functools import cache
from itertools import permutations, product

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.topology import edge_vertices
from qopt_mpi.reference import face_vertices

# (a_0, a_1, flag), with 0 for v_i itself.
_STATES = list(product((0, 2, 3), (0, 2, 3), (0, 1)))
# A mark is state * ORDERS + order code.
ORDERS = 64
MARKS = len(_STATES) * ORDERS


@cache
def moves(dim: int) -> IntArray:
    """For each state and child, its vertices among (v0 ... v_dim, m), then its state."""
    if dim < 3:
        return np.array([[[i, *range(2, dim + 2), 0] for i in (0, 1)]])
    table = []
    for (*apexes, flag), i in product(_STATES, (0, 1)):
        apex, planar = apexes[i] or i, apexes[0] == apexes[1] != 0
        edge = [vertex for vertex in (i, 2, 3) if vertex != apex]
        after = [2 if planar and flag and end != i else 3 for end in edge]
        table.append([*edge, apex, 4, _STATES.index((after[0], after[1], planar and not flag))])
    return np.reshape(table, (len(_STATES), 2, 5))


def order_codes(columns: IntArray) -> IntArray:
    """A number below ORDERS for the order of the distinct entries in each of (dim + 1, n)."""
    codes = np.zeros(columns.shape[1], np.uint8)
    for bit, (i, j) in enumerate(edge_vertices(len(columns) - 1)):
        codes += (columns[i] > columns[j]) * np.uint8(1 << bit)
    return codes


@cache
def ranks(dim: int) -> IntArray:
    """For each order code, the place of each entry once they are sorted; (ORDERS, dim + 1)."""
    table, every = np.zeros((ORDERS, dim + 1), np.int64), np.array([*permutations(range(dim + 1))])
    table[order_codes(every.T)] = every
    return table


def first_marks(corners: FloatArray) -> IntArray:
    """Mark the longest edges. Of equal ones the first wins, which is the same in all cells."""
    count, _, dim = corners.shape
    edges = edge_vertices(dim)
    squares = np.zeros((count, len(edges)))
    for edge, (i, j) in enumerate(edges):
        for axis in range(dim):
            squares[:, edge] += (corners[:, i, axis] - corners[:, j, axis]) ** 2
    longest = squares.argmax(axis=1)
    orders = np.array([[*edge, *np.setdiff1d(range(dim + 1), edge)] for edge in edges])
    marks = order_codes(orders.T)[longest].astype(np.int16)
    if dim == 3:
        in_face = np.array([np.flatnonzero((edges != face).all(axis=1)) for face in range(4)])
        apexes = face_vertices(3)[range(4), 2 - squares[:, in_face].argmax(axis=2)]
        marked = orders[longest]
        a0, a1 = (
            (apex == marked[:, 2]) + 2 * (apex == marked[:, 3])
            for apex in np.take_along_axis(apexes, marked[:, 1::-1], 1).T
        )
        marks += ORDERS * 2 * (3 * a0 + a1)
    return marks


def descend(dim: int, marks: IntArray, paths: IntArray) -> FloatArray:
    """The marked vertices of descendants, in barycentric coordinates; (n, dim + 1, dim + 1).

    The binary digits of a path, after a leading 1, say which child is taken each time.
    """
    states, codes = np.divmod(marks, ORDERS)
    corners, lengths = np.eye(dim + 1)[ranks(dim)[codes]], depths(paths)
    for left in reversed(range(lengths.max(initial=0))):
        going = np.flatnonzero(lengths > left)
        move, before = moves(dim)[states[going], paths[going] >> left & 1], corners[going]
        every = np.concatenate([before, 0.5 * (before[:, :1] + before[:, 1:2])], axis=1)
        corners[going], states[going] = (
            every[np.arange(len(going))[:, None], move[:, :-1]],
            move[:, -1],
        )
    return corners


def depths(paths: IntArray) -> IntArray:
    """The number of bisections along each path."""
    return np.asarray(np.frexp(paths)[1] - 1, np.int64)
