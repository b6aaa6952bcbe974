"""Which owned cells may meet given points, segments or triangles.

The tree bounds runs of consecutive cells. Every mesh keeps neighbours close in its order, so
nothing needs sorting; another order would make the search slower, never wrong.
"""

from collections.abc import Iterator
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.mesh.mesh import Mesh

_FAN = 4
# The cells in a leaf of the compiled tree.
_RUN = 6
_PAIRS = 1 << 14
# Boxes grow by this share, which is more than any tolerance of the search.
_MARGIN = 5e-3
_ROUNDING = 64 * float(np.finfo(float).eps)
# With this many boxes for each simplex, its own box is a poor stand-in for it.
_CROWDED = 24

_trees: WeakKeyDictionary[Mesh, list[FloatArray]] = WeakKeyDictionary()
_compiled_trees: WeakKeyDictionary[Mesh, FloatArray] = WeakKeyDictionary()


def candidates(mesh: Mesh, simplices: FloatArray) -> Iterator[tuple[IntArray, IntArray]]:
    """Batches of pairs (simplex, owned cell), among which are all that meet. Collective.

    Args:
        simplices: Corner coordinates, shape (m, k + 1, dim), the same on all ranks.
    """
    if not len(simplices):
        return iter(())
    constants = {"DIM": mesh.dim, "FAN": _FAN, "RUN": _RUN, "MARGIN": _MARGIN}
    source = Path(__file__).with_suffix(".c")
    library = compiled(mesh.comm, mesh.n_sides, source, ROUNDING=_ROUNDING, **constants)
    if not mesh.n_owned:
        return iter(())
    return _compiled_search(library, mesh, simplices) if library else _search(mesh, simplices)


def _compiled_search(
    library: Compiled, mesh: Mesh, simplices: FloatArray
) -> Iterator[tuple[IntArray, IntArray]]:
    inner = 0
    while ((_FAN - 1) * inner + 1) * _RUN < mesh.n_owned:
        inner = _FAN * inner + 1
    cells = mesh.n_owned, np.ascontiguousarray(mesh.corners), inner
    if mesh not in _compiled_trees:
        _compiled_trees[mesh] = np.empty((_FAN * inner + 1, 2, mesh.dim))
        library.build(*cells, _compiled_trees[mesh])
    tree = (*cells, _compiled_trees[mesh], mesh.n_local, mesh.gradients.transpose(1, 2, 0))
    given = (*simplices.shape[:2], np.ascontiguousarray(simplices, float))
    position, pairs = np.zeros(1, np.int64), np.empty((2, _PAIRS + mesh.n_owned), np.int64)
    while position[0] < len(simplices):
        for part in chunks(library.search(*tree, *given, position, _PAIRS, *pairs), 1, _PAIRS):
            yield pairs[0, part].copy(), pairs[1, part].copy()


def _search(mesh: Mesh, simplices: FloatArray) -> Iterator[tuple[IntArray, IntArray]]:
    if mesh not in _trees:
        _trees[mesh] = _build(mesh.corners[mesh.owned])
    levels = _trees[mesh]
    corners = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    slack = _ROUNDING * np.abs(corners).max(axis=(0, 1))
    limits = np.concatenate([corners.max(axis=0), -corners.min(axis=0)]) + slack
    stack = [(len(levels) - 1, np.arange(len(simplices)), np.zeros(len(simplices), np.int64))]
    while stack:
        level, source, node = stack.pop()
        if len(source) > _PAIRS:
            stack += [(level, source[part], node[part]) for part in chunks(len(node), 1, _PAIRS)]
        elif level < 0:
            yield source, node
        elif len(source):
            boxes = levels[level]
            meets = np.ones((_FAN, len(source)), bool)
            for bounds, limit in zip(boxes, limits, strict=True):
                meets &= bounds.take(node, axis=1) <= limit.take(source)
            pair, child = np.divmod(np.flatnonzero(meets.T), _FAN)
            source, node = source[pair], node[pair]
            if len(corners) > 1 and len(pair) and len(pair) > _CROWDED * (np.ptp(source) + 1):
                near = _near(corners.take(source, axis=2), boxes[:, child, node], slack[source])
                source, node, child = source[near], node[near], child[near]
            stack.append((level - 1, source, node * _FAN + child))


def _build(corners: FloatArray) -> list[FloatArray]:
    """Levels from the cells up, shape (2 dim, _FAN, n_parents): lower bounds, then -upper."""
    count, _, dim = corners.shape
    boxes = np.empty((2 * dim, count))
    for part in chunks(count, dim * dim):
        points = np.ascontiguousarray(corners[part].transpose(1, 2, 0))
        low, high = points.min(axis=0), points.max(axis=0)
        margin = _MARGIN * (high - low)
        boxes[:dim, part], boxes[dim:, part] = low - margin, -margin - high
    levels: list[FloatArray] = []
    while not levels or boxes.shape[1] > 1:
        level = np.full((2 * dim, _FAN, -(-boxes.shape[1] // _FAN)), np.inf)
        for child in range(_FAN):
            members = boxes[:, child::_FAN]
            level[:, child, : members.shape[1]] = members
        levels.append(level)
        boxes = level.min(axis=1)
    return levels


def _near(corners: FloatArray, boxes: FloatArray, slack: FloatArray) -> IntArray:
    """The pairs of a simplex (k + 1, dim, n) and a box that no normal of the simplex separates."""
    dim = corners.shape[1]
    centre = (boxes[:dim] - boxes[dim:]) / 2 - corners[0]
    radius = slack - (boxes[:dim] + boxes[dim:]) / 2
    edges = corners[1:] - corners[0]
    near = np.ones(len(slack), bool)
    if len(edges) == 2:
        normal = np.cross(edges[0], edges[1], axis=0)
        # A needle's normal is inexact, so its own corners may lie off the plane.
        thickness = np.abs((edges * normal).sum(axis=1)).max(axis=0)
        reach = (radius * np.abs(normal)).sum(axis=0) + thickness
        near = np.abs((centre * normal).sum(axis=0)) <= reach
    else:
        (edge,) = edges
        for j in range(dim):
            for i in range(j):
                reach = radius[i] * np.abs(edge[j]) + radius[j] * np.abs(edge[i])
                near &= np.abs(centre[i] * edge[j] - centre[j] * edge[i]) <= reach
    return np.flatnonzero(near)
