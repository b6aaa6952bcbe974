"""Integrals of a piecewise polynomial, by one rule for every side's solution."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import factorial, prod
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Piecewise:
    """Cells' `corners` (n, dim + 1, dim), and `values` (n, m) at the points of `lattice`."""

    corners: np.ndarray
    values: np.ndarray
    degree: int


def _powers(dim: int, degree: int) -> np.ndarray:
    return np.array([k for k in product(range(degree + 1), repeat=dim + 1) if sum(k) == degree])


def lattice(dim: int, degree: int) -> np.ndarray:
    """Barycentric coordinates of evenly spaced points."""
    return _powers(dim, degree) / degree


def _bernstein(points: np.ndarray, degree: int) -> np.ndarray:
    powers = _powers(points.shape[1] - 1, degree)
    scale = [factorial(degree) / prod(map(factorial, row)) for row in powers]
    return np.prod(points[:, None] ** powers, axis=2) * scale


def _collapsed_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points that crowd at the first vertex and edge, in barycentric coordinates."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    grid = np.array(list(product((nodes + 1) / 2, repeat=dim)))
    weights = np.prod(list(product(weights / 2, repeat=dim)), axis=1)
    weights *= np.prod(grid ** np.arange(dim)[::-1], axis=1)
    tails = np.pad(np.cumprod(grid, axis=1), ((0, 0), (1, 1)), constant_values=(1, 0))
    return -np.diff(tails), weights


def integrate(function: Piecewise, density: Callable[..., Any]) -> Any:
    """∫ density(x, v, ∇v), which may be singular where x = y = 0."""
    corners, degree, dim = function.corners, function.degree, function.corners.shape[2]
    points, weights = _collapsed_rule(dim, degree + 6)
    to_bernstein = np.linalg.inv(_bernstein(lattice(dim, degree), degree))
    orders = np.argsort(np.hypot(corners[..., 0], corners[..., 1]), axis=1)
    # A complex step gives the derivatives along the edges from the first vertex.
    steps = 1e-30j * (np.eye(dim + 1)[1:] - np.eye(dim + 1)[0])
    tables = [_bernstein(points, degree)]
    tables += [1e30 * _bernstein(points + step, degree).imag for step in steps]
    table, powers = np.array(tables) @ to_bernstein, _powers(dim, degree)
    number = {tuple(row): k for k, row in enumerate(powers)}
    total = 0
    for order in np.unique(orders, axis=0):
        nodes = [number[tuple(row)] for row in powers[:, np.argsort(order)]]
        alike = np.flatnonzero((orders == order).all(axis=1))
        for cells in np.array_split(alike, 1 + len(alike) * len(points) // 10**5):
            vertices = corners[cells][:, order]
            edges = vertices[:, 1:] - vertices[:, :1]
            sampled = function.values[cells][:, nodes] @ table.transpose(0, 2, 1)
            slope = np.einsum("nij,jnq->inq", np.linalg.inv(edges), sampled[1:])
            values = density((points @ vertices).transpose(2, 0, 1), sampled[0], slope)
            total = total + values @ weights @ np.abs(np.linalg.det(edges))
    return total
