"""Coarse, ungraded meshes, as the arrays of [mesh]."""

from collections.abc import Callable, Sequence
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Arrays = dict[str, Any]
# Of coordinates, each an array.
Test = Callable[..., Any]


def blocks(*axes: ArrayLike, keep: Test | None = None) -> Arrays:
    """The simplices of the grid with these coordinates on each axis, whose centres are kept."""
    lines = [np.asarray(axis, float) for axis in axes]
    counts = np.array([len(line) for line in lines])
    strides = np.array([counts[k + 1 :].prod() for k in range(len(lines))])
    points = np.array(list(product(*lines)))
    firsts = np.array(list(product(*map(range, counts - 1)))) @ strides
    cells = np.vstack([firsts[:, None] + np.cumsum([0, *path]) for path in permutations(strides)])
    if keep is not None:
        cells = cells[keep(*points[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    return {"points": points[used], "cells": numbers.reshape(cells.shape)}


def with_regions(mesh: Arrays, **tests: Test) -> Arrays:
    """Each cell gets the first tag whose test its centre passes."""
    centres = mesh["points"][mesh["cells"]].mean(axis=1).T
    first = np.argmax([test(*centres) for test in tests.values()], axis=0)
    return mesh | {"cell_tags": {name: np.flatnonzero(first == k) for k, name in enumerate(tests)}}


def with_faces(mesh: Arrays, **levels: Test) -> Arrays:
    """Each tag goes to the faces at all of whose vertices its function is zero."""
    cells = np.sort(mesh["cells"], axis=1)
    sides = list(combinations(range(cells.shape[1]), cells.shape[1] - 1))
    faces = np.unique(cells[:, sides].reshape(-1, cells.shape[1] - 1), axis=0)
    on = {name: np.abs(level(*mesh["points"].T)) < 1e-9 for name, level in levels.items()}
    return mesh | {"face_tags": {name: faces[on[name][faces].all(axis=1)] for name in on}}


def mapped(mesh: Arrays, mapping: Test) -> Arrays:
    """With its points moved."""
    return mesh | {"points": np.column_stack(mapping(*mesh["points"].T))}


def polar(radii: Sequence[float], sectors: int, start: float = 0, end: float = 2) -> Arrays:
    """Rings between these radii, from the angle `start` π to `end` π."""
    grid = blocks(radii, np.pi * np.linspace(start, end, sectors + 1))
    points = mapped(grid, lambda r, a: (r * np.cos(a), r * np.sin(a)))["points"]
    keys = (points / max(radii)).round(12) + 0.0
    _, firsts, numbers = np.unique(keys, True, True, axis=0)
    points = np.where(keys, points, 0.0)[firsts]
    cells = np.sort(numbers.ravel()[grid["cells"]], axis=1)
    return {"points": points, "cells": cells[np.diff(cells).all(axis=1)]}


def l_shape(n: int = 4) -> Arrays:
    """(-1, 1)² without its lower right quarter."""
    axis = np.linspace(-1, 1, n + 1)
    return blocks(axis, axis, keep=lambda x, y: (x < 0) | (y > 0))


def slit(n: int = 4) -> Arrays:
    """(-1, 1)², cut open along the positive x axis."""
    mesh = blocks(*[np.linspace(-1, 1, n + 1)] * 2)
    points, cells = mesh["points"], mesh["cells"]
    below = points[cells, 1].mean(axis=1, keepdims=True) < 0
    cells = cells + len(points) * (below & (points[cells, 0] > 0) & (points[cells, 1] == 0))
    used, numbers = np.unique(cells, return_inverse=True)
    return {"points": points[used % len(points)], "cells": numbers.reshape(cells.shape)}
