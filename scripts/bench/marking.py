"""What the peers' adaptive loops share."""

from itertools import combinations
from typing import Any

import numpy as np


def bulk(indicators: np.ndarray, share: float) -> np.ndarray:
    """Dörfler's marks: the fewest cells that hold this share of the squared estimate."""
    falling = np.sort(indicators)[::-1]
    return indicators >= falling[np.searchsorted(np.cumsum(falling), share * falling.sum())]


def worst_vertex(indicators: np.ndarray, cells: np.ndarray) -> int:
    """The vertex with the largest sum of indicators, at which a loop may refine again."""
    return int(np.bincount(cells.ravel(), np.repeat(indicators, cells.shape[1])).argmax())


def near(corners: np.ndarray, points: Any) -> np.ndarray:
    """The cells with one of the points no further from their centre than their corners are."""
    centres = corners.mean(axis=1, keepdims=True)
    reach = np.linalg.norm(corners - centres, axis=2).max(axis=1, keepdims=True)
    return (np.linalg.norm(centres - np.asarray(points), axis=2) <= 1.001 * reach).any(axis=1)


def boundary_faces(cells: np.ndarray) -> np.ndarray:
    size = cells.shape[1] - 1
    sides = np.sort(cells, axis=1)[:, list(combinations(range(size + 1), size))].reshape(-1, size)
    keys = np.ravel_multi_index(tuple(sides.T), [cells.max() + 1] * size)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return sides[first[counts == 1]]
