"""The parts of segments and triangles on which affine functions are not negative. Rank-local.

The functions are given by their values at the corners, shape (n_functions, k + 1, n).
"""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, expand_ranges


def clip_interval(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The range of t in [0, 1] that is left of each segment; empty where start ≥ stop."""
    first, last = values[:, 0], values[:, 1]
    with np.errstate(all="ignore"):
        root = first / (first - last)
    start = np.where(first < 0, np.where(last < 0, 1.0, root), 0.0)
    stop = np.where(last < 0, np.where(first < 0, 0.0, root), 1.0)
    return start.max(axis=0), stop.min(axis=0)


def clip(values: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """What is left of segments or triangles, as simplices of the same kind.

    Returns:
        The parent of each part; its corners in the parent's barycentric coordinates, shape
        (n_parts, k + 1, k + 1); and its share of the parent's measure, which is positive.
    """
    if values.shape[1] == 3:
        return _clip_triangles(values)
    start, stop = clip_interval(values)
    parent = np.flatnonzero(start < stop)
    ends = np.column_stack([start[parent], stop[parent]])
    return parent, np.stack([1 - ends, ends], axis=2), ends[:, 1] - ends[:, 0]


def _clip_triangles(values: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """Sutherland and Hodgman's method, on the vertices of all polygons in one array."""
    count = values.shape[2]
    parent = np.repeat(np.arange(count), 3)
    points = np.tile(np.eye(3), count)
    for function in values:
        height = np.einsum("iv,iv->v", function.take(parent, axis=1), points)
        starts, sizes = _polygons(parent)
        following = np.arange(1, len(parent) + 1)
        following[starts + sizes - 1] = starts
        side = np.sign(height)
        # Each vertex gives itself if it stays, then the point where its edge crosses.
        emitted = np.flatnonzero(np.column_stack([side >= 0, side * side[following] < 0]))
        vertex, new = emitted >> 1, np.flatnonzero(emitted & 1)
        tail = vertex[new]
        head = following[tail]
        step = height[tail] / (height[tail] - height[head])
        crossings = points.take(tail, axis=1) * (1 - step) + points.take(head, axis=1) * step
        parent, points = parent[vertex], points.take(vertex, axis=1)
        points[:, new] = crossings
    starts, sizes = _polygons(parent)
    fans = np.maximum(sizes - 2, 0)
    apex, second = np.repeat(starts, fans), expand_ranges(starts + 1, fans)
    u, v = points[1:]
    share = (u[second] - u[apex]) * (v[second + 1] - v[apex])
    share -= (v[second] - v[apex]) * (u[second + 1] - u[apex])
    kept = np.flatnonzero(share > 0)
    vertices = np.column_stack([apex, second, second + 1])[kept]
    return parent[apex[kept]], points.T[vertices], share[kept]


def _polygons(parent: IntArray) -> tuple[IntArray, IntArray]:
    sizes = np.bincount(parent)
    sizes = sizes[sizes > 0]
    return np.cumsum(sizes) - sizes, sizes
