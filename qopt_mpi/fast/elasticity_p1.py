"""The triangular part of degree 1, compiled: half the entries, in blocks, from closed formulas.

Every cell and face that couples to an owned unknown is local. With φ_i = 1 - dim λ_i and
g_i = ∇φ_i, a cell gives φ_i e_a and φ_j e_b the entry

    |K| (μ g_i·g_j δ_ab + μ g_ib g_ja + λ g_ia g_jb).

On a face F only the functions of the other faces jump. Those opposite F's vertices k and l have a
product of mean (dim δ_kl - 1) / (dim + 1).
"""

from pathlib import Path

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import IntArray
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fast.sweeps import LINK, CompiledSweeps, block_type, sweeps_kernel
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.jit.compiler import Compiled

_FIXED, _REMOTE = -1, -2


def compile_triangular_part(form: Form, space: MappedSpace) -> CompiledSweeps | None:
    """That of a Crouzeix-Raviart space, if the kernel suits the form and is there. Collective."""
    parts = split(form, Hooke)
    if parts is None or space.basis.degree > 1 or parts.jumps.average is not None:
        return None
    library = space.is_uniform and sweeps_kernel(space, Path(__file__).with_suffix(".c"))
    return _assemble(library, parts, space) if library else None


def _assemble(library: Compiled, parts: Split[Hooke], space: MappedSpace) -> CompiledSweeps:
    mesh, dim = space.mesh, space.mesh.dim
    faces, sides, slots = _number_faces(space)
    part, pairs = (
        CompiledSweeps(library, dim, len(sides), slots),
        mesh.n_local * dim * (dim + 1) // 2,
    )
    blocks, links = np.empty(pairs, block_type(dim)), np.empty(pairs * dim, LINK)
    far = np.empty(np.count_nonzero(faces == _REMOTE) * dim * (dim + 1), blocks.dtype)
    far_rows, counts = np.empty(len(far), np.int32), np.empty(3, np.int64)

    weights = parts.jumps.penalty * (mesh.areas / (dim + 1))[..., None]
    geometry = (mesh.opposite, mesh.gradients.transpose(1, 2, 0), mesh.volumes)
    given = (faces, sides, *geometry, parts.law.mu.by_cell, parts.law.lame.by_cell, weights)
    found = (part.rows, blocks, links, part.padded_diagonal, far, far_rows, counts)
    rest = parts.local_blocks(space)
    library.assemble(len(sides), mesh.n_local, *map(np.ascontiguousarray, given), *rest, *found)
    part.finish(
        blocks, links, counts, _remote(space, sides[far_rows[: counts[2]]], far[: counts[2]])
    )
    return part


def _number_faces(space: MappedSpace) -> tuple[IntArray, IntArray, IntArray | slice]:
    """The row of each side; a side of each row; and the unknowns' places among all components."""
    index, dim = space.owned_index, space.components
    first, highest = index[:, 0], space.numbers[:, 0]
    for component in range(1, dim):
        first = np.minimum(first, index[:, component])
        highest = np.maximum(highest, space.numbers[:, component])
    sides = np.full(space.size + 1, -1, np.int32)
    sides[first.ravel()] = np.arange(first.size, dtype=np.int32)
    leading = sides[:-1] >= 0
    rows = np.append(np.cumsum(leading, dtype=np.int32) - 1, np.int32(_REMOTE))
    faces, sides = np.where(highest < 0, np.int32(_FIXED), rows.take(first)), sides[:-1][leading]
    if len(sides) * dim == space.size:
        return faces, sides, slice(None)
    return faces, sides, rows[:-1] * np.intp(dim) + space.places() // (dim + 1) % dim


def _remote(space: MappedSpace, sides: IntArray, far: np.ndarray) -> sparse.csr_matrix:
    """The blocks between these sides and other ranks' faces, as rows with global columns."""
    (cells, faces), (others, opposite) = (
        np.divmod(each, space.components + 1) for each in (sides, far["column"])
    )
    rows, columns, values = np.broadcast_arrays(
        space.owned_index[cells, :, faces][..., None],
        space.numbers[others, :, opposite][:, None],
        far["value"],
    )
    kept = (rows < space.size) & (columns >= 0) & (values != 0)
    entries = values[kept], (rows[kept], columns[kept])
    return sparse.csr_matrix(entries, (space.size, space.global_size))
