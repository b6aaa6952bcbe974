"""A forward sweep, coarse corrections and a backward sweep, at the price of two products with A.

In the notation of `GaussSeidelSplitting`, with Q the sum of the coarse corrections, the cycle
is M⁻ᵀ (W + Nᵀ Q N) M⁻¹. As in Eisenstat's trick, CG iterates on M⁻¹ A M⁻ᵀ, which takes just the
two sweeps, and is preconditioned by the factor in the middle. All collective.
"""

import math

from petsc4py import PETSc

from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Level, Rest, TwoLevel
from qopt_mpi.solvers import krylov


class CoarseSolver:
    """P A⁻¹ Pᵀ of one coarse space."""

    def __init__(self, level: Level, scope: PetscScope, prefix: str) -> None:
        assert level.prolongation is not None
        self.prolongation: PETSc.Mat = level.prolongation
        self.solution, self.residual = map(scope.keep, level.matrix.createVecs())
        # PETSc's thresholds are absolute, and would depend on the units.
        level.matrix.getDiagonal(self.residual)
        self.scale = 1 / self.residual.max()[1]
        level.matrix.scale(self.scale)
        self.prolongation.scale(math.sqrt(self.scale))
        self.ksp = krylov.plain(level.matrix, level.options, scope, prefix)

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec, add: bool) -> None:
        self.prolongation.multTranspose(residual, self.residual)
        self.ksp.solve(self.residual, self.solution)
        if add:
            self.prolongation.multAdd(self.solution, correction, correction)
        else:
            self.prolongation.mult(self.solution, correction)


class EisenstatCycle:
    """The context of the matrix M⁻¹ A M⁻ᵀ and of its preconditioner."""

    def __init__(
        self, levels: TwoLevel, scope: PetscScope, rest: Rest | None = None, prefix: str = ""
    ) -> None:
        self.rest = rest
        self.splitting, self.diagonal = levels.splitting, levels.splitting.diagonal
        self.forward, self.above = self.splitting.forward, self.splitting.above
        self.energy = self.splitting.energy
        self.corrections = [
            CoarseSolver(level, scope, f"{prefix}mg_coarse_" + (f"{number}_" if number else ""))
            for number, level in enumerate(levels.coarse)
        ]
        self.first, self.second = (scope.keep(self.splitting.diagonal.duplicate()) for _ in "12")

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.splitting.backward(x, self.first, self.second)
        if self.rest is not None:
            self.second.array += self.rest.multiply(self.first.array_r)
        self.splitting.forward(self.second, y, self.first)

    def apply(self, _: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.splitting.above(x, self.first)
        if not self.corrections:
            self.second.set(0)
        for number, correction in enumerate(self.corrections):
            correction.apply(self.first, self.second, add=number > 0)
        self.splitting.below(self.second, x, y)

    def finish(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """From the forward sweep to the result of the cycle."""
        self.apply(None, x, self.first)
        self.splitting.backward(self.first, y)

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve A x = load, overwriting the load."""
        self.splitting.forward(load, solution)
        ksp.solve(solution, load)
        self.splitting.backward(load, solution)


class _Inverse:
    """The context of a preconditioner that is one whole cycle."""

    def __init__(self, cycle: EisenstatCycle, scope: PetscScope) -> None:
        self.cycle, self.swept = cycle, scope.keep(cycle.diagonal.duplicate())

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        self.cycle.forward(y, self.swept)
        self.cycle.finish(self.swept, y)


def cycle_level(levels: TwoLevel, scope: PetscScope) -> Level:
    """The last level of a `Hierarchy`, solved by one cycle. Its matrix only has a size."""
    sizes, comm = levels.splitting.diagonal.getSizes(), levels.splitting.diagonal.comm
    matrix = scope.keep(PETSc.Mat().createPython((sizes, sizes), object(), comm))
    inverse = _Inverse(EisenstatCycle(levels, scope, prefix="mg_coarse_"), scope)
    return Level(matrix.setUp(), {"ksp_type": "preonly"}, preconditioner=inverse)
