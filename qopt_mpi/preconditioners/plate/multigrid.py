"""A V-cycle whose coarse spaces are splines, on any mesh. Collective.

Splines stand for the unknowns only where the plate is plain. Along edges, jumps of the rigidity
and badly shaped cells, each level keeps a strip of the one before. The coarsest space is thus
graded towards those places. It has O(√n) unknowns, and is factorised.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, chunks
from qopt_mpi.fast.plate_c0ip import local_numbers, plate_matrix
from qopt_mpi.fem.form import Form
from qopt_mpi.linalg.layout import Numbering
from qopt_mpi.linalg.lower_triangle import triangle_kernel
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level, Options, System
from qopt_mpi.linalg.unassembled import UnassembledMatrix, is_halved, prolongation_matrix
from qopt_mpi.parallel import global_min, global_sum
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.preconditioners.plate import splines
from qopt_mpi.preconditioners.plate.grids import Overlay, overlay, tiles_inside
from qopt_mpi.preconditioners.plate.splines import Unknowns
from qopt_mpi.problems.plate import Plate
from qopt_mpi.solvers.options import levels_need_entries
from qopt_mpi.solvers.presets import chebyshev, factorisation, on_fewer_ranks
from qopt_mpi.solvers.substructuring import Dissection

# Coarsening ends when less than this share of the unknowns is left to it.
_WORTHWHILE = 0.3
# Levels below this share of the finest cost little. They go on until so few unknowns are left,
# which keeps the borders between ranks short.
_CHEAP, _FEW = 0.1, 5000
# Splines that are cut off may depend on each other. This share of their rows makes them definite.
_SHIFT = 1e-12
_COARSE_UNKNOWNS_A_RANK = 5000
# On fewer ranks, or with wider dense blocks, a library factorises faster than our dissection.
_MANY_RANKS, _WIDEST = 8, 1500
# The relaxation's steps for quadratics and splines, and the share of the spectrum that it leaves.
_STEPS, _LEFT = 2, 0.08


class PlatePreconditioner(Preconditioner[Plate]):
    """The V-cycle of `spline_levels`."""

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        unknowns, nodes = degree**2 / 2, (degree + 1) * (degree + 2) // 2
        entries = nodes**2 + 3 * (nodes - degree - 1) ** 2
        return Cost(unknowns, entries, 40 * entries)

    def system(self, form: Form) -> System:
        def matrix(scope: PetscScope) -> PETSc.Mat:
            return self._matrix(form).assembled(scope)

        return replace(super().system(form), matrix=matrix, refinements=2)

    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy:
        problem = self.problem
        # A factorisation among the levels would hide from CG that the form is indefinite.
        stable = problem.safe_penalty is None or form.jumps.average is None
        index, numbering = local_numbers(problem.space)
        grids = overlay(form, problem.vertices, index, numbering.numbers)
        tiles = tiles_inside(grids.block, grids.unknowns, numbering.owned)
        definite = form if stable else form.norm()
        matrix = plate_matrix(definite, problem.space, index, numbering, tiles, grids.spacing)
        levels = spline_levels(matrix, grids, form.basis.degree, scope)
        # CG's own operator must vanish exactly on constants.
        if stable and not is_halved(levels[0].matrix):
            return Hierarchy(levels[0].matrix, levels)
        return Hierarchy((matrix if stable else self._matrix(form)).operator(scope), levels)

    def _matrix(self, form: Form) -> UnassembledMatrix:
        return plate_matrix(form, self.problem.space, *local_numbers(self.problem.space))


def spline_levels(
    matrix: UnassembledMatrix, grids: Overlay, degree: int, scope: PetscScope
) -> list[Level]:
    """The levels from `matrix` down."""
    comm, unknowns, levels = matrix.numbering.comm, grids.unknowns, []
    relaxation = chebyshev(_STEPS * (degree - 1), 1.0, _LEFT / (degree - 1) ** 2)
    finest = global_sum(comm, matrix.numbering.owned)
    library = None if levels_need_entries() else triangle_kernel(comm, finest)
    while (chosen := _choose(matrix.numbering, unknowns, grids.marks, finest)) is not None:
        fine = matrix.numbering
        local, fewer, coarse = _number(fine, *splines.coarsen(unknowns, chosen))
        # Such a level gains nothing, and PETSc could not tell its prolongation from the transpose.
        if not global_sum(comm, fine.owned - coarse.owned):
            break
        unknowns = fewer
        tiles = tiles_inside(grids.block, unknowns, coarse.owned)
        coarser = matrix.coarsened(local, coarse, tiles)
        # Ranks that share an unknown have the same row for it. Its owner's counts.
        prolongation = scope.keep(prolongation_matrix(local, fine, coarse))
        product = matrix.halved(library, scope) or matrix.operator(scope)
        levels.append(Level(product, relaxation, prolongation, _Scaling(matrix, scope)))
        matrix, relaxation = coarser, chebyshev(_STEPS, 1.0, _LEFT)
    matrix = matrix.explicit()
    if levels:
        places = np.arange(len(matrix.sizes) + 1)
        shift = (_SHIFT * matrix.sizes * (unknowns.keys >= 0), places[:-1], places)
        matrix = replace(matrix, part=matrix.part + sparse.csr_matrix(shift, matrix.part.shape))
        solver = Dissection(matrix) if comm.size >= _MANY_RANKS else None
        if solver is not None and solver.width <= _WIDEST and solver.factorise():
            return [*levels, Level(matrix.assembled(scope), {"ksp_type": "preonly"}, None, solver)]
    options = _direct(comm.size, global_sum(comm, matrix.numbering.owned))
    return [*levels, Level(matrix.assembled(scope), options)]


class _Scaling:
    """Jacobi's method with a diagonal that puts the spectrum in (0, 1], on any partition."""

    def __init__(self, matrix: UnassembledMatrix, scope: PetscScope) -> None:
        self.inverse = matrix.majorant(scope)
        self.inverse.reciprocal()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.pointwiseMult(self.inverse, residual)


def _choose(
    numbering: Numbering, unknowns: Unknowns, marks: FloatArray, finest: int
) -> BoolArray | None:
    """All nodes, or else the finest splines, but for those near a mark, which stay for good."""
    comm, levels = numbering.comm, unknowns.levels
    while True:
        free = levels >= 0
        counts = [free[: numbering.owned].sum(), numbering.owned]
        remaining, total = global_sum(comm, counts)
        enough = min(_WORTHWHILE * total, _FEW if total < _CHEAP * finest else total)
        if remaining <= enough:
            return None
        chosen = free & (unknowns.keys < 0)
        if not global_sum(comm, int(chosen.sum())):
            chosen = levels == global_min(comm, int(levels[free].min(initial=127)))
        kept = np.flatnonzero(chosen)[splines.near(comm, unknowns, chosen, marks)]
        chosen[kept], levels[kept] = False, -1
        lost, count = global_sum(comm, [(kept < numbering.owned).sum(), chosen.sum()])
        if count and remaining - lost > enough:
            return chosen


def _number(
    fine: Numbering, local: sparse.csr_matrix, coarse: Unknowns
) -> tuple[sparse.csr_matrix, Unknowns, Numbering]:
    """Drop the splines that touch nothing, and number the others, the owned ones first."""
    order = np.flatnonzero(local.T @ np.ones(local.shape[0]))
    mine, numbers = splines.number(fine.comm, coarse[order])
    first = np.argsort(~mine, kind="stable")
    order, new = order[first], np.empty(local.shape[1], local.indices.dtype)
    new[order] = np.arange(len(order))
    for part in chunks(local.nnz, 1):
        local.indices[part] = new.take(local.indices[part])
    arrays = (local.data, local.indices, local.indptr)
    local = sparse.csr_matrix(arrays, (local.shape[0], len(order)))
    return local, coarse[order], Numbering(fine.comm, numbers[first], int(mine.sum()))


def _direct(ranks: int, size: int) -> Options:
    """Factorise on as few ranks as the size calls for.

    Rounding can outweigh the shift. A negative pivot is then harmless: it belongs to a sum of
    splines that vanishes on the plate.
    """
    wanted = 1 + size // _COARSE_UNKNOWNS_A_RANK * PETSc.Sys.hasExternalPackage("mumps")
    options = dict(factorisation(wanted, definite=False))
    if options.get("pc_factor_mat_solver_type") == "mumps":
        # On strips, minimum fill orders as well as dissection does, in a tenth of the time.
        options["mat_mumps_icntl_7"] = 2
        # With a distributed right side, each solve sends every rank a map of all the unknowns.
        options["mat_mumps_icntl_20"] = 0
    return on_fewer_ranks(options, ranks, wanted)
