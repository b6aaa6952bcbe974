"""What a preconditioner hands to the solvers: its matrix and a multigrid hierarchy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.splitting import GaussSeidelSplitting

Options = Mapping[str, str | int | float]


@dataclass(frozen=True)
class Level:
    """One level of a hierarchy.

    Attributes:
        options: PETSc options of its relaxation or, on the last level, of its solver.
        prolongation: From the next level; None on the last.
        preconditioner: A PCPYTHON context for the relaxation, in place of a `pc_type` option.
    """

    matrix: PETSc.Mat
    options: Options
    prolongation: PETSc.Mat | None = None
    preconditioner: object | None = None


class Change(Protocol):
    """The matrix T whose columns are another basis of the owned unknowns. Collective."""

    def times(self, x: FloatArray) -> FloatArray:
        """T x: the unknowns of the function with these coefficients."""

    def transposed(self, b: FloatArray) -> FloatArray:
        """Tᵀ b: a functional's values on that basis."""


@dataclass(frozen=True)
class Hierarchy:
    """The operator to iterate on, and the levels of its preconditioner from fine to coarse.

    Attributes:
        constraint: A term that adds to the operator. It needs the `diagonal`.
        diagonal: About that of the operator, in the owned rows.
        change: To the basis of the operator and its levels, if that is not the system's.
    """

    operator: PETSc.Mat
    levels: Sequence[Level]
    options: Options = field(default_factory=dict)
    constraint: "Constraint | None" = None
    diagonal: FloatArray | None = None
    change: Change | None = None


@dataclass(frozen=True)
class Constraint:
    """A term Bᵀ C⁻¹ B that is too stiff to be part of A, and so gets unknowns p = C⁻¹ (B u + g).

    Arrays have an entry for each owned row of B.

    Attributes:
        matrix: B.
        compliance: The diagonal of C.
        schur: A diagonal that stands in for B A⁻¹ Bᵀ + C.
        gain: Turns p into the multipliers that the problem gets back.
        offset: g, the part of the boundary values. The right side contains -Bᵀ C⁻¹ g.
        constant: The p that is constant. `schur` is far off for it in an enclosed region.
        regions: The connected region of each row, numbered alike on all ranks.
        n_regions: Their number.
        norm: The energy norm of the solution with the owned unknowns u and p. Collective.
    """

    matrix: PETSc.Mat
    compliance: FloatArray
    schur: FloatArray
    gain: FloatArray
    offset: FloatArray
    constant: FloatArray
    regions: IntArray
    n_regions: int
    norm: Callable[[FloatArray, FloatArray], float] | None = None


@dataclass(frozen=True)
class TwoLevel:
    """A symmetric matrix A, plus the term of a constraint, and coarse spaces for A.

    Attributes:
        coarse: Their corrections are added up. Each `prolongation` leads to A's space.
    """

    splitting: GaussSeidelSplitting
    coarse: Sequence[Level]
    constraint: Constraint | None = None


@dataclass(frozen=True)
class Rest:
    """A symmetric part of an operator that its matrices leave out.

    Attributes:
        multiply: Its product with the owned unknowns. Collective.
        share: About its norm, relative to the matrix's.
    """

    multiply: Callable[[FloatArray], FloatArray]
    share: float


@dataclass(frozen=True)
class System:
    """A linear system whose matrices are built on demand, into the solver's scope.

    Attributes:
        dim: Of the mesh, which tells what a direct solver costs.
        matrix: Builds the assembled matrix.
        hierarchy: Builds the multigrid.
        safe_penalty: If the user's penalty may leave the matrix indefinite, a safe one.
        refinements: The steps of iterative refinement that rounding in its factors calls for.
        constrained: Builds a softer matrix and the rest, if rounding would spoil the factors of
            `matrix`.
        is_small: Whether a factorisation is faster than the multigrid, even for one right side.
    """

    dim: int
    symmetric: bool
    matrix: Callable[[PetscScope], PETSc.Mat]
    hierarchy: Callable[[PetscScope], Hierarchy | TwoLevel]
    safe_penalty: float | None = None
    refinements: int = 0
    constrained: Callable[[PetscScope], tuple[PETSc.Mat, Constraint]] | None = None
    rest: Rest | None = None
    is_small: bool = False
