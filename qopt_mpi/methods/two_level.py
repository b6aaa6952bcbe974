"""What a method hands over for Gauss-Seidel sweeps around coarse corrections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.methods.system import Level
from qopt_mpi.methods.triangles import Triangles


@dataclass(frozen=True)
class Constraint:
    """A term Bᵀ C⁻¹ B that is too stiff to be part of A, and so gets unknowns p = C⁻¹ (B u + g).

    Arrays have an entry for each owned row of B.

    Attributes:
        matrix: B.
        compliance: The diagonal of C.
        schur: A diagonal that stands in for B A⁻¹ Bᵀ + C.
        gain: Turns p into the multipliers that the method gets back.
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

    triangles: Triangles
    coarse: Sequence[Level]
    constraint: Constraint | None = None
