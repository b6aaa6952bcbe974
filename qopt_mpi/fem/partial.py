"""Parts of a matrix, at the cost of the cells that they lie in."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.fem.terms import CellTerm
from qopt_mpi.linalg.csr import from_entries, from_rows
from qopt_mpi.parallel import global_max


def cell_numbers(space: Space) -> IntArray:
    """The global number of each local cell's functions, or -1; shape (n_local, m). Collective."""
    mesh, m = space.mesh, space.components * space.basis.size
    if isinstance(space, MappedSpace):
        return space.numbers.reshape(mesh.n_local, m)
    numbers = np.arange(space.start, space.start + space.size, dtype=PETSc.IntType)
    return mesh.halo.extend(numbers.reshape(-1, m))


def rows_of(form: Form, cells: IntArray) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """Some of these owned cells, the k cells that each couples with, and its rows (n, m, k, m)."""
    m, coupled = form.components * form.basis.size, _coupled(form)[cells]
    for chosen, with_faces in ((cells[~coupled], False), (cells[coupled], True)):
        for part in chunks(len(chosen), m * m):
            own = chosen[part]
            if with_faces:
                yield own, np.column_stack([own, form.mesh.neighbours[own]]), form.block_rows(own)
            else:
                yield own, own[:, None], form.cell_blocks(own)[:, :, None]


def face_matrix(form: Form, space: MappedSpace, shapes: FloatArray) -> PETSc.Mat | None:
    """The matrix of the terms on Σ for functions with these `shapes`, if any. Collective."""
    cells, numbers = np.flatnonzero(_coupled(form)[form.mesh.owned]), cell_numbers(space)
    if not global_max(space.comm, len(cells)):
        return None
    found = [(np.empty(0, numbers.dtype), np.empty(0, numbers.dtype), np.empty(0))]
    for own, others, rows in rows_of(form.without(CellTerm), cells):
        values = (shapes.T @ rows.swapaxes(1, 2) @ shapes).swapaxes(1, 2)
        ends = np.broadcast_arrays(numbers[own][:, :, None, None], numbers[others][:, None])
        kept = (ends[0] >= 0) & (ends[1] >= 0) & (values != 0)
        found.append((ends[0][kept], ends[1][kept], values[kept]))
    first, second, entries = map(np.concatenate, zip(*found, strict=True))
    return from_rows(from_entries(first, second, entries, space), space, space)


def _coupled(form: Form) -> IntArray:
    return np.asarray(np.any([term.active for term in form.of_kind(InteriorPenalty)], (0, 2)))
