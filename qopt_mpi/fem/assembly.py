"""Distributed PETSc matrices from the blocks of cells. All collective."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact
from qopt_mpi.fem.dilatation import Dilatation
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.linalg.csr import from_rows, summed
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.linalg.scope import PetscScope

# Entries of the blocks that are summed at once: fewer, larger sums cost less bookkeeping.
_ENTRIES = 1 << 21


def assemble(form: Form, space: Space) -> PETSc.Mat:
    """The matrix of the form on the space; rows are test functions."""
    if isinstance(space, MappedSpace):
        matrix = _assemble_shared(form, space)
    else:
        matrix = _assemble_broken(form, space)
    for term in form.of_kind(Dilatation):
        if term.jumps:
            matrix = _with_dilatation(matrix, term, space)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, form.is_symmetric)
    return matrix


def uncoupled(matrix: PETSc.Mat, space: MappedSpace, held: BoolArray | None) -> PETSc.Mat:
    """The matrix with only the diagonal left in the held rows and columns."""
    if held is not None:
        diagonal = matrix.getDiagonal()
        rows = np.unique(space.numbers[held & (space.owned_index < space.size)])
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        matrix.setDiagonal(diagonal)
        diagonal.destroy()
    return matrix


def divergence_matrix(
    term: Dilatation, space: Space, cells: IntArray, functions: FloatArray
) -> PETSc.Mat:
    """The integrals of div_h σ against k functions on each of some owned cells, ascending.

    Args:
        functions: In P_{p-1}, as columns; shape (n, size, k).
    """
    mesh, k, parts = space.mesh, functions.shape[2], [sparse.csr_matrix((0, space.global_size))]
    numbers = space.numbers
    for run in chunks(len(cells), k * numbers[:1].size, _ENTRIES // 4):
        chosen, entries = cells[run], []
        for own, others, rows in term.rows(space.basis, chosen):
            places = np.searchsorted(chosen, own)
            values = np.einsum("njk,njci->nkci", functions[run][places], space.pull(others, rows))
            kept = np.nonzero((values != 0) & (numbers[others] >= 0)[:, None])
            n, row, c, i = kept
            entries.append((values[kept], places[n] * k + row, numbers[others[n], c, i]))
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        parts.append(sparse.csr_matrix((values, indices), (len(chosen) * k, space.global_size)))
    return from_rows(sparse.vstack(parts, format="csr"), Layout(mesh.comm, len(cells) * k), space)


def _with_dilatation(matrix: PETSc.Mat, term: Dilatation, space: Space) -> PETSc.Mat:
    """The term reaches the neighbours of neighbours. This destroys the given matrix."""
    cells = np.flatnonzero(term.lame.by_cell[space.mesh.owned])
    functions, sizes = term.modes(space.basis, cells)
    with PetscScope() as scope:
        half = scope.keep(divergence_matrix(term, space, cells, functions))
        other = scope.keep(half.copy())
        scale = scope.keep(half.createVecLeft())
        scale.array[:] = sizes.ravel()
        other.diagonalScale(scale)
        total = scope.keep(matrix).convert("aij", PETSc.Mat())
        if half.getSize()[0]:
            total.axpy(1, scope.keep(half.transposeMatMult(other)))
    return total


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

    targets: list[IntArray] = [np.empty(0, np.int64)]
    sums = [sparse.csr_matrix((0, count + 1))]
    for cells, neighbours, blocks in _patches(form, space):
        columns = index[neighbours].reshape(len(cells), 1, -1)
        columns = np.broadcast_to(columns, blocks.shape).ravel()
        starts = np.arange(0, blocks.size + 1, blocks.shape[2], dtype=columns.dtype)
        rows = sparse.csr_matrix((blocks.ravel(), columns, starts), (len(starts) - 1, count + 1))
        if len(cells) == mesh.n_owned:
            targets, sums = [index[cells].ravel()], [rows]
            break
        places, distinct = compact(index[cells].ravel())
        targets.append(np.empty(distinct, np.int64))
        targets[-1][places] = index[cells].ravel()
        sums.append(_sum_rows(rows, places, distinct))
    stacked = sparse.vstack(sums, format="csr") if len(sums) > 1 else sums[0]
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
    for with_faces, width in ((False, m), (True, (mesh.dim + 2) * m)):
        chosen = np.flatnonzero(coupled == with_faces)
        for part in chunks(len(chosen), m * width, _ENTRIES):
            cells = chosen[part]
            others = mesh.neighbours[cells] if with_faces else np.empty((len(cells), 0), np.int64)
            patches = np.column_stack([cells, others])
            blocks = np.empty((len(cells), m, patches.shape[1], m))
            for run in chunks(len(cells), m * m):
                blocks[run] = patch_rows(form, space, patches[run])
            yield cells, patches, blocks.reshape(-1, m, width)


def patch_rows(form: Form, space: MappedSpace, patches: IntArray) -> FloatArray:
    """The rows (n, m, k, m) of n cells, listed alone or with their neighbours. Rank-local."""
    cells = patches[:, 0]
    rows = form.block_rows(cells) if patches.shape[1] > 1 else form.cell_blocks(cells)[:, :, None]
    if space.shapes is None and space.is_uniform:
        return rows
    found = [space.pull_blocks(cells, others, rows[:, :, k]) for k, others in enumerate(patches.T)]
    return np.stack(found, axis=2)
