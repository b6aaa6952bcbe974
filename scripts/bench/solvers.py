"""The solvers that each peer may choose from."""

from bench.rows import Row


def candidates(peer: str, row: Row) -> list[str]:
    """With "auxiliary", the multigrid or the factors are those of a continuous space."""
    if peer == "ngsolve":
        flat = ["cholesky", "auxiliary-cholesky"] * (row.dim == 2)
        return [*flat, "auxiliary-amg", *["bddc", "bddc-amg"] * (row.penalty is None)]
    direct = ["mumps", "mumps-amf", "cholmod"] * (row.dim == 2)
    if row.problem == "plate" or row.lame_lambda > 100:
        return direct
    amg = ["hypre", "hypre-aggressive", "gamg", "gamg-sor"]
    return direct + amg + ["auxiliary-hypre", "auxiliary-gamg-sor"]


def on_ranks(solver: str, ranks: int) -> str:
    """CHOLMOD is serial. Plain sweeps can diverge across ranks, and l1 sweeps cannot."""
    if ranks > 1 and solver == "cholmod":
        return "mumps-amf"
    return solver + "-l1" * (ranks > 1 and "hypre" in solver)


def petsc_options(solver: str, dim: int) -> dict[str, object]:
    """PETSc's options for one of DOLFINx's candidates. The iterative ones precondition CG."""
    if solver.startswith("auxiliary-"):
        coarse = petsc_options(solver.removeprefix("auxiliary-"), dim)
        return {f"mg_coarse_{key}": value for key, value in coarse.items()} | {
            "pc_mg_galerkin": "both",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
    hypre = {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": 0.25 if dim == 2 else 0.5,
        "pc_hypre_boomeramg_no_CF": True,
        # A forward sweep down and a backward one up: symmetric, at half the default's cost.
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
    }
    if solver.endswith("-l1"):
        hypre["pc_hypre_boomeramg_relax_type_down"] = "l1-Gauss-Seidel"
        hypre["pc_hypre_boomeramg_relax_type_up"] = "backward-l1-Gauss-Seidel"
    gamg = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 1000}
    direct = {"ksp_type": "preonly", "ksp_norm_type": "none", "pc_type": "cholesky"}
    return {
        "hypre": hypre,
        "hypre-aggressive": hypre | {"pc_hypre_boomeramg_agg_nl": 1},
        "jacobi": {"pc_type": "jacobi"},
        "gamg": gamg,
        "gamg-sor": gamg
        | {
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        },
        "mumps": direct | {"pc_factor_mat_solver_type": "mumps"},
        "mumps-amf": direct | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
        "cholmod": direct | {"pc_factor_mat_solver_type": "cholmod"},
    }[solver.removesuffix("-l1")]
