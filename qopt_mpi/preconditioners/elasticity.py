"""From Crouzeix-Raviart to continuous P_1, and from there algebraically. All collective."""

from dataclasses import replace
from math import comb

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fast.elasticity_p1 import compile_triangular_part
from qopt_mpi.fast.lagrange import stiffness_matrix
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.crouzeix_raviart import CrouzeixRaviart, EvenDegree
from qopt_mpi.fem.essential import DirichletNodes
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.fem.prolongation import prolongation
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.splitting import GaussSeidelSplitting, StoredTriangularPart
from qopt_mpi.linalg.system import Constraint, Level, Options, System, TwoLevel
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_max, global_min
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.preconditioners.pressure import STIFF, Pressure
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.stresses import Displacement
from qopt_mpi.solvers.presets import algebraic_multigrid, factorisation

_AGGREGATION: Options = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    # Aggregates must not reach across a large jump in the material.
    "pc_gamg_threshold": 0.01,
    # A sweep would divide by zero where an aggregate is too small for all rigid motions.
    "mg_levels_pc_type": "jacobi",
}
_BY_COMPONENT: Options = {
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_agg_num_paths": 2,
}
# Beyond this ratio of the largest μ to the least, the stiffer parts rotate almost freely.
_CONTRAST = 10.0
# Coarse meshes of solids have walls a cell or two thick, which aggregates bend badly.
_FACTORISED = 5000


# With λ above this multiple of μ, factors would lose too many digits.
_STIFFEST_FACTORISED = 100.0


class ElasticPreconditioner(Preconditioner[Elasticity]):
    """Gauss-Seidel around coarse corrections, with a pressure where λ is large."""

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        if degree == 1:
            return Cost(3, 30, 1900) if dim == 2 else Cost(6, 100, 3900)
        size = 2 * comb(degree + 2, 2)
        return Cost(size - 3 * degree, 2 * size**2, 70 * size**2)

    def hierarchy(self, form: Form, scope: PetscScope) -> TwoLevel:
        problem = self.problem
        given = problem.space, problem.nodes, problem.null_space, scope
        if problem.ratio <= STIFF:
            return _levels(form, *given)
        pressure = self._pressure(form)
        return replace(_levels(pressure.soft, *given), constraint=pressure.constraint(scope))

    def system(self, form: Form) -> System:
        def constrained(scope: PetscScope) -> tuple[PETSc.Mat, Constraint]:
            pressure = self._pressure(form, _STIFFEST_FACTORISED)
            matrix = scope.keep(assemble(pressure.soft, self.problem.space))
            return matrix, pressure.constraint(scope)

        system = super().system(form)
        stiff = self.problem.ratio > _STIFFEST_FACTORISED
        return replace(system, constrained=constrained) if stiff else system

    def with_multipliers(self, solution: Field, multipliers: FloatArray) -> Displacement:
        volumetric = self._pressure(self.problem.form).volumetric(solution, multipliers)
        return Displacement(solution.mesh, solution.basis, solution.coefficients, volumetric)

    def _pressure(self, form: Form, kept: float = 0.0) -> Pressure:
        problem = self.problem
        lift = problem.lift if form is problem.form else None
        return Pressure(form, problem.law, problem.space, lift, kept)


def _levels(
    form: Form, space: CrouzeixRaviart, nodes: Nodes, null_space: NullSpace, scope: PetscScope
) -> TwoLevel:
    """The matrix of a form with moderate λ, and its coarse spaces."""
    mesh = form.mesh
    vertices = nodes if nodes.basis.degree == 1 else nodes.vertices()
    fixed = DirichletNodes(mesh, vertices, space.essential).fixed
    # Algebraic multigrid wants all components of a vertex, so those of a roller stay, uncoupled.
    whole = np.broadcast_to(np.einsum("vc->v", ~fixed)[:, None], fixed.shape)
    coarse = MappedSpace(mesh, vertices.basis, vertices.labels, ~whole)
    rollers = global_max(mesh.comm, int((fixed & whole).any()))
    held = fixed[vertices.labels].swapaxes(1, 2) if rollers else None
    levels = []
    if coarse.global_size:
        plain = replace(form.only_on(np.zeros_like(mesh.boundary)), basis=vertices.basis)
        matrix = scope.keep(stiffness_matrix(plain, coarse, held))
        inclusion = prolongation(coarse, space, space.from_vertices, held)
        options = _algebraic(
            matrix, coarse, null_space, _is_like_laplace(form, space.essential), scope
        )
        levels.append(Level(matrix, options, scope.keep(inclusion)))
    if part := compile_triangular_part(form, space):
        return TwoLevel(GaussSeidelSplitting(part, space, scope), levels)
    with PetscScope() as temporary:
        fine = temporary.keep(assemble(form, space))
        if isinstance(space, EvenDegree) and coarse.global_size:
            # Cell functions with slowly varying factors nearly add up to a continuous function.
            # The difference has little energy, and so needs a coarse space of its own.
            table = np.vstack([-space.bubble[:, None] * space.basis.nodes, np.full(3, 1 / 3)])
            differences = scope.keep(prolongation(coarse, space, table))
            matrix = scope.keep((getattr(fine, "ptap", None) or fine.PtAP)(differences))
            levels.append(
                Level(matrix, _algebraic(matrix, coarse, null_space, True, scope), differences)
            )
        stored = StoredTriangularPart(fine, space, scope)
    return TwoLevel(GaussSeidelSplitting(stored, space, scope), levels)


def _is_like_laplace(form: Form, essential: BoolArray) -> bool:
    """Whether no face is free and no region much stiffer, so that nothing can rotate cheaply."""
    mesh, mu = form.mesh, form.law.scale
    free = global_max(mesh.comm, int(not essential[mesh.boundary].any(axis=1).all()))
    least = global_min(mesh.comm, mu.min(initial=np.inf))
    return not free and global_max(mesh.comm, mu.max(initial=0.0)) <= _CONTRAST * least


def _algebraic(
    matrix: PETSc.Mat,
    space: MappedSpace,
    null_space: NullSpace,
    like_laplace: bool,
    scope: PetscScope,
) -> Options:
    """BoomerAMG on each component where that will do; else aggregation with rigid motions."""
    mesh, dim = space.mesh, space.mesh.dim
    matrix.setBlockSize(dim)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    if like_laplace and PETSc.Sys.hasExternalPackage("hypre"):
        return algebraic_multigrid(matrix, _BY_COMPONENT)
    if dim == 3 and space.global_size <= _FACTORISED:
        return factorisation(mesh.comm.size)
    cells, vertices = np.divmod(space.places()[::dim], dim * (dim + 1))
    parts = null_space.parts[cells]
    points = (mesh.corners[cells, vertices] - null_space.centres[parts]) / null_space.radii[
        parts, None
    ]
    affine = null_space.motions.affine
    modes = [scope.keep(matrix.createVecRight()) for _ in affine]
    for number, (mode, motion) in enumerate(zip(modes, affine, strict=True)):
        mode.array[:] = (motion[:, 0] + points @ motion[:, 1:].T).ravel()
        for earlier in modes[:number]:
            mode.axpy(-mode.dot(earlier), earlier)
        mode.normalize()
    matrix.setNearNullSpace(scope.keep(PETSc.NullSpace().create(vectors=modes, comm=matrix.comm)))
    return _AGGREGATION
