"""Gauss rules on the simplex."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre, roots_jacobi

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
    return _cone(simplex_rule(dim - 1, degree), *roots_jacobi(max(degree, 0) // 2 + 1, dim - 1, 0))


@cache
def closed_rule(dim: int, degree: int) -> Rule:
    """Like `simplex_rule`, from Gauss-Lobatto points: it reaches every face."""
    if dim == 0:
        return simplex_rule(0, degree)
    count = max((degree + dim + 3) // 2, 3)
    roots = np.array([-1, *roots_jacobi(count - 2, 1, 1)[0], 1])
    weights = (1 - roots) ** (dim - 1) / eval_legendre(count - 1, roots) ** 2
    return _cone(closed_rule(dim - 1, degree), roots[weights > 0], weights[weights > 0])


def _cone(base: Rule, roots: FloatArray, weights: FloatArray) -> Rule:
    """Copies of a face's rule on the way to the opposite vertex, at heights given in (-1, 1)."""
    height = (1 + roots) / 2
    lower = ((1 - height)[:, None, None] * base.points).reshape(-1, base.points.shape[1])
    points = np.column_stack([lower, np.repeat(height, len(base.weights))])
    return Rule(points, np.outer(weights / weights.sum(), base.weights).ravel())
