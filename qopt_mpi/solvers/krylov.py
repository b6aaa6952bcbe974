"""Setting up one KSP: multigrid, or a factorisation. All collective."""

from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Options
from qopt_mpi.solvers.options import defaults, prefixed, without
from qopt_mpi.solvers.presets import factorisation


def method(symmetric: bool) -> Options:
    """CG stops on its natural norm, which tracks the energy error whatever the units."""
    if symmetric:
        return {"ksp_type": "cg", "ksp_norm_type": "natural"}
    prefix = "ksp_orthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "ksp_gmres"
    return {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 50,
        f"{prefix}_cgs_refinement_type": "refine_ifneeded",
    }


def plain(matrix: PETSc.Mat, options: Options, scope: PetscScope, prefix: str = "") -> PETSc.KSP:
    """A solver that its options describe fully."""
    # Sums drop exact zeros, at times on one side only; an ordering that trusts the pattern hangs.
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
    ksp = _create(matrix, matrix, scope, prefix)
    _set_up(ksp, options, scope)
    return ksp


def direct(
    matrix: PETSc.Mat, symmetric: bool, scope: PetscScope, prefix: str = "", refinements: int = 0
) -> PETSc.KSP:
    """Cholesky or LU, with so many steps of iterative refinement."""
    options = dict(factorisation(matrix.comm.size, symmetric))
    if refinements:
        options |= {"ksp_type": "richardson", "ksp_max_it": 1 + refinements}
        options |= {"ksp_norm_type": "none", "ksp_convergence_test": "skip"}
    return plain(scalar(matrix, scope), options, scope, prefix)


def scalar(matrix: PETSc.Mat, scope: PetscScope) -> PETSc.Mat:
    """The matrix in the AIJ format, which every preconditioner takes."""
    if "baij" not in matrix.getType():
        return matrix
    return scope.keep(matrix.convert("aij", scope.keep(PETSc.Mat())))


def multigrid(
    hierarchy: Hierarchy, options: Options, scope: PetscScope, prefix: str = ""
) -> PETSc.KSP:
    """A Krylov method, preconditioned by one cycle over the hierarchy."""
    levels = hierarchy.levels[::-1]
    ksp = _create(hierarchy.operator, levels[-1].matrix, scope, prefix)
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(len(levels))
    all_options = {**options, "pc_use_amat": "false", **hierarchy.options}
    for number, level in enumerate(levels):
        relaxation = pc.getMGSmoother(number)
        relaxation.setOperators(level.matrix, level.matrix)
        if level.prolongation is not None:
            pc.setMGInterpolation(number, level.prolongation)
        if level.preconditioner is not None:
            relaxation.getPC().setType("python")
            relaxation.getPC().setPythonContext(level.preconditioner)
        name = relaxation.getOptionsPrefix().removeprefix(prefix)
        all_options |= prefixed(name, {"ksp_norm_type": "none", **level.options})
    _set_up(ksp, all_options, scope)
    return ksp


def shell(
    context: object, size: int, comm: MPI.Comm, options: Options, scope: PetscScope
) -> PETSc.KSP:
    """A Krylov method whose matrix and preconditioner are the context's `mult` and `apply`."""
    matrix = scope.keep(PETSc.Mat().createPython(((size, None),) * 2, context, comm))
    matrix.setUp()
    ksp = _create(matrix, matrix, scope, "")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(context)
    # Here "-pc_type mg" means our own cycle, so PETSc must not act on it.
    with without("pc_type"):
        _set_up(ksp, options, scope)
    return ksp


def _create(operator: PETSc.Mat, matrix: PETSc.Mat, scope: PetscScope, prefix: str) -> PETSc.KSP:
    ksp = scope.keep(PETSc.KSP().create(matrix.comm))
    ksp.setOptionsPrefix(prefix or None)
    ksp.setOperators(operator, matrix)
    return ksp


def _set_up(ksp: PETSc.KSP, options: Options, scope: PetscScope) -> None:
    options = prefixed(ksp.getOptionsPrefix() or "", options)
    # A factorisation on fewer ranks reads its options only when it is first applied.
    scope.enter_context(defaults({k: v for k, v in options.items() if "telescope_mat_" in k}))
    with defaults(options):
        ksp.setFromOptions()
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
