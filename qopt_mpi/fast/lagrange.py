"""The compiled assembly of Poisson's terms on Lagrange elements, and of linear elasticity on P_1.

All cells at an owned node are local, so no entry is sent.
"""

from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.fast.poisson_numbers import CellNumbers, reference_matrices
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fem.assembly import assemble, uncoupled
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Fourier, Hooke
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.jit.compiler import compiled
from qopt_mpi.linalg.csr import Blocks
from qopt_mpi.parallel import global_max


def stiffness_matrix(form: Form, space: MappedSpace, held: BoolArray | None = None) -> PETSc.Mat:
    """The matrix of any form, compiled where that is possible. Collective.

    Args:
        space: Continuous but for the faces of Σ. Each node has all its components or none.
        held: Unknowns to uncouple from all others, shaped as `space.numbers`.
    """
    mesh, c, m = form.mesh, space.components, space.basis.size
    general = mesh.n_local * (c * m) ** 2 >= 2**31 or space.global_size >= 2**31
    general = global_max(mesh.comm, int(general or form.jumps.penalty.any()))
    constants: dict[str, Any] = {"DIM": mesh.dim, "C": c, "N": m}
    parts: Split[Any] | None = split(form, Hooke) if m == mesh.dim + 1 else None
    if c == 1:
        # With linear functions only the mean of a conductivity counts.
        parts = split(form, Fourier, matrices=True, varying=space.basis.degree == 1)
        tensor = reference_matrices(space.basis).swapaxes(0, 1)
        constants |= {"TENSOR": tensor, "TERMS": tensor.shape[1]}
    source, size = Path(__file__).with_suffix(".c"), mesh.n_global * c * m
    library = None if general or parts is None else compiled(mesh.comm, size, source, **constants)
    if library is None or parts is None:
        return uncoupled(assemble(form, space), space, held)

    index, remote = space.local_index()
    nodes = np.ascontiguousarray(index[:, 0] // c, np.int32)
    owned, count = space.size // c, (space.size + len(remote)) // c
    firsts, places = np.zeros(owned + 2, np.int32), np.empty(nodes.size, np.int32)
    library.incidence(nodes.size, nodes, owned, firsts, places)
    longest = m * int(np.diff(firsts[:-1]).max(initial=0))
    flags = None
    if held is not None:
        flags = np.zeros((count + 1) * c, bool)
        flags[index[held]] = True
    far = np.count_nonzero((nodes >= owned) & (nodes < count))
    blocks = Blocks(space, space, int(firsts[-1]) * m * c * c, far * m * c * c)
    pattern = (mesh.n_local, nodes, owned, count, firsts, places, longest)
    geometry: list[FloatArray | None]
    if c == 1:
        numbers = CellNumbers(parts, varying_reaction=False)
        parts, geometry = numbers.parts, [numbers.averaged(), None, None, None]
    else:
        arrays = mesh.gradients.transpose(1, 2, 0), mesh.volumes, parts.law.scale
        geometry = [*map(np.ascontiguousarray, (*arrays, parts.law.lame.by_cell))]
    given = (remote[::c].astype(np.int64), flags, *geometry, *parts.local_blocks(space))
    if not library.stiffness(*pattern, *given, *blocks.arrays):
        raise MemoryError
    matrix = blocks.matrix()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix
