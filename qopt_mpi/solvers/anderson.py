"""Anderson's acceleration of x ← g(x). For an affine g it is GMRES, one step later."""

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import FloatArray
from qopt_mpi.parallel import global_sum

# A difference of residuals with less than this share that is new is noise.
_DEPENDENT = 1e-7


class Anderson:
    """Keeps the differences of the residuals, orthonormal, and those of g alike. Collective.

    Args:
        weights: Of this rank's entries in the squared norm.
    """

    def __init__(self, comm: MPI.Comm, weights: FloatArray) -> None:
        self.comm, self.weights = comm, weights
        self._pairs: list[tuple[FloatArray, FloatArray]] = []
        self._last: tuple[FloatArray, FloatArray] | None = None

    def norm(self, values: FloatArray) -> float:
        return float(np.sqrt(global_sum(self.comm, float(values @ (self.weights * values)))))

    def step(self, given: FloatArray, image: FloatArray) -> FloatArray:
        """The next x, from this one and its g(x)."""
        residual = image - given
        if self._last is not None:
            change, move = residual - self._last[0], image - self._last[1]
            before = self.norm(change)
            change, move = self._reduced(*self._reduced(change, move))
            if (size := self.norm(change)) > _DEPENDENT * before:
                self._pairs.append((change / size, move / size))
        self._last = residual, image
        return self._reduced(residual, image)[1]

    def _reduced(self, residual: FloatArray, image: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Both, less the combination of differences that leaves the least residual."""
        weighted = self.weights * residual
        factors = global_sum(self.comm, np.array([pair[0] @ weighted for pair in self._pairs]))
        for factor, (change, move) in zip(factors, self._pairs, strict=True):
            residual, image = residual - factor * change, image - factor * move
        return residual, image
