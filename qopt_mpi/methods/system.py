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

# With fewer unknowns a rank, algebraic multigrid mostly waits for messages.
_UNKNOWNS_A_RANK = 2000

_abandoned: list[ExitStack] = []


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
            # Destroying is collective, and the other ranks may not have this error. Nor can the
            # collector be left to it: PETSc crashes on some objects that are half set up.
            _abandoned.append(self.pop_all())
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


def levels_need_entries() -> bool:
    """Whether the user has options for the levels' smoothers, which only a stored matrix suits."""
    return any(name.startswith("mg_levels_") for name in PETSc.Options().getAll())


def chebyshev(steps: int, bound: float | None = None, fraction: float = 0.1) -> Options:
    """Damp the spectrum above `fraction` of its top: `bound`, or else an estimate."""
    options: dict[str, str | int | float] = {"ksp_type": "chebyshev", "ksp_max_it": steps}
    if bound is None:
        return options | {"esteig_ksp_type": "cg", "ksp_chebyshev_esteig": f"0,{fraction},0,1.1"}
    return options | {"ksp_chebyshev_eigenvalues": f"{fraction * bound},{bound}"}


def algebraic_multigrid(matrix: PETSc.Mat, hypre: Options | None = None) -> Options:
    """One cycle for a Laplacian: BoomerAMG with these further options, or GAMG without hypre."""
    if not PETSc.Sys.hasExternalPackage("hypre"):
        return {
            "ksp_type": "preonly",
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.02,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_pc_type": "sor",
            "mg_levels_ksp_max_it": 2,
        }
    options: Options = {
        "ksp_type": "preonly",
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_no_CF": "true",
        **(hypre or {}),
    }
    # GAMG moves its levels to fewer ranks itself.
    return on_fewer_ranks(options, matrix.comm.size, 1 + matrix.getSize()[0] // _UNKNOWNS_A_RANK)


def factorisation(ranks: int, symmetric: bool = True, definite: bool = True) -> Options:
    """The best direct solver that this PETSc has for an AIJ matrix.

    Unless the matrix is surely `definite`, the solver takes negative pivots too.
    """
    has = PETSc.Sys.hasExternalPackage
    options: dict[str, str | int | float] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        # PETSc's own threshold is absolute, and so depends on the units.
        "pc_factor_zeropivot": 0,
    }
    if ranks == 1 and symmetric and definite and has("suitesparse"):
        return options | {"pc_factor_mat_solver_type": "cholmod"}
    if has("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
    return on_fewer_ranks(options | {"pc_factor_mat_ordering_type": "nd"}, ranks, 1)


def on_fewer_ranks(options: Options, ranks: int, wanted: int) -> Options:
    """Move a solver to about `wanted` ranks, if that is at most half of them."""
    if wanted > ranks // 2:
        return options
    return {
        "ksp_type": "preonly",
        "pc_type": "telescope",
        "pc_telescope_reduction_factor": -(-ranks // wanted),
        **{f"telescope_{name}": value for name, value in options.items()},
    }
