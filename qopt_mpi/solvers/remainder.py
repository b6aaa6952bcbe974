"""Rough solves that add up to an accurate one."""

from dataclasses import dataclass
from math import sqrt
from typing import Any

from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray


@dataclass
class Remainder:
    """What a solve leaves undone. The next one that is given it does that too.

    Attributes:
        residual: That of the Krylov method, in its own unknowns.
        load: What was put off of the lower-order terms.
        energy, error: The last solution's size and its error, both in energy.
    """

    residual: FloatArray | float = 0.0
    load: FloatArray | float = 0.0
    energy: float = 0.0
    error: float = 0.0

    def around(self, ksp: PETSc.KSP) -> Any:
        """The Krylov method, such that it takes up and leaves a residual here."""
        return _Resuming(ksp, self)


@dataclass(frozen=True)
class _Resuming:
    ksp: PETSc.KSP
    remainder: Remainder

    def solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        remainder, image = self.remainder, load.duplicate()
        try:
            load.array += remainder.residual
            self.ksp.solve(load, solution)
            self.ksp.getOperators()[0].mult(solution, image)
            remainder.residual = load.array_r - image.array_r
            remainder.energy = sqrt(abs(load.dot(solution)))
        finally:
            image.destroy()
