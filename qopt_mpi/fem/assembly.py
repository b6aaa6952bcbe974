"""Distributed PETSc matrices from the blocks of cells. All collective."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray, apply_to_rows, chunks, compact
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.linalg.csr import summed

# Entries of the blocks that are summed at once: fewer, larger sums cost less bookkeeping.
_ENTRIES = 1 << 21


def assemble(form: Form, space: Space) -> PETSc.Mat:
    """The matrix of the form on the space; rows are test functions."""
    if isinstance(space, MappedSpace):
        matrix = _assemble_shared(form, space)
    else:
        matrix = _assemble_broken(form, space)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, form.is_symmetric)
    return matrix


def _assemble_broken(form: Form, space: Space) -> PETSc.Mat:
    mesh, m = form.mesh, form.components * form.basis.size
    first = space.start // m
    numbers = mesh.halo.extend(np.arange(first, first + mesh.n_owned, dtype=PETSc.IntType))
    inner, others = mesh.opposite[mesh.owned] >= 0, mesh.neighbours[mesh.owned]
    columns = np.column_stack([numbers[mesh.owned], np.where(inner, numbers[others], -1)])
    remote = np.einsum("nf->n", others >= mesh.n_owned, dtype=PETSc.IntType)
    nearby = 1 + np.einsum("nf->n", inner, dtype=PETSc.IntType) - remote
    sizes = (space.size, space.global_size)
    matrix = PETSc.Mat().createBAIJ(
        (sizes, sizes), m, nnz=(nearby, remote) if mesh.n_owned else 0, comm=mesh.comm
    )
    # PETSc sets this only on ranks that have rows, and its assembly hangs if the ranks differ.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    for part in chunks(mesh.n_owned, 2 * m * m):
        rows = form.block_rows(part)
        matrix.setValuesBlockedRCV(columns[part, :1], columns[part], rows.reshape(len(rows), -1))
    matrix.assemble()
    return matrix


def _assemble_shared(form: Form, space: MappedSpace) -> PETSc.Mat:
    numbers = np.concatenate(
        [np.arange(space.start, space.start + space.size), space.local_index()[1]]
    )
    return summed(local_matrix(form, space), numbers, space)


def local_matrix(form: Form, space: MappedSpace, symmetric: bool = False) -> sparse.csr_matrix:
    """This rank's part of Rᵀ B R, with B the matrix on broken polynomials and R the inclusion.

    It has the numbers of `space.local_index`. Rank-local.

    Args:
        symmetric: Whether each rank's part of a symmetric form must be symmetric too.
    """
    mesh = form.mesh
    # Local numbers keep SciPy's work arrays small. The fixed functions get the last one.
    index, remote = space.local_index()
    index, count = index.reshape(mesh.n_local, np.prod(index.shape[1:])), space.size + len(remote)

    targets, sums = [np.empty(0, np.int64)], [sparse.csr_matrix((0, count + 1))]
    for cells, neighbours, blocks in _patches(form, space):
        columns = index[neighbours].reshape(len(cells), 1, -1)
        columns = np.broadcast_to(columns, blocks.shape).ravel()
        starts = np.arange(0, blocks.size + 1, blocks.shape[2], dtype=columns.dtype)
        rows = sparse.csr_matrix((blocks.ravel(), columns, starts), (len(starts) - 1, count + 1))
        places, distinct = compact(index[cells].ravel())
        targets.append(np.empty(distinct, np.int64))
        targets[-1][places] = index[cells].ravel()
        sums.append(_sum_rows(rows, places, distinct))
    stacked = sparse.vstack(sums, format="csr")
    del sums
    local = _sum_rows(stacked, np.concatenate(targets), count + 1)[:count, :count]
    return ((local + local.T) / 2).tocsr() if symmetric and mesh.comm.size > 1 else local


def _sum_rows(rows: sparse.csr_matrix, targets: IntArray, count: int) -> sparse.csr_matrix:
    """Add row i to row targets[i]. A sparse product does this faster than sorting triplets."""
    picks = (np.ones(len(targets)), targets, np.arange(len(targets) + 1))
    return sparse.csc_matrix(picks, shape=(count, len(targets))).tocsr() @ rows


def _patches(form: Form, space: MappedSpace) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """Owned cells, the cells that each couples with, and its rows (n, m, n_coupled * m)."""
    mesh, m = form.mesh, form.components * space.numbers.shape[2]
    coupled = np.any([term.active[mesh.owned] for term in form.of_kind(InteriorPenalty)], (0, 2))
    shapes = None if space.shapes is None else np.kron(np.eye(form.components), space.shapes)
    for with_faces, width in ((False, m), (True, (mesh.dim + 2) * m)):
        chosen = np.flatnonzero(coupled == with_faces)
        for part in chunks(len(chosen), m * width, _ENTRIES):
            cells = chosen[part]
            blocks = np.empty((len(cells), m, width))
            for run in chunks(len(cells), m * m):
                rows = (form.block_rows if with_faces else form.cell_blocks)(cells[run])
                if shapes is not None:
                    rows = apply_to_rows(shapes.T, rows)
                    rows = shapes.T @ rows.reshape(len(rows), len(shapes), width)
                blocks[run] = rows.reshape(-1, m, width)
            others = mesh.neighbours[cells] if with_faces else np.empty((len(cells), 0), np.int64)
            yield cells, np.column_stack([cells, others]), blocks
