"""PETSc's options for Chebyshev relaxation, algebraic multigrid and factorisations."""

from petsc4py import PETSc

from qopt_mpi.linalg.system import Options

# With fewer unknowns a rank, algebraic multigrid mostly waits for messages.
_UNKNOWNS_A_RANK = 2000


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
        return options | {"pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": 0}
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
