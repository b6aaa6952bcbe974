"""Which triangle each pixel sees. Rank-local.

Fields are then evaluated once for each pixel. That shows any degree exactly and hides what lies
behind, at a cost that hardly grows with the mesh. Matplotlib's triangles do none of the three.
"""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks, expand_ranges


def rasterise(triangles: FloatArray, shape: tuple[int, int]) -> tuple[IntArray, FloatArray]:
    """The nearest triangle at each pixel or -1, and the pixel's barycentric coordinates in it.

    Args:
        triangles: Corners (n, 3, 3) as column, row and height towards the viewer. Pixels have
            their centres at whole numbers.
        shape: The numbers of rows and columns.

    Returns:
        Arrays of shape (rows columns,) and (rows columns, 3).
    """
    size = shape[0] * shape[1]
    seen, weights, nearest = np.full(size, -1), np.zeros((size, 3)), np.full(size, -np.inf)
    for part in chunks(len(triangles), 4):
        x, y, z = np.ascontiguousarray(triangles[part].T)
        triangle, row, start, count = _spans(x, y, shape)
        ends = np.searchsorted(np.cumsum(count), np.arange(1 << 16, count.sum(), 1 << 16))
        for spans in np.split(np.arange(len(count)), ends):
            span, column = np.repeat(spans, count[spans]), expand_ranges(start[spans], count[spans])
            inside = triangle[span]
            dx, dy = x.take(inside, axis=1) - column, y.take(inside, axis=1) - row[span]
            areas = np.abs(dx[[1, 2, 0]] * dy[[2, 0, 1]] - dx[[2, 0, 1]] * dy[[1, 2, 0]]) + 1e-300
            areas /= areas.sum(axis=0)
            height, pixel = (
                (areas * z.take(inside, axis=1)).sum(axis=0),
                row[span] * shape[1] + column,
            )
            # Of several writes to one pixel the last stays, which need not be the nearest.
            nearer = np.flatnonzero(height > nearest[pixel])
            while len(nearer):
                chosen = pixel[nearer]
                nearest[chosen], seen[chosen] = height[nearer], part.start + inside[nearer]
                weights[chosen] = areas.T[nearer]
                nearer = nearer[height[nearer] > nearest[chosen]]
    return seen, weights


def _spans(
    x: FloatArray, y: FloatArray, shape: tuple[int, int]
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """For each row of pixels in each triangle: triangle, row, first column, number of columns."""
    first = np.ceil(y.min(axis=0)).clip(0, shape[0]).astype(np.int64)
    counts = (np.floor(y.max(axis=0)) + 1).clip(0, shape[0]).astype(np.int64) - first
    triangle, row = np.repeat(np.arange(len(first)), counts), expand_ranges(first, counts)
    x, y = x.take(triangle, axis=1), y.take(triangle, axis=1) - row
    x_next, y_next = x[[1, 2, 0]], y[[1, 2, 0]]
    crosses = (y * y_next <= 0) & (y != y_next)
    at = x + (x_next - x) * y / np.where(crosses, y - y_next, 1.0)
    start = np.ceil(np.where(crosses, at, x.max(axis=0) + 1).min(axis=0) - 1e-9)
    stop = np.floor(np.where(crosses, at, -1.0).max(axis=0) + 1e-9) + 1
    start, stop = (ends.clip(0, shape[1]).astype(np.int64) for ends in (start, stop))
    return triangle, row, start, np.maximum(stop - start, 0)
