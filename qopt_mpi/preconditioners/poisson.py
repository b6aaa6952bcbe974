"""From broken P_p to continuous P_p, by halving the degree to P_1, then algebraically."""

from dataclasses import replace
from math import comb

import numpy as np
from petsc4py import PETSc

from qopt_mpi.fast.lagrange import stiffness_matrix
from qopt_mpi.fast.poisson_dg import BlockChebyshev, Operator
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.prolongation import prolongation
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.preconditioners.base import Cost, Preconditioner
from qopt_mpi.problems.poisson import Poisson
from qopt_mpi.solvers.options import levels_need_entries
from qopt_mpi.solvers.presets import algebraic_multigrid, chebyshev

# Good conductors that touch in a point or an edge are all but independent, which no continuous
# function can show. So the coarse spaces stay broken where the conductivity jumps this much.
_CONTRAST = 20.0
# The relaxation damps the spectrum above this share of its top.
_FRACTION = 0.15


class PoissonPreconditioner(Preconditioner[Poisson]):
    """A V-cycle."""

    @staticmethod
    def cost(dim: int, degree: int) -> Cost:
        size = comb(degree + dim, dim)
        return Cost(size, (dim + 2) * size**2, 600 + size * (250 + 12 * size))

    def hierarchy(self, form: Form, scope: PetscScope) -> Hierarchy:
        return _hierarchy(self.problem, form, scope)


def _hierarchy(problem: Poisson, form: Form, scope: PetscScope) -> Hierarchy:
    mesh, space, nodes, conductivity = form.mesh, problem.space, problem.nodes, problem.scale
    broken = np.zeros(mesh.opposite.shape, bool)
    if isinstance(space, MappedSpace):
        levels = [_continuous_level(form.only_on(broken), space, scope)]
        operator, degree = levels[0].matrix, nodes.basis.degree // 2
    else:
        finest, operator = _broken_level(form, space, problem.safe_penalty is None, scope)
        levels, degree = [finest], nodes.basis.degree
        ratio = conductivity[:, None] / mesh.across(conductivity)
        broken = np.maximum(ratio, 1 / ratio) > _CONTRAST
    coarse_form = (form if form.is_symmetric else form.norm()).only_on(broken)
    while degree:
        if degree == 1 < nodes.basis.degree and (len(levels) > 1 or not broken.any()):
            nodes = nodes.vertices()
        elif degree < nodes.basis.degree or broken.any():
            nodes = shared_nodes(mesh, degree, ~broken)
        coarse = MappedSpace.continuous(mesh, nodes, problem.essential)
        if not coarse.global_size:
            break
        levels[-1] = replace(levels[-1], prolongation=scope.keep(prolongation(coarse, space)))
        levels.append(_continuous_level(coarse_form, coarse, scope))
        space, degree = coarse, degree // 2
    return Hierarchy(operator, levels)


def _continuous_level(form: Form, space: MappedSpace, scope: PetscScope) -> Level:
    matrix = scope.keep(stiffness_matrix(replace(form, basis=space.basis), space))
    if space.basis.degree == 1:
        return Level(matrix, algebraic_multigrid(matrix))
    return Level(matrix, {**chebyshev(2), "pc_type": "jacobi"})


def _broken_level(
    form: Form, space: Space, stable: bool, scope: PetscScope
) -> tuple[Level, PETSc.Mat]:
    """The finest level, and the operator. NIP is preconditioned by its symmetric part, the norm."""
    # A sum of semidefinite terms of two cells each is at most twice its block diagonal. Any
    # definite matrix is at most that times the number of colours that the cells need.
    bound = (
        2.0
        if stable or form.jumps.average is None or not form.is_symmetric
        else form.mesh.dim + 2.0
    )
    free = None if levels_need_entries() else Operator.compile(form, space)
    if free is None:
        operator = scope.keep(assemble(form, space))
        matrix = operator if form.is_symmetric else scope.keep(assemble(form.norm(), space))
        return Level(matrix, {**chebyshev(2, bound, _FRACTION), "pc_type": "pbjacobi"}), operator
    symmetric = free if form.is_symmetric else free.norm()
    relaxation = BlockChebyshev(symmetric, _FRACTION * bound, bound)
    return Level(scope.keep(symmetric.shell()), {}, relaxation=relaxation), scope.keep(free.shell())
