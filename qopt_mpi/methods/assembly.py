"""Distributed PETSc matrices from the blocks of cells. All collective."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact
from qopt_mpi.methods.blocks import block_rows, cell_blocks
from qopt_mpi.methods.form import Form
from qopt_mpi.methods.space import SharedSpace, Space, apply_to_rows
from qopt_mpi.parallel import exchange

# Entries of the blocks that are summed at once: fewer, larger sums cost less bookkeeping.
_ENTRIES = 1 << 21


def assemble(form: Form, space: Space) -> PETSc.Mat:
    """The matrix of the form on the space; rows are test functions."""
    if isinstance(space, SharedSpace):
        matrix = _assemble_shared(form, space)
    else:
        matrix = _assemble_broken(form, space)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, form.is_symmetric)
    return matrix


def from_rows(rows: sparse.csr_matrix, row_space: Space, column_space: Space) -> PETSc.Mat:
    """The PETSc matrix with these owned rows, whose column numbers are global."""
    rows.sort_indices()
    if row_space.mesh.comm.size == 1:
        return from_blocks(rows, rows, row_space, column_space)
    first, last = column_space.start, column_space.start + column_space.size
    far = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
    starts = np.searchsorted(far, rows.indptr)
    remote = sparse.csr_matrix((rows.data[far], rows.indices[far], starts), rows.shape)
    return from_blocks(rows[:, first:last], remote, row_space, column_space)


def from_blocks(
    own: sparse.csr_matrix, remote: sparse.csr_matrix, row_space: Space, column_space: Space
) -> PETSc.Mat:
    """The PETSc matrix with sorted rows of owned and, on several ranks, of other columns.

    PETSc works on the arrays of `own` as they are, which saves a slow copy row by row.
    """

    def arrays(block: sparse.csr_matrix) -> tuple[IntArray, IntArray, FloatArray]:
        starts = block.indptr.astype(PETSc.IntType, copy=False)
        columns = block.indices[: block.nnz].astype(PETSc.IntType, copy=False)
        return starts, columns, block.data[: block.nnz]

    comm = row_space.mesh.comm
    sizes = [(space.size, space.global_size) for space in (row_space, column_space)]
    # PETSc renumbers the other columns in place.
    csr = arrays(own) if comm.size == 1 else (arrays(own), arrays(remote.copy()))
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)


def prolongation(
    coarse: SharedSpace, fine: Space, table: FloatArray | None = None, held: BoolArray | None = None
) -> PETSc.Mat:
    """The inclusion of a Lagrange space in another space on the same mesh.

    Args:
        table: Takes a cell's coarse values to its fine unknowns; by default these are nodal.
        held: Coarse unknowns to leave out, shaped as `coarse.numbers`.
    """
    table = coarse.basis.values(fine.basis.nodes) if table is None else table
    table = np.where(np.abs(table) < 1e-13, 0.0, table)
    # Keep only as many columns as the fullest row needs.
    order = np.argsort(table == 0, axis=1, kind="stable")[:, : (table != 0).sum(axis=1).max()]
    values = np.take_along_axis(table, order, 1)
    numbers = coarse.numbers if held is None else np.where(held, -1, coarse.numbers)
    if isinstance(fine, SharedSpace):
        row, shape = np.divmod(fine.places(), len(table))
        columns = numbers.take(row[:, None] * table.shape[1] + order.take(shape, axis=0))
        values = values.take(shape, axis=0)
    else:
        numbers = numbers[coarse.mesh.owned].reshape(-1, table.shape[1])
        columns = numbers.take(order.ravel(), axis=1).reshape(-1, order.shape[1])
        values = np.tile(values, (len(numbers), 1))
    return from_rows(padded_rows(columns, values, coarse.global_size), fine, coarse)


def padded_rows(columns: IntArray, values: FloatArray, width: int) -> sparse.csr_matrix:
    """Rows of equal length as a matrix, without zeros and negative columns. Rank-local."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = (values * (columns >= 0)).ravel()
    rows = sparse.csr_matrix(
        (entries, np.maximum(columns, 0).ravel(), starts), shape=(len(columns), max(width, 1))
    )
    rows.eliminate_zeros()
    return rows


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
        rows = block_rows(form, part)
        matrix.setValuesBlockedRCV(columns[part, :1], columns[part], rows.reshape(len(rows), -1))
    matrix.assemble()
    return matrix


def _assemble_shared(form: Form, space: SharedSpace) -> PETSc.Mat:
    """Rᵀ B R, with B the matrix on broken polynomials and R the inclusion."""
    mesh = form.mesh
    # Local numbers keep SciPy's work arrays small. The fixed functions get the last one.
    index = space.owned_index.reshape(mesh.n_local, np.prod(space.numbers.shape[1:])).copy()
    numbers = space.numbers.reshape(index.shape)
    ghost = (index == space.size) & (numbers >= 0)
    remote, inverse = np.unique(numbers[ghost], return_inverse=True)
    count = space.size + len(remote)
    index[numbers < 0], index[ghost] = count, space.size + inverse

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
    del stacked

    to_global = np.concatenate([np.arange(space.start, space.start + space.size), remote])
    shape = (space.size, max(space.global_size, 1))
    if mesh.comm.size == 1:
        return from_rows(local, space, space)
    own, away = local[: space.size], local[space.size :].tocoo()
    own = sparse.csr_matrix((own.data, to_global[own.indices], own.indptr), shape)
    own.sort_indices()
    owners = np.asarray(np.searchsorted(space.starts, remote, side="right")) - 1
    triplets = [remote[away.row], to_global[away.col], away.data]
    _, (row, column, value) = exchange(mesh.comm, owners[away.row], triplets)
    return from_rows(
        own + sparse.csr_matrix((value, (row - space.start, column)), shape), space, space
    )


def _sum_rows(rows: sparse.csr_matrix, targets: IntArray, count: int) -> sparse.csr_matrix:
    """Add row i to row targets[i]. A sparse product does this faster than sorting triplets."""
    picks = (np.ones(len(targets)), targets, np.arange(len(targets) + 1))
    return sparse.csc_matrix(picks, shape=(count, len(targets))).tocsr() @ rows


def _patches(form: Form, space: SharedSpace) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """Owned cells, the cells that each couples with, and its rows (n, m, n_coupled * m)."""
    mesh, m = form.mesh, form.components * space.numbers.shape[2]
    coupled = np.einsum("nf->n", form.active[mesh.owned])
    shapes = None if space.shapes is None else np.kron(np.eye(form.components), space.shapes)
    for with_faces, width in ((False, m), (True, (mesh.dim + 2) * m)):
        chosen = np.flatnonzero(coupled == with_faces)
        for part in chunks(len(chosen), m * width, _ENTRIES):
            cells = chosen[part]
            blocks = np.empty((len(cells), m, width))
            for run in chunks(len(cells), m * m):
                rows = (block_rows if with_faces else cell_blocks)(form, cells[run])
                if shapes is not None:
                    rows = apply_to_rows(shapes.T, rows)
                    rows = shapes.T @ rows.reshape(len(rows), len(shapes), width)
                blocks[run] = rows.reshape(-1, m, width)
            others = mesh.neighbours[cells] if with_faces else np.empty((len(cells), 0), np.int64)
            yield cells, np.column_stack([cells, others]), blocks
