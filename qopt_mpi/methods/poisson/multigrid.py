"""From broken P_p to continuous P_p, by halving the degree to P_1, then algebraically."""

from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.mesh.nodes import Nodes, shared_nodes
from qopt_mpi.methods.assembly import assemble, prolongation
from qopt_mpi.methods.form import Form
from qopt_mpi.methods.space import SharedSpace, Space
from qopt_mpi.methods.system import Hierarchy, Level, Scope, algebraic_multigrid, chebyshev

# Good conductors that touch in a point or an edge are all but independent, which no continuous
# function can show. So the coarse spaces stay broken where the conductivity jumps this much.
_CONTRAST = 20.0


def poisson_hierarchy(
    form: Form,
    space: Space,
    nodes: Nodes,
    conductivity: FloatArray,
    essential: BoolArray,
    stable: bool,
    scope: Scope,
) -> Hierarchy:
    """The levels of a V-cycle. `stable` says that the penalty is proven large enough. Collective."""
    mesh = form.mesh
    operator = scope.keep(assemble(form, space))
    if not form.is_symmetric:
        # The norm is the symmetric part of NIP, and definite for every penalty.
        form, matrix = form.norm(), scope.keep(assemble(form.norm(), space))
    else:
        matrix = operator
    # A sum of semidefinite terms of two cells each is at most twice its block diagonal. Any
    # definite matrix is at most that times the number of colours that the cells need.
    bound = 2.0 if stable or form.average is None else mesh.dim + 2.0
    options = {**chebyshev(2, bound, 0.15), "pc_type": "pbjacobi"}

    ratio = conductivity[:, None] / mesh.across(conductivity)
    broken = np.maximum(ratio, 1 / ratio) > _CONTRAST
    coarse_form = form.only_on(broken)
    if broken.any():
        nodes = shared_nodes(mesh, nodes.basis.degree, ~broken)
    levels = []
    while (coarse := SharedSpace.continuous(mesh, nodes, essential)).global_size:
        levels.append(Level(matrix, options, scope.keep(prolongation(coarse, space))))
        space, matrix = (
            coarse,
            scope.keep(assemble(replace(coarse_form, basis=nodes.basis), coarse)),
        )
        half = nodes.basis.degree // 2
        if not half:
            options = {"ksp_type": "preonly", **algebraic_multigrid()}
            break
        options = {**chebyshev(2), "pc_type": "jacobi"}
        nodes = nodes.vertices() if half == 1 else shared_nodes(mesh, half, ~broken)
    return Hierarchy(operator, [*levels, Level(matrix, options)])
