"""Quadratic C¹ B-splines on nested grids that are laid over the mesh.

The squares of level ℓ are 2^ℓ times those of level 0. One integer, its *key*, names a square and
the spline that is centred on it. Keys are the same on all ranks, so nothing global is stored.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, zeros
from qopt_mpi.parallel import exchange, offset
from qopt_mpi.parallel.nearby import offer

_BITS = 28
# The most squares along an axis, and an offset that keeps the indices of all levels positive.
EXTENT, _MARGIN = 2 ** (_BITS - 1), 8
_AROUND = (np.arange(-1, 2)[:, None] * 2**_BITS + np.arange(-1, 2)).ravel()
# A point on a grid line, up to rounding, belongs to the upper square.
_ON_LINE = 1e-6


@dataclass(frozen=True)
class Unknowns:
    """The n local unknowns of one multigrid level: splines, and nodes of the mesh.

    Attributes:
        keys: Negative for nodes.
        points: Their places in units of level 0, shape (2, n).
        levels: The grid that is next to stand for each, or -1 for those that stay as they are.
    """

    keys: IntArray
    points: FloatArray
    levels: IntArray

    def __getitem__(self, rows: IntArray) -> "Unknowns":
        return Unknowns(self.keys[rows], self.points.take(rows, axis=1), self.levels[rows])


def square_keys(points: FloatArray, levels: IntArray | int) -> IntArray:
    """The squares that hold points (2, n). Rank-local."""
    j, i = np.floor(np.ldexp(points, -levels) + (_ON_LINE + _MARGIN)).astype(np.int64)
    return (np.asarray(levels, np.int64) << 2 * _BITS) + (i << _BITS) + j


def near(comm: MPI.Comm, unknowns: Unknowns, chosen: BoolArray, marks: FloatArray) -> BoolArray:
    """Which chosen unknowns have one of all ranks' marks (2, m) in the 3 × 3 squares around them.

    Collective. No spline then joins two unknowns that are not near, across a line of marks.
    """
    points, levels = unknowns.points.compress(chosen, axis=1), unknowns.levels[chosen]
    present = comm.allreduce(np.bitwise_or.reduce(1 << levels.astype(np.int64)), MPI.BOR)
    found = [square_keys(marks, level) for level in range(64) if int(present) >> level & 1]
    marked = np.unique(np.concatenate([np.empty(0, np.int64), *found]))
    reach = np.ldexp(2.0, int(present).bit_length())
    marked = np.append(marked, offer(comm, points, reach, _centres(marked), marked)[1])
    return _find(np.unique(marked[:, None] + _AROUND), square_keys(points, levels))[1]


def coarsen(fine: Unknowns, chosen: BoolArray) -> tuple[sparse.csr_matrix, Unknowns]:
    """Let splines stand for the chosen unknowns, and keep the others. Rank-local.

    Nodes take the splines' values, and splines the coefficients of their subdivision. A new spline
    that is among the kept unknowns already, cut off at the chosen ones, becomes whole again.

    Returns:
        The prolongation, and the coarse unknowns in the order of their keys.
    """
    rows, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    points, levels = fine.points.take(rows, axis=1), fine.levels[rows]
    squares, square = _distinct(square_keys(points, levels))
    keys, column = _distinct(np.append(_AROUND[:, None] + squares, fine.keys[kept]))
    around = np.ascontiguousarray(column[: 9 * len(squares)].reshape(9, -1).T)

    columns, weights = zeros((len(chosen), 9), column.dtype), zeros((len(chosen), 9))
    columns[kept, 0], weights[kept, 0] = column[around.size :], 1.0
    for part in chunks(len(rows), 9):
        t = np.ldexp(points[:, part], -levels[part])
        t -= np.floor(t + _ON_LINE)
        t[t < _ON_LINE] = 0
        # Coefficients at the quarter points are the values there, less a multiple of f''.
        shift = (fine.keys[rows[part]] >= 0) / 32
        lower, upper = (1 - t) ** 2 / 2 - shift, t**2 / 2 - shift
        x, y = np.array([lower, 1 - lower - upper, upper]).swapaxes(0, 1)
        weights[rows[part]] = (y[:, None] * x).reshape(9, -1).T
        columns[rows[part]] = around.take(square[part], axis=0)
    starts = np.arange(0, weights.size + 1, 9)
    matrix = sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), (len(chosen), len(keys)))
    matrix.eliminate_zeros()

    coarse = Unknowns(keys, _centres(keys), (keys >> 2 * _BITS).astype(np.int8) + 1)
    same = column[around.size :]
    coarse.points[:, same], coarse.levels[same] = fine.points[:, kept], fine.levels[kept]
    return matrix, coarse


def number(comm: MPI.Comm, unknowns: Unknowns) -> tuple[BoolArray, IntArray]:
    """Which unknowns, sorted by key, no lower rank has; and their global numbers. Collective."""
    keys, points = unknowns.keys, unknowns.points
    sources, offered = offer(comm, points, 1.0, points, keys)
    places, common = _find(keys, offered)
    sources, places = sources[common], places[common]
    mine = np.ones(len(keys), bool)
    mine[places[sources < comm.rank]] = False
    numbers = offset(comm, int(mine.sum())) + np.cumsum(mine) - 1
    sources, places = sources[mine[places]], places[mine[places]]
    _, (theirs, given) = exchange(comm, sources, [keys[places], numbers[places]])
    numbers[np.searchsorted(keys, theirs)] = given
    return mine, numbers


def _centres(keys: IntArray) -> FloatArray:
    indices = np.array([keys, keys >> _BITS]) & (2**_BITS - 1)
    return np.ldexp(indices + (0.5 - _MARGIN), np.maximum(keys >> 2 * _BITS, 0).astype(np.int32))


def _distinct(keys: IntArray) -> tuple[IntArray, IntArray]:
    """As np.unique with the inverse, by a sort that gains from the runs in the keys."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    new = np.ones(len(keys), bool)
    new[1:] = ordered[1:] != ordered[:-1]
    inverse: IntArray = np.empty(len(keys), np.int32 if len(keys) < 2**31 else np.int64)
    inverse[order] = np.cumsum(new, dtype=inverse.dtype) - 1
    return ordered[new], inverse


def _find(table: IntArray, keys: IntArray) -> tuple[IntArray, BoolArray]:
    """The places of keys in a sorted table, and whether they are in it."""
    places = np.searchsorted(table, keys)
    return places, np.append(table, np.iinfo(np.int64).max)[places] == keys
