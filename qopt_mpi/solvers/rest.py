"""Operators with a `Rest` added, for Krylov methods whose preconditioner knows nothing of it."""

from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Change, Rest


@dataclass(frozen=True)
class _Sum:
    matrix: PETSc.Mat
    rest: Rest

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.matrix.mult(x, y)
        y.array += self.rest.multiply(x.array_r)


def with_rest(matrix: PETSc.Mat, rest: Rest | None, scope: PetscScope) -> PETSc.Mat:
    """The sum, as a matrix that can only multiply. Collective."""
    if rest is None:
        return matrix
    shell = PETSc.Mat().createPython(matrix.getSizes(), _Sum(matrix, rest), matrix.comm)
    return scope.keep(shell).setUp()


def in_basis(rest: Rest | None, change: Change | None) -> Rest | None:
    """Tᵀ rest T."""
    if rest is None or change is None:
        return rest
    return replace(rest, multiply=lambda x: change.transposed(rest.multiply(change.times(x))))


@dataclass(frozen=True)
class BlockWithRest:
    """A `saddle_point.Block` whose N has the rest too."""

    block: Any
    rest: Rest

    def __getattr__(self, name: str) -> Any:
        return getattr(self.block, name)

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.block.above(x, y)
        y.array += self.rest.multiply(x.array_r)

    def energy(self, x: PETSc.Vec) -> float:
        own = float(x.array_r @ self.rest.multiply(x.array_r))
        return float(self.block.energy(x) + x.comm.tompi4py().allreduce(own))
