"""Questions about the edges and faces of a whole simplex mesh that need no sort of them all."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact, row_keys
from qopt_mpi.mesh.readers.shapes import SIDES, Shape


def find_rows(table: IntArray, rows: IntArray) -> IntArray:
    """The row of the table that has the same entries as each row, in any order; else -1."""
    keys, count = compact(row_keys(np.sort(compact(np.concatenate([table, rows]))[0], axis=1)))
    place = np.full(count, -1)
    place[keys[: len(table)]] = np.arange(len(table))
    return place[keys[len(table) :]]


def are_edges(
    cells: IntArray, pairs: IntArray, edges: Sequence[Sequence[int]] | None = None
) -> BoolArray:
    """Whether each pair of vertices, which may be -1, is an edge. Other shapes give `edges`."""
    if not len(pairs):
        return np.zeros(0, bool)
    marked = np.zeros(int(cells.max()) + 2, bool)
    marked[pairs] = True
    has = marked[cells]
    ends = edges or combinations(range(cells.shape[1]), 2)
    table = [cells[has[:, a] & has[:, b]][:, [a, b]] for a, b in ends]
    return find_rows(np.concatenate(table), pairs) >= 0


def signed_measures(points: FloatArray, cells: IntArray) -> FloatArray:
    """Length, area or volume of each cell, negative for one of the two orientations."""
    dim = points.shape[1]
    measures = np.empty(len(cells))
    for part in chunks(len(cells), 4):
        corners = points.take(cells[part].T, axis=0)
        a, *others = (corners[1:] - corners[0]).transpose(0, 2, 1)
        if dim == 3:
            b, c = others
            measures[part] = sum(
                a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3)
            )
        else:
            measures[part] = a[0] * others[0][1] - a[1] * others[0][0] if others else a[0]
    return measures / (1, 2, 6)[dim - 1]


def outer_faces(points: FloatArray, cells: IntArray) -> tuple[IntArray, IntArray]:
    """The vertices (m, dim) of the faces that only one cell has, and those cells."""
    dim = points.shape[1]
    has = _may_be_outer(points, cells).view(np.uint8).take(cells)
    near = np.flatnonzero(np.einsum("nk->n", has) >= dim)
    sides = np.array(SIDES[Shape(dim)])
    which, side = np.nonzero(has[near][:, sides].all(axis=2))
    faces = cells[near[which, None], sides[side]]
    keys = compact(row_keys(np.sort(faces, axis=1)))[0]
    single = np.bincount(keys)[keys] == 1
    return faces[single], near[which[single]]


def _may_be_outer(points: FloatArray, cells: IntArray) -> BoolArray:
    """True for all vertices of the outer faces, and for few others.

    The faces opposite to an inner vertex close around it. So wherever the vertices are put on a
    line (2D) or in a plane (3D), the signed measures of those faces add up to 0. At random whole
    coordinates the sum is exact, and at an outer vertex it is 0 with a chance of about 1e-12.
    """
    count, dim = points.shape
    if dim == 1:
        return np.ones(count, bool)
    sample = signed_measures(points, cells[:: len(cells) // 500 + 1]) > 0
    mixed = sample.any() and not sample.all()
    signs = np.sign(signed_measures(points, cells)) if mixed else None
    places = np.random.default_rng(0).integers(1 << (42 // (dim - 1)), size=(dim - 1, count))
    x, y = places[0].astype(float), places[-1].astype(float)
    measures = np.empty(cells.shape)
    for part in chunks(len(cells), 8):
        corners = np.ascontiguousarray(cells[part].T)
        u, out = x.take(corners), measures[part].T
        if dim == 2:
            out[0], out[1], out[2] = u[2] - u[1], u[0] - u[2], u[1] - u[0]
        else:
            v = y.take(corners)
            u, v = u[1:] - u[0], v[1:] - v[0]
            a, b, c = (u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2] for k in range(3))
            out[0], out[1], out[2], out[3] = -(a + b + c), a, b, c
        if signs is not None:
            out *= signs[part]
    return np.bincount(cells.ravel(), measures.ravel(), count) != 0
