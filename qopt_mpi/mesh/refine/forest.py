"""The descendants of the local cells under bisection, free of hanging nodes. Rank-local."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray, compact
from qopt_mpi.jit.compiler import compiled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.refine.marks import ORDERS, depths, moves, order_codes, ranks
from qopt_mpi.mesh.topology import edge_vertices

# The columns of a leaf that follow its vertices.
STATE, TIMES, ROOT, PATH = -4, -3, -2, -1


class Harvest(NamedTuple):
    """Columns of `Cells` for some leaves, and their paths."""

    vertices: IntArray
    corners: FloatArray
    marks: IntArray
    paths: IntArray


class Forest:
    """A binary tree for each local cell, of which only the leaves are kept.

    Building one is collective. `work` is about the number of sides on all ranks.
    """

    def __init__(self, mesh: Mesh, marks: IntArray, times: IntArray, work: int) -> None:
        self.dim = dim = mesh.dim
        source = Path(__file__).with_suffix(".c")
        tables: dict[str, Any] = {"ORDERS": ORDERS, "MOVES": moves(dim), "RANKS": ranks(dim)}
        self._library = compiled(mesh.comm, work, source, DIM=dim, **tables)
        vertices, count = compact(mesh.cells.vertices)
        self._vertices = vertices
        self._sizes = np.array([mesh.n_local, count], np.int64)
        expected = int((1 << times).sum())
        self._leaves = np.empty((3 * expected // 2 + 16, dim + 5), np.int64)
        self._points = np.empty((count + expected // 2 + 16, dim))
        self._plant(vertices, np.ascontiguousarray(mesh.corners), marks, times)
        # The edges that are cut: as sorted keys with their midpoints, or as the kernel's lists.
        self._cut = self._middles = np.empty(0, np.int64)
        self._lists = np.zeros((len(self._points), 4), np.int64)

    @property
    def leaves(self) -> IntArray:
        """For each: its marked vertices, state, bisections owed, local cell, and path from it."""
        return self._leaves[: self._sizes[0]]

    @property
    def points(self) -> NDArray[Any]:
        """The coordinates of the vertices."""
        return self._points[: self._sizes[1]]

    def close(self) -> None:
        """Bisect every leaf that owes it or has a cut edge, until there is none."""
        if self._library is None:
            active: IntArray = np.flatnonzero(self.leaves[:, TIMES])
            while len(active):
                active = self._bisect(active)
            return
        while not self._library.close_leaves(
            self._sizes,
            len(self._leaves),
            self._leaves,
            len(self._points),
            self._points,
            self._lists,
        ):
            self._reserve(1, 1)

    def grade(self, corners: IntArray, times: IntArray) -> None:
        """Bisect the leaves at one corner of each local cell until they are `times` deep."""
        vertices = self._vertices[np.arange(len(corners)), corners]
        rows = np.flatnonzero(times.take(self.leaves[:, ROOT]))
        while True:
            leaves, count = self._leaves[rows], len(self.leaves)
            roots = leaves[:, ROOT]
            touch = (leaves[:, :STATE] == vertices[roots, None]).any(axis=1)
            rows = rows[touch & (leaves[:, PATH] < 1 << times[roots])]
            if not len(rows):
                return
            self._leaves[rows, TIMES] = 1
            self.close()
            rows = np.concatenate([rows, np.arange(count, len(self.leaves))])

    def order(self) -> tuple[IntArray, IntArray]:
        """The leaves by root and from left to right, and the number of each root's."""
        roots, paths = self.leaves[:, ROOT].copy(), self.leaves[:, PATH].copy()
        keys = positions(roots, paths, int(depths(paths.max(initial=1))))
        return np.argsort(keys, kind="stable"), np.bincount(roots)

    def harvest(self, order: IntArray, ids: IntArray, count: int) -> Harvest:
        """The first `count` leaves of `order`, as cells with their vertices in ascending order.

        A vertex is named by the least id * (dim + 1) + place among its leaves, which have `ids`.
        """
        dim, width = self.dim, self.dim + 1
        names = np.full(len(self.points), np.iinfo(np.int64).max)
        if self._library is not None:
            found = Harvest(
                np.empty((count, width), np.int64),
                np.empty((count, width, dim)),
                np.empty(count, np.int16),
                np.empty(count, np.int64),
            )
            given = (len(order), self._leaves, order, ids, self._points, names)
            self._library.harvest(*given, count, *found)
            return found
        leaves = self.leaves.take(order, axis=0)
        labels, places = (
            leaves[:, :STATE].ravel(),
            (width * ids[:, None] + np.arange(width)).ravel(),
        )
        while len(places):
            names[labels[::-1]] = places[::-1]
            lower = np.flatnonzero(places < names[labels])
            labels, places = labels[lower], places[lower]
        leaves = leaves[:count]
        codes = order_codes(names.take(leaves.T[:STATE]))
        vertices = np.take_along_axis(leaves, np.argsort(ranks(dim), axis=1)[codes], 1)
        marks = (ORDERS * leaves[:, STATE] + codes).astype(np.int16)
        return Harvest(names[vertices], self.points[vertices], marks, leaves[:, PATH])

    def _plant(
        self, vertices: IntArray, corners: FloatArray, marks: IntArray, times: IntArray
    ) -> None:
        leaves, points = self.leaves, self.points
        if self._library is not None:
            given = (np.ascontiguousarray(vertices, np.int64), corners, marks, times)
            self._library.plant(len(leaves), *given, leaves, points)
            return
        points[vertices] = corners
        leaves[:, :STATE] = np.take_along_axis(vertices, ranks(self.dim)[marks % ORDERS], 1)
        leaves[:, STATE], leaves[:, TIMES] = marks // ORDERS, times
        leaves[:, ROOT], leaves[:, PATH] = np.arange(len(leaves)), 1

    def _reserve(self, leaves: int, points: int) -> None:
        def doubled(array: NDArray[Any], more: int) -> NDArray[Any]:
            larger = np.zeros((2 * len(array) + more, array.shape[1]), array.dtype)
            larger[: len(array)] = array
            return larger

        if self._sizes[0] + leaves > len(self._leaves):
            self._leaves = doubled(self._leaves, leaves)
        if self._sizes[1] + points > len(self._points):
            self._points, self._lists = doubled(self._points, points), doubled(self._lists, points)

    def _bisect(self, active: IntArray) -> IntArray:
        """Bisect some leaves once, and return those that must be bisected next."""
        dim, parents = self.dim, self._leaves[active]
        keys, edges = np.unique(_keys(parents[:, 0], parents[:, 1]), return_inverse=True)
        new = keys[~self._is_cut(keys)]
        self._reserve(len(active), len(new))
        (n_leaves, n_points), ends = self._sizes.tolist(), np.divmod(new, 1 << 32)
        self._sizes += len(active), len(new)
        self.points[n_points:] = 0.5 * (self._points[ends[0]] + self._points[ends[1]])
        places = np.searchsorted(self._cut, new)
        self._cut = np.insert(self._cut, places, new)
        self._middles = np.insert(self._middles, places, n_points + np.arange(len(new)))
        middles = self._middles[np.searchsorted(self._cut, keys)][edges]

        every = np.column_stack([parents[:, :STATE], middles])
        firsts = (dim + 2) * np.arange(len(active))[:, None]
        states, paths = parents[:, STATE].copy(), 2 * parents[:, PATH]
        parents[:, TIMES] = np.maximum(parents[:, TIMES] - 1, 0)
        for child, rows in enumerate((active, slice(n_leaves, None))):
            move = moves(dim)[:, child].take(states, axis=0)
            parents[:, :STATE], parents[:, STATE] = every.take(firsts + move[:, :-1]), move[:, -1]
            parents[:, PATH] = paths + child
            self.leaves[rows] = parents

        touched = np.zeros(len(self.points), np.uint8)
        touched[ends[0]] = touched[ends[1]] = 1
        suspect = touched.take(self.leaves.T[:STATE]).sum(axis=0, dtype=np.uint8) > 1
        suspect[active] = suspect[n_leaves:] = True
        suspects = np.flatnonzero(suspect)
        vertices = self._leaves[suspects, :STATE].T
        hanging = self._is_cut(_keys(*vertices[edge_vertices(dim).T])).any(axis=0)
        return suspects[hanging | (self._leaves[suspects, TIMES] > 0)]

    def _is_cut(self, keys: IntArray) -> NDArray[np.bool_]:
        if not len(self._cut):
            return np.zeros(keys.shape, bool)
        return np.asarray(self._cut.take(np.searchsorted(self._cut, keys), mode="clip") == keys)


def positions(roots: IntArray, paths: IntArray, depth: int) -> IntArray:
    """Numbers that order leaves by root, then from left to right, in trees of at most `depth`."""
    return np.asarray(((roots - 1) << depth) + (paths << (depth - depths(paths))))


def _keys(a: IntArray, b: IntArray) -> IntArray:
    return np.asarray(np.minimum(a, b) << 32 | np.maximum(a, b))
