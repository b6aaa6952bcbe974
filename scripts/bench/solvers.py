"""The solvers that each peer may choose from."""

from bench.rows import Row

CANDIDATES = {
    "dolfinx": ["hypre", "hypre-aggressive", "gamg", "gamg-sor", "mumps", "mumps-amf", "cholmod"],
    "ngsolve": ["cholesky", "auxiliary-cholesky", "auxiliary-amg"],
}


def solvers_to_try(peer: str, row: Row, ranks: int, every: bool) -> list[str]:
    """All candidates, or the row's own."""
    names = CANDIDATES[peer] if every else [getattr(row, peer)]
    if "hypre" in names:
        # Where plain coarsening wins it is by little, and not with every release of hypre.
        names = [*names, "hypre-aggressive"]
    if ranks > 1:
        # CHOLMOD is serial. Plain sweeps can diverge across ranks, and l1 sweeps cannot.
        names = ["mumps-amf" if name == "cholmod" else name for name in names]
        names += [f"{name}-l1" for name in names if name.startswith("hypre")]
    return list(dict.fromkeys(names))


def petsc_options(solver: str, dim: int) -> dict[str, object]:
    """PETSc's options for one of DOLFINx's candidates. The iterative ones precondition CG."""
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
