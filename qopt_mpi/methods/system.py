"""What a method hands to the solvers: its matrix and a multigrid hierarchy."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from petsc4py import PETSc

from qopt_mpi.errors import QoptError

if TYPE_CHECKING:
    from qopt_mpi.methods.two_level import Constraint, TwoLevel

Handle = TypeVar("Handle", bound=PETSc.Object)
Options = Mapping[str, str | int | float]


class Scope(ExitStack):
    """Destroys PETSc objects on exit, in one order on all ranks, as the collector would not."""

    def keep(self, handle: Handle) -> Handle:
        """Destroy `handle` on exit."""
        self.callback(handle.destroy)
        return handle

    def __exit__(self, *details: Any) -> bool:
        error = details[1]
        agreed = isinstance(error, QoptError) and not isinstance(error.__cause__, PETSc.Error)
        if error is not None and not agreed:
            # Destroying is collective, and the other ranks may not have this error.
            self.pop_all()
        return bool(super().__exit__(*details))


@dataclass(frozen=True)
class Level:
    """One level of a hierarchy.

    Attributes:
        options: PETSc options of its smoother or, on the last level, of its solver.
        prolongation: From the next level; None on the last.
        preconditioner: A PCPYTHON context for the smoother, in place of a `pc_type` option.
        smoother: A KSPPYTHON context, in place of all options.
    """

    matrix: PETSc.Mat
    options: Options
    prolongation: PETSc.Mat | None = None
    preconditioner: object | None = None
    smoother: object | None = None


@dataclass(frozen=True)
class Hierarchy:
    """The operator to iterate on, and the levels of its preconditioner from fine to coarse."""

    operator: PETSc.Mat
    levels: Sequence[Level]
    options: Options = field(default_factory=dict)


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
    """

    dim: int
    symmetric: bool
    matrix: Callable[[Scope], PETSc.Mat]
    hierarchy: Callable[[Scope], "Hierarchy | TwoLevel"]
    safe_penalty: float | None = None
    refinements: int = 0
    constrained: Callable[[Scope], tuple[PETSc.Mat, "Constraint"]] | None = None


def chebyshev(steps: int, bound: float | None = None, fraction: float = 0.1) -> Options:
    """Damp the spectrum above `fraction` of its top: `bound`, or else an estimate."""
    options: dict[str, str | int | float] = {"ksp_type": "chebyshev", "ksp_max_it": steps}
    if bound is None:
        return options | {"esteig_ksp_type": "cg", "ksp_chebyshev_esteig": f"0,{fraction},0,1.1"}
    return options | {"ksp_chebyshev_eigenvalues": f"{fraction * bound},{bound}"}


def algebraic_multigrid() -> Options:
    """One cycle for a scalar Laplacian: BoomerAMG, or GAMG in a PETSc without hypre."""
    if not PETSc.Sys.hasExternalPackage("hypre"):
        return {
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.02,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_pc_type": "sor",
            "mg_levels_ksp_max_it": 2,
        }
    return {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    }


def factorisation(ranks: int, symmetric: bool = True) -> Options:
    """The best direct solver that this PETSc has for an AIJ matrix, as a preconditioner."""
    has = PETSc.Sys.hasExternalPackage
    # PETSc's own threshold for a zero pivot is absolute, and so depends on the units.
    options = {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_zeropivot": 0}
    if ranks == 1 and symmetric and has("suitesparse"):
        return options | {"pc_factor_mat_solver_type": "cholmod"}
    if has("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    options["pc_factor_mat_ordering_type"] = "nd"
    if ranks == 1:
        return options
    on_one_rank = {f"telescope_{name}": value for name, value in options.items()}
    return {
        "pc_type": "telescope",
        "pc_telescope_reduction_factor": ranks,
        "telescope_ksp_type": "preonly",
        **on_one_rank,
    }
