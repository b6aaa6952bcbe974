"""Conical product rules that reach, or crowd towards, the boundary of the simplex."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import roots_jacobi, roots_legendre

from qopt_mpi.arrays import FloatArray
from qopt_mpi.reference import Rule


@cache
def lobatto_rule(dim: int, degree: int) -> Rule:
    """Exact to `degree`, with points on every vertex, edge and face."""

    def line(power: int) -> tuple[FloatArray, FloatArray]:
        roots, weights = roots_jacobi(max(degree // 2, 1), power + 1, 1)
        heights, weights = (1 + roots) / 2, weights / (1 - roots**2) / 2 ** (power + 1)
        top = 1 / ((power + 1) * (power + 2)) - weights @ heights
        bottom = 1 / (power + 1) - weights.sum() - top
        return np.array([0, *heights, 1]), np.array([bottom, *weights, top])

    return _product(dim, line)


@cache
def graded_rule(dim: int, count: int) -> Rule:
    """Gauss's after the substitution t = 3s² - 2s³, which tames a singular edge or vertex."""
    roots, weights = roots_legendre(count)
    s = (1 + roots) / 2
    heights = s**2 * (3 - 2 * s)
    return _product(dim, lambda power: (heights, weights * s * (1 - s) * (1 - heights) ** power))


def _product(dim: int, line: Callable[[int], tuple[FloatArray, FloatArray]]) -> Rule:
    """From rules on (0, 1) for the weights (1 - t)^power."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dim):
        heights, shares = line(power)
        lower = np.multiply.outer(1 - heights, points).reshape(-1, power + 1)
        points = np.column_stack([lower, np.repeat(heights, len(weights))])
        weights = np.outer(shares / shares.sum(), weights).ravel()
    points, same = np.unique(points, axis=0, return_inverse=True)
    return Rule(points, np.bincount(same.ravel(), weights).astype(float))
