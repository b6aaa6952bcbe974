"""Stiff regions that only far softer material holds.

Rounding in the matrix acts on such a region like a spring. A weak one shows in the residual, and
can be corrected. A strong one pins the region, and the solution then looks sound.
"""

import numpy as np

from qopt_mpi.fem.fields import Field
from qopt_mpi.parallel import global_max, global_min, global_sum
from qopt_mpi.problems.base import Problem

# Smaller jumps of the coefficient pin nothing on a mesh that double precision can solve.
_JUMP = 1e5


def pinning(method: Problem) -> float:
    """About how much stiffer that spring is than the material around the region. Collective."""
    mesh, form, stiffness = method.mesh, method.form, method.coefficient
    least = global_min(mesh.comm, stiffness.min(initial=np.inf))
    if global_max(mesh.comm, stiffness.max(initial=0.0)) < _JUMP * least:
        return 0.0
    beyond = mesh.across(stiffness)
    ratio = stiffness[:, None] / beyond
    joined = mesh.boundary | (np.maximum(ratio, 1 / ratio) < _JUMP)
    regions = method.null_space.split(joined)
    parts, count = regions.parts, len(regions.counts)
    cells, faces = np.nonzero(~joined[mesh.owned])
    holding = np.zeros(count)
    np.maximum.at(holding, parts[cells], beyond[cells, faces])
    volumes = np.bincount(parts[mesh.owned], mesh.volumes[mesh.owned], count).astype(float)
    lengths = global_sum(mesh.comm, volumes) ** (1 / mesh.dim)
    holding = global_max(mesh.comm, holding) * lengths ** (mesh.dim - 2 * form.order)
    # The movement of each loose region that puts a unit of energy into the material around it.
    movement = np.zeros(count)
    loose = (regions.counts > 0) & (holding > 0)
    movement[loose] = holding[loose] ** -0.5
    shape = (mesh.n_local, form.components, form.basis.size)
    moved = np.broadcast_to(movement[parts, None, None], shape)
    return method.rounding(Field(mesh, form.basis, moved))
