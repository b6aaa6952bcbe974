"""Where polynomials on a simplex are largest."""

from functools import cache, lru_cache

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.reference.basis import Basis

_SHRINK = 0.6
_MOST_ROUNDS = 40


def find_peaks(
    basis: Basis, values: FloatArray, floor: FloatArray, tolerance: float
) -> tuple[IntArray, FloatArray]:
    """Which polynomials (n, basis.size) rise above their `floor`, and their highest points.

    Each round shrinks the simplex towards its highest node. It ends where the largest Bernstein
    coefficient, which bounds the polynomial, leaves less than `tolerance` to gain.
    """
    rows, size = np.arange(len(values)), 1.0
    # The point λ of a shrunken simplex is origin + size λ.
    origins, peaks = np.zeros((2, len(values), basis.dim + 1))
    found = np.zeros(len(values), bool)
    for _ in range(_MOST_ROUNDS):
        nodes, highest = values.argmax(axis=1), values.max(axis=1)
        higher = highest > floor
        found[rows[higher]] = True
        peaks[rows[higher]] = (origins + size * basis.nodes[nodes])[higher]
        floor = np.maximum(floor, highest)
        going = (values @ _to_bernstein(basis)).max(axis=1) > floor + tolerance
        if not going.any():
            break
        rows, values, floor, nodes = rows[going], values[going], floor[going], nodes[going]
        origins = origins[going] + size * (1 - _SHRINK) * basis.nodes[nodes]
        size *= _SHRINK
        for node in np.unique(nodes).tolist():
            chosen = nodes == node
            values[chosen] = values[chosen] @ _shrunken(basis, node)
    return np.flatnonzero(found), peaks[found]


@cache
def _to_bernstein(basis: Basis) -> FloatArray:
    powers = (basis.nodes ** basis.indices[:, None]).prod(axis=2)
    factorials = np.cumprod([1.0, *range(1, basis.degree + 1)])
    weights = factorials[-1] / factorials[basis.indices].prod(axis=1)
    return np.linalg.inv(weights[:, None] * powers)


@lru_cache(maxsize=128)
def _shrunken(basis: Basis, node: int) -> FloatArray:
    """From the values at the nodes to those at the nodes of the simplex shrunk towards one."""
    return basis.values((1 - _SHRINK) * basis.nodes[node] + _SHRINK * basis.nodes).T
