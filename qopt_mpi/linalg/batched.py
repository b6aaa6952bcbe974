"""Many small symmetric positive definite systems, which lie along the last axis. Rank-local."""

import numpy as np
from scipy.linalg import solve_triangular

from qopt_mpi.arrays import FloatArray

# Larger matrices are faster one by one, in LAPACK.
MOST_TOGETHER = 64
# A pivot that has lost this much of its size is rounding error.
LOST = 1e-14


def eliminate(rows: FloatArray) -> FloatArray:
    """L⁻¹B for the rows [A B], with A = LLᵀ; shapes (k, k + m, n) and (k, m, n).

    Only the upper triangle of A is read, and `rows` is overwritten.
    """
    size = len(rows)
    if size > MOST_TOGETHER:
        shift = 1 + LOST * size * np.eye(size)
        for system in rows.transpose(2, 0, 1):
            factor = np.linalg.cholesky(system[:, :size].T * shift)
            system[:, size:] = solve_triangular(factor, system[:, size:], lower=True)
        return rows[:, size:]
    for i in range(size):
        pivot = rows[i, i]
        if i:
            least = LOST * pivot
            rows[i, i:] -= np.einsum("kn,kjn->jn", rows[:i, i], rows[:i, i:])
            pivot = np.maximum(pivot, least)
        rows[i, i + 1 :] *= 1 / np.sqrt(pivot)
    return rows[:, size:]
