"""GMRES on the saddle point that a stiff constraint gives. All collective.

    A u + Bᵀ p = f + Bᵀ C⁻¹ g,        B u - C p = -g.

The preconditioner is block triangular: a cycle or a factorisation for u, then a diagonal for p.
It acts from the left, so GMRES sees an estimate of the error, weighted to resemble its energy.
The first equation is taken times M⁻¹ (see `Block`), which saves half a product with A.
"""

import math
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Constraint, Hierarchy, Options
from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.solvers import krylov

_REASON = PETSc.KSP.ConvergedReason

# Rounding hides an error below this share of the first.
_FINEST = 1e-13
# The energy weighs an error in B u by C⁻¹, and the estimate does not. By this factor the energy
# norm of the error may exceed the tolerance: neither u nor p shows it.
_SLACK = 100.0

GMRES: Options = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_pc_side": "left",
    # Rounding raises the estimate at a late restart, which is no reason to give up.
    "ksp_gmres_breakdown_tolerance": 1e30,
}


class Block(Protocol):
    """A splitting A = M + N, and an approximate inverse of A that begins with M⁻¹."""

    diagonal: PETSc.Vec

    def forward(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹ x. This may overwrite x."""

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = N x."""

    def finish(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The rest of the inverse."""

    def energy(self, x: PETSc.Vec) -> float:
        """xᵀ A x."""


class Factors:
    """The block with M = A."""

    def __init__(self, matrix: PETSc.Mat, scope: PetscScope) -> None:
        self.matrix, self.ksp = matrix, krylov.direct(matrix, True, scope)
        self.diagonal, self.product = map(scope.keep, matrix.createVecs())
        matrix.getDiagonal(self.diagonal)

    def forward(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.ksp.solve(x, y)

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)

    def finish(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)

    def energy(self, x: PETSc.Vec) -> float:
        self.matrix.mult(x, self.product)
        return float(self.product.dot(x))


class Cycled:
    """The block of a matrix that can only multiply, with M about its diagonal."""

    def __init__(self, levels: Hierarchy, scope: PetscScope) -> None:
        assert levels.diagonal is not None
        self.matrix = levels.operator
        self.cycle = krylov.multigrid(levels, {}, scope).getPC()
        self.diagonal, self.work = map(scope.keep, self.matrix.createVecs())
        self.diagonal.array[:] = levels.diagonal

    def forward(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.pointwiseDivide(x, self.diagonal)

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.matrix.mult(x, y)
        self.work.pointwiseMult(x, self.diagonal)
        y.axpy(-1, self.work)

    def finish(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.work.pointwiseMult(x, self.diagonal)
        self.cycle.apply(self.work, y)

    def energy(self, x: PETSc.Vec) -> float:
        self.matrix.mult(x, self.work)
        return float(self.work.dot(x))


class Saddle:
    """The context of the matrix and of its preconditioner. Vectors hold the owned u, then p."""

    def __init__(self, block: Block, constraint: Constraint, scope: PetscScope) -> None:
        self.block, self.constraint, self.b = block, constraint, constraint.matrix
        self.comm, self.size = self.b.comm.tompi4py(), self.b.getLocalSize()[1]
        self.u, self.p = map(scope.keep, self.b.createVecs())
        self.first, self.second, self.third = (scope.keep(self.u.duplicate()) for _ in "123")
        self.weights, self.p_weights = np.ones(self.size), np.sqrt(self.constraint.schur)
        self.enclosed = self._enclosed()
        stiffness = global_max(self.comm, (constraint.schur / constraint.compliance).max(initial=1))
        self.margin = min(_SLACK / math.sqrt(stiffness), 1.0)
        # Of the running solve: the first estimate, and the share of it that the tolerance is for.
        self.start = 0.0
        self.share: float | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, result, size = x.array_r, y.array_w, self.size
        np.divide(given[:size], self.weights, out=self.u.array)
        np.divide(given[size:], self.p_weights, out=self.p.array)
        self.block.above(self.u, self.first)
        self.b.multTransposeAdd(self.p, self.first, self.first)
        self.block.forward(self.first, self.second)
        np.add(self.u.array_r, self.second.array_r, out=result[:size])
        result[size:] = -self.constraint.compliance * self.p.array_r
        self.b.mult(self.u, self.p)
        result[size:] += self.p.array_r

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, result, size = x.array_r, y.array_w, self.size
        self.first.array[:] = given[:size]
        self.block.finish(self.first, self.u)
        np.multiply(self.u.array_r, self.weights, out=result[:size])
        self.b.mult(self.u, self.p)
        result[size:] = self._schur_inverse(self.p.array_r - given[size:]) * self.p_weights

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve for a load that is zero in p's rows, overwriting it."""
        constraint, size = self.constraint, self.size
        self.p.array[:] = constraint.offset / constraint.compliance
        self.third.array[:] = load.array_r[:size]
        self.b.multTransposeAdd(self.p, self.third, self.third)
        force = self.third.array_r.copy()
        self.block.forward(self.third, self.first)
        load.array[:size], load.array[size:] = self.first.array_r, -constraint.offset
        self.block.finish(self.first, self.u)
        guess, roots = self.u.array_r.copy(), np.sqrt(self.block.diagonal.array_r)
        energy, square = self._dot(force, guess), self._dot(roots * guess, roots * guess)
        self.weights = roots * (math.sqrt(energy / square) if energy > 0 else 1.0)
        ksp.solve(load, solution)
        u, p = self._unweighted(solution)
        solution.array[:size], solution.array[size:] = u, p * constraint.gain
        # CG leaves an error of second order in f·u. A step no larger than the error does so here.
        if energy > 0 and not global_sum(self.comm, int(constraint.offset.any())):
            solution.array[:size] += self._defect(force, u, p) / energy * guess

    def converged(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        """Go on until the error is small against the solution's energy.

        A pressure can bear nearly all of the load, and then hides a far smaller displacement.
        """
        rtol, atol, _, limit = ksp.getTolerances()
        if step == 0:
            self.start, self.share = norm, None
        if not math.isfinite(norm):
            return _REASON.DIVERGED_BREAKDOWN
        if self.share is None and step and norm <= max(rtol, 1e-6) * self.start:
            with PetscScope() as scope:
                current = scope.keep(ksp.getSolution().duplicate())
                u, p = self._unweighted(ksp.buildSolution(current))
            self.share = self.margin * min(self._norm(u, p) / self.start, 1.0)
        if norm <= max(atol, max(rtol * (self.share or 0.0), _FINEST) * self.start):
            return _REASON.CONVERGED_RTOL
        return _REASON.DIVERGED_MAX_IT if step >= limit else 0

    def _norm(self, u: FloatArray, p: FloatArray) -> float:
        if self.constraint.norm is not None:
            return self.constraint.norm(u, p)
        return math.sqrt(self._energy(u) + self._dot(p, self.constraint.compliance * p))

    def _energy(self, u: FloatArray) -> float:
        """uᵀ A u."""
        self.u.array[:] = u
        return max(self.block.energy(self.u), 0.0)

    def _defect(self, force: FloatArray, u: FloatArray, p: FloatArray) -> float:
        """The residual, tested with the solution."""
        energy = self._energy(u)
        self.b.mult(self.u, self.p)
        coupling = self._dot(p, 2 * self.p.array_r - self.constraint.compliance * p)
        return self._dot(force, u) - energy - coupling

    def _unweighted(self, x: PETSc.Vec) -> tuple[FloatArray, FloatArray]:
        return x.array_r[: self.size] / self.weights, x.array_r[self.size :] / self.p_weights

    def _enclosed(self) -> FloatArray:
        """For each region, what the inverse of the diagonal lacks on its constant."""
        constraint = self.constraint
        self.p.array[:] = constraint.constant
        self.b.multTranspose(self.p, self.third)
        self.block.forward(self.third, self.first)
        self.block.finish(self.first, self.u)
        self.b.mult(self.u, self.p)
        true = abs(self._by_region(self.p.array_r))
        true += self._by_region(constraint.compliance * constraint.constant)
        assumed = self._by_region(constraint.schur * constraint.constant)
        return np.maximum(1 / true - 1 / assumed, 0)

    def _schur_inverse(self, residual: FloatArray) -> FloatArray:
        constraint = self.constraint
        means = (self.enclosed * self._by_region(residual)).take(constraint.regions)
        return residual / constraint.schur + means * constraint.constant

    def _by_region(self, values: FloatArray) -> FloatArray:
        constraint = self.constraint
        sums = np.bincount(constraint.regions, constraint.constant * values, constraint.n_regions)
        return np.asarray(global_sum(self.comm, sums.astype(float)))

    def _dot(self, left: FloatArray, right: FloatArray) -> float:
        return float(global_sum(self.comm, float(left @ right)))
