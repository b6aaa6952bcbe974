"""Extreme eigenvalues of A x = λ M x, from products with A and with the inverse of M."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg import eigvalsh_tridiagonal

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import SolverError
from qopt_mpi.parallel import global_sum

Operator = Callable[[FloatArray], FloatArray]

_TOLERANCE = 2e-5
_LEAST_STEPS, _MOST_STEPS = 60, 3000


def extreme_eigenvalue(
    comm: MPI.Comm, matrix: Operator, inverse: Operator, start: FloatArray, largest: bool = True
) -> float:
    """Lanczos's method, for symmetric A and positive definite M. Collective.

    Lost orthogonality only repeats eigenvalues, so no basis is kept. At the edge of a dense
    spectrum the error falls like 1/k², and the change over the last quarter of the k steps is
    about as large as what remains.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    estimates: list[float] = []
    residual, previous = start, np.zeros_like(start)
    for step in range(_MOST_STEPS):
        vector = inverse(residual)
        length = np.sqrt(max(global_sum(comm, float(vector @ residual)), 0.0))
        if step and length <= 1e-7 * max(diagonal):
            return estimates[-1]
        vector, current = vector / length, residual / length
        residual = matrix(vector) - length * previous
        diagonal.append(global_sum(comm, float(vector @ residual)))
        residual, previous = residual - diagonal[-1] * current, current
        beside.append(length)
        which = (step, step) if largest else (0, 0)
        ritz = eigvalsh_tridiagonal(diagonal, beside[1:], "i", which) if step else diagonal
        estimates.append(float(ritz[0]))
        change = abs(estimates[-1] - estimates[3 * step // 4])
        if step >= _LEAST_STEPS and change <= _TOLERANCE * abs(estimates[-1]):
            return estimates[-1]
    raise SolverError(f"an eigenvalue has not settled in {_MOST_STEPS} Lanczos steps")
