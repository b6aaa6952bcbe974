"""The matrix of any form for vectors, summed by a kernel in blocks of nodes. All collective.

All cells at an owned node are local, so no entry is sent.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import chunks, zeros
from qopt_mpi.fast.select import Split
from qopt_mpi.fast.sweeps import LINK, CompiledSweeps, block_type, sweeps_kernel
from qopt_mpi.fem.assembly import assemble, patch_rows
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.fem.terms import CellTerm
from qopt_mpi.jit.compiler import Compiled
from qopt_mpi.linalg.csr import Blocks
from qopt_mpi.parallel import global_max, together


def node_sweeps(form: Form, space: MappedSpace) -> CompiledSweeps | None:
    """The triangular part, if the kernel suits the form and is there."""
    if (found := _NodeBlocks.compile(form, space, upper=True)) is None:
        return None
    c, size, blocks, numbers = space.components, found.size, found.blocks, found.numbers
    slots = slice(None) if size * c == space.size else np.flatnonzero(numbers[:size] >= 0)
    part = CompiledSweeps(found.library, c, size, slots)
    far = np.empty(np.count_nonzero(found.columns >= size), blocks.dtype)
    far_rows, given = np.empty(len(far), np.int32), (size, found.starts, found.columns, blocks)
    kept = found.library.split(*given, part.rows, part.padded_diagonal, far, far_rows)
    rows, columns = np.broadcast_arrays(
        numbers[far_rows][..., None], numbers[far["column"]][:, None]
    )
    used = (rows >= 0) & (columns >= 0)
    entries = far["value"][used], (rows[used], found.remote[columns[used] - space.size])
    remote = sparse.csr_matrix(entries, (space.size, space.global_size))
    part.finish(blocks, np.empty(0, LINK), np.array([kept, 0], np.int64), remote)
    return part


def node_matrix(form: Form, space: MappedSpace) -> PETSc.Mat:
    """The matrix, compiled where that is possible."""
    found, c = _NodeBlocks.compile(form, space, upper=False), space.components
    if found is None or global_max(space.comm, len(found.columns)) * c * c >= 2**31:
        return assemble(form, space)
    far = np.count_nonzero(found.columns >= found.size)
    rows = Blocks(space, space, (len(found.columns) - far) * c * c, far * c * c)
    given = found.size, found.starts, found.columns, found.blocks, found.numbers, space.size
    found.library.expand(*given, found.remote, *rows.arrays)
    matrix = rows.matrix()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


class _NodeBlocks:
    """The rows of the `size` owned nodes, from `starts` in `columns` and `blocks`.

    Attributes:
        numbers: Each node's components as `space.local_index` counts them, or -1.
        remote: The global numbers of the other ranks' among those.
    """

    @classmethod
    def compile(cls, form: Form, space: MappedSpace, upper: bool) -> "_NodeBlocks | None":
        coupled = bool(global_max(space.comm, int(form.jumps.active.any())))
        is_local = all(isinstance(term, CellTerm) or term is form.jumps for term in form.terms)
        # Most blocks between the cells of a higher degree would be zero.
        if not is_local or not form.is_symmetric or (coupled and space.basis.degree > 1):
            return None
        library = sweeps_kernel(space, Path(__file__).with_suffix(".c"))
        return None if library is None else cls(library, form, space, upper, coupled)

    def __init__(
        self, library: Compiled, form: Form, space: MappedSpace, upper: bool, coupled: bool
    ) -> None:
        mesh, self.library, nodes = space.mesh, library, self._number(space)
        m, size, count = nodes.shape[1], self.size, len(self.numbers)
        cells = np.flatnonzero(np.einsum("nm->n", (nodes >= 0) & (nodes < size)))
        patches = np.column_stack([cells, mesh.neighbours[cells]]) if coupled else cells[:, None]
        nodes = nodes[patches].reshape(len(cells), patches.shape[1] * m)
        shape = m, nodes.shape[1]
        self.starts, columns = np.empty(size + 1, np.int64), np.empty(nodes.size * m, np.int32)
        work = zeros(size + 2, np.int64), np.empty(len(cells) * m, np.int32), zeros(count, np.int32)
        library.pattern(len(cells), *shape, nodes, size, upper, *work, self.starts, columns)
        columns.resize(self.starts[-1], refcheck=False)
        self.columns, self.blocks = columns, np.empty(len(columns), block_type(space.components))
        self.blocks.view(np.uint8)[:] = 0

        # Terms on a few cells are known only to those cells' owners.
        few = [term for term in form.of_kind(CellTerm) if term.cells is not None]
        broken = Space(mesh, space.basis, space.components)
        index, extra = Split(form, form.law, form.jumps, few).local_blocks(broken)
        form = replace(form, terms=tuple(t for t in form.terms if all(t is not f for f in few)))
        with together(mesh.comm):
            for part in chunks(len(cells), (space.components * m) ** 2, 1 << 17):
                rows = np.ascontiguousarray(patch_rows(form, space, patches[part]))
                if index is not None and extra is not None:
                    chosen = np.flatnonzero(index[cells[part]] >= 0)
                    own = cells[part][chosen]
                    rows[chosen, :, 0] += space.pull_blocks(own, own, extra[index[own]])
                given = nodes[part], size, upper, rows, self.starts, columns, work[2]
                library.add(len(rows), *shape, *given, self.blocks)

    def _number(self, space: MappedSpace) -> np.ndarray:
        """The node of each cell's shape functions, in the order of their unknowns."""
        index, remote = space.local_index()
        self.remote, count = remote.astype(np.int64), space.size + len(remote)
        first = index[:, 0].copy()
        for component in range(1, space.components):
            np.minimum(first, index[:, component], out=first)
        places = np.full(count + 1, -1)
        places[first.ravel()] = np.arange(first.size)
        leading = places[:-1] >= 0
        cells, functions = np.divmod(places[:-1][leading], first.shape[1])
        numbers = index[cells, :, functions]
        self.numbers = np.where(numbers < count, numbers, -1).astype(np.int32, "C")
        self.size = int(np.count_nonzero(leading[: space.size]))
        return np.append(np.cumsum(leading) - 1, -1).astype(np.int32).take(first)
