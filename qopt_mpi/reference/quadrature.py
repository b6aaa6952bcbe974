"""Gauss rules on the simplex."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from qopt_mpi.arrays import FloatArray


class Rule(NamedTuple):
    """Barycentric points, shape (n_points, dim + 1), and weights that sum to 1."""

    points: FloatArray
    weights: FloatArray

    def composite(self, pieces: FloatArray) -> "Rule":
        """The rule on each of equally large pieces, given as (piece, corner, dim + 1)."""
        points = (self.points @ pieces).reshape(-1, pieces.shape[-1])
        return Rule(points, np.tile(self.weights, len(pieces)) / len(pieces))


@cache
def simplex_rule(dim: int, degree: int) -> Rule:
    """Stroud's conical product rule: exact to `degree`, with inner points and positive weights."""
    if dim == 0:
        return Rule(np.ones((1, 1)), np.ones(1))
    base = simplex_rule(dim - 1, degree)
    roots, weights = roots_jacobi(max(degree, 0) // 2 + 1, dim - 1, 0)
    height = (1 + roots) / 2
    lower = (1 - height)[:, None, None] * base.points
    points = np.column_stack([lower.reshape(-1, dim), np.repeat(height, len(base.weights))])
    return Rule(points, np.outer(weights / weights.sum(), base.weights).ravel())
