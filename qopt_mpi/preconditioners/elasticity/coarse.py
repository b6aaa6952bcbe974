"""Continuous P_1 as a coarse space, and algebraic multigrid from there. All collective."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fast.lagrange import stiffness_matrix
from qopt_mpi.fast.node_blocks import node_matrix
from qopt_mpi.fast.select import split
from qopt_mpi.fem.assembly import uncoupled
from qopt_mpi.fem.essential import DirichletNodes
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.prolongation import prolongation
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.linalg.csr import from_rows, padded_rows
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Level, Options
from qopt_mpi.parallel import global_max, global_min
from qopt_mpi.preconditioners.elasticity.slender import Slenderness
from qopt_mpi.problems.elasticity import Elasticity, rigid_motions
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


class CoarseSpace:
    """Algebraic multigrid wants all components of a vertex, so those of a roller stay, uncoupled.

    Attributes:
        held: Those components, shaped as the space's numbers, if there are any.
    """

    def __init__(self, problem: Elasticity, scope: PetscScope, slenderness: Slenderness) -> None:
        self.problem, self.scope, mesh, nodes = problem, scope, problem.mesh, problem.nodes
        self.slenderness = slenderness
        vertices = nodes if nodes.basis.degree == 1 else nodes.vertices()
        held = DirichletNodes(mesh, vertices, problem.essential, problem.restraints.normals)
        fixed = held.fixed
        whole = np.broadcast_to(np.einsum("vc->v", ~fixed)[:, None], fixed.shape)
        self.space = MappedSpace(mesh, vertices.basis, vertices.labels, ~whole, frames=held.frames)
        rollers = global_max(mesh.comm, int((fixed & whole).any()))
        self.held = (
            mesh.halo.update(fixed[vertices.labels].swapaxes(1, 2).copy()) if rollers else None
        )

    def level(self, form: Form, fine: MappedSpace, table: FloatArray) -> Level:
        """The level below a space, whose unknowns this table gives for linear functions."""
        space, held, form = self.space, self.held, form.frozen()
        plain = replace(form.only_on(np.zeros_like(form.mesh.boundary)), basis=space.basis)
        if space.is_uniform and split(plain, Hooke):
            matrix = self.scope.keep(stiffness_matrix(plain, space, held))
        else:
            matrix = self.scope.keep(uncoupled(node_matrix(plain, space), space, held))
        options = self.algebraic(matrix, self._is_like_laplace())
        return Level(matrix, options, self.scope.keep(inclusion(space, fine, table, held)))

    def algebraic(self, matrix: PETSc.Mat, like_laplace: bool) -> Options:
        """BoomerAMG on each component where that will do; else aggregation with rigid motions."""
        space, null_space, scope = self.space, self.problem.null_space, self.scope
        mesh, dim = space.mesh, space.mesh.dim
        matrix.setBlockSize(dim)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if (
            like_laplace
            and self.slenderness.stretched is None
            and PETSc.Sys.hasExternalPackage("hypre")
        ):
            return algebraic_multigrid(matrix, _BY_COMPONENT)
        if self.slenderness.affords(space.global_size, 1.5 if dim == 3 else 2):
            return factorisation(mesh.comm.size)
        cells, vertices = np.divmod(space.places()[::dim], dim * (dim + 1))
        parts, rows = null_space.parts[cells], np.arange(len(cells))
        points = (mesh.corners[cells, vertices] - null_space.centres[parts]) / null_space.radii[
            parts, None
        ]
        modes: list[PETSc.Vec] = []
        for motion in rigid_motions(dim).affine:
            values = motion[:, 0] + points @ motion[:, 1:].T
            if not space.is_uniform:
                values = space.turn(cells, values[..., None].repeat(dim + 1, 2))[rows, :, vertices]
            mode = scope.keep(matrix.createVecRight())
            mode.array[:] = values.ravel()
            for earlier in modes:
                mode.axpy(-mode.dot(earlier), earlier)
            mode.normalize()
            modes.append(mode)
        matrix.setNearNullSpace(
            scope.keep(PETSc.NullSpace().create(vectors=modes, comm=matrix.comm))
        )
        return _AGGREGATION

    def _is_like_laplace(self) -> bool:
        """Whether no face is free and no region much stiffer, so that nothing rotates cheaply."""
        problem, mesh, mu = self.problem, self.problem.mesh, self.problem.scale
        free = global_max(mesh.comm, int(not problem.essential[mesh.boundary].any(axis=1).all()))
        least = global_min(mesh.comm, mu.min(initial=np.inf))
        return not free and global_max(mesh.comm, mu.max(initial=0.0)) <= _CONTRAST * least


def inclusion(
    coarse: MappedSpace, fine: Space, table: FloatArray | None = None, held: BoolArray | None = None
) -> PETSc.Mat:
    """`prolongation`, also with frames, and with a table for each local cell."""
    if coarse.is_uniform and (not isinstance(fine, MappedSpace) or fine.is_uniform):
        return prolongation(coarse, fine, table, held)
    table = coarse.basis.values(fine.basis.nodes) if table is None else table
    c, (m, width) = fine.components, table.shape[-2:]
    places = fine.places() if isinstance(fine, MappedSpace) else np.arange(fine.size)
    cells, components, functions = np.unravel_index(places, (max(fine.mesh.n_owned, 1), c, m))
    directions = (
        fine.directions(cells, functions, components)
        if isinstance(fine, MappedSpace)
        else np.eye(c)[components]
    )
    rows = table[cells, functions] if table.ndim == 3 else table[functions]
    values = coarse.turn(cells, directions[..., None] * rows[:, None]).reshape(-1, c * width)
    numbers = coarse.numbers if held is None else np.where(held, -1, coarse.numbers)
    values[np.abs(values) < 1e-13] = 0
    columns = numbers[cells].reshape(values.shape)
    return from_rows(padded_rows(columns, values, coarse.global_size), fine, coarse)
