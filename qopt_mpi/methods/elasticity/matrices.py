"""The matrices of degree 1, from closed formulas: half of each, and with no communication.

Every cell and face that couples to an owned unknown is local. With φ_i = λ_i (continuous) or
1 - dim λ_i (Crouzeix-Raviart) and g_i = ∇φ_i, a cell gives φ_i e_a and φ_j e_b the entry

    |K| (μ g_i·g_j δ_ab + μ g_ib g_ja + λ g_ia g_jb).

On a face F only the Crouzeix-Raviart functions of the other faces jump. Those opposite F's
vertices k and l have a product of mean (dim δ_kl - 1) / (dim + 1).
"""

import ctypes
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.methods.blocks import cell_blocks
from qopt_mpi.methods.elasticity.material import Hooke
from qopt_mpi.methods.form import Form
from qopt_mpi.methods.space import SharedSpace
from qopt_mpi.methods.triangles import Rows
from qopt_mpi.parallel import compiler
from qopt_mpi.reference import face_vertices


class _Triplets:
    """The entries of a symmetric matrix, each pair of unknowns in one order. Rank-local.

    Attributes:
        index: Local numbers, shape (c, dim + 1, n_local): the owned unknowns, then the remote
            ones, then one for all that are fixed.
    """

    def __init__(self, space: SharedSpace, capacity: int) -> None:
        self.space = space
        self.index = np.ascontiguousarray(space.owned_index.transpose(1, 2, 0), dtype=np.int32)
        others = np.nonzero(self.index == space.size)
        numbers = space.numbers.transpose(1, 2, 0)[others]
        self.remote = np.unique(numbers[numbers >= 0])
        self.fixed = space.size + len(self.remote)
        remote = space.size + np.searchsorted(self.remote, numbers)
        self.index[others] = np.where(numbers < 0, self.fixed, remote)
        self.high, self.low = np.empty((2, capacity), np.int32)
        self.values, self.count = np.empty(capacity), 0

    def add(self, first: IntArray, second: IntArray, values: FloatArray) -> None:
        """Add entries; the indices broadcast to the shape of the values."""
        run = slice(self.count, self.count + values.size)
        np.maximum(first, second, out=self.high[run].reshape(values.shape))
        np.minimum(first, second, out=self.low[run].reshape(values.shape))
        self.values[run].reshape(values.shape)[...] = values
        self.count = run.stop

    def rows(self) -> Rows:
        """Sum the entries, and free them."""
        size, used = self.space.size, slice(self.count)
        entries = sparse.coo_matrix(
            (self.values[used], (self.high[used], self.low[used])), (self.fixed + 1,) * 2
        )
        # Transposing below sorts the rows, in a third of the time that SciPy would take here.
        entries.has_canonical_format = True
        lower = entries.tocsr()
        del entries, self.values, self.high, self.low
        square = sparse.csc_matrix((size, size))
        square.data, square.indices = lower.data, lower.indices
        square.indptr = lower.indptr[: size + 1]
        upper = square.tocsr()
        upper.sum_duplicates()
        upper.eliminate_zeros()
        away = lower[size : self.fixed, :size].tocoo()
        shape = (size, self.space.global_size)
        return Rows(upper, sparse.csr_matrix((away.data, (away.col, self.remote[away.row])), shape))


def linear_rows(form: Form, space: SharedSpace, held: BoolArray | None = None) -> Rows:
    """The form's matrix on Crouzeix-Raviart or continuous functions of degree 1. Collective.

    Args:
        held: Unknowns to uncouple from all others, shaped as `space.numbers`.
    """
    mesh, dim, broken = form.mesh, form.mesh.dim, space.shapes is not None
    assert isinstance(form.stress, Hooke)
    mu, lame = (dim ** (2 * broken) * mesh.volumes * k for k in (form.stress.mu, form.stress.lame))
    if broken and form.anchors is None and space.global_size >= compiler.WORTHWHILE_UNKNOWNS:
        rows = _compiled_rows(form, space, mu, lame)
        if rows is not None:
            return rows
    pairs, corners = np.triu_indices(dim + 1, 1), np.triu_indices(dim)
    springs = _springs(form, space)
    capacity = mesh.n_local * dim**2 * (len(pairs[0]) + broken * dim * (dim + 1) // 2)
    triplets = _Triplets(space, capacity + (dim + 1) * space.size + len(springs[0]))
    index = triplets.index
    coupled = index if held is None else np.where(held.transpose(1, 2, 0), triplets.fixed, index)
    diagonal = np.empty((len(corners[0]), dim + 1, mesh.n_local))
    for part in chunks(mesh.n_local, dim**2 * len(pairs[0])):
        g = mesh.gradients[part].transpose(2, 1, 0)
        between = _entries(g[:, pairs[0]], g[:, pairs[1]], mu[part], lame[part])
        within = _entries(g, g, mu[part], lame[part])
        if broken:
            weights = form.penalty[part].transpose(2, 1, 0) * mesh.areas[part].T / (dim + 1)
            total = weights.sum(axis=1, keepdims=True)
            for a in range(dim):
                between[a, a] -= total[a] - weights[a, pairs[0]] - weights[a, pairs[1]]
                within[a, a] += (dim - 1) * (total[a] - weights[a])
            _add_jumps(triplets, part, weights)
        triplets.add(coupled[:, None, pairs[0], part], coupled[None, :, pairs[1], part], between)
        diagonal[..., part] = within[corners]
    for a, b, values in zip(*corners, diagonal, strict=True):
        if a != b:
            _add_summed(triplets, coupled[a], coupled[b], values)
    sums = np.bincount(index.ravel(), diagonal[corners[0] == corners[1]].ravel(), space.size)
    owned = np.arange(space.size, dtype=np.int32)
    triplets.add(owned, owned, sums[: space.size].astype(float, copy=False))
    first, second = (coupled.reshape(-1)[places] for places in springs[:2])
    triplets.add(first, second, springs[2])
    return triplets.rows()


def _compiled_rows(form: Form, space: SharedSpace, mu: FloatArray, lame: FloatArray) -> Rows | None:
    """The same rows without triplets, if there is a C compiler. Collective."""
    mesh, dim, size = form.mesh, form.mesh.dim, space.size
    longest = (2 * dim + 1) * dim + 2 * dim**2
    source = Path(__file__).with_suffix(".c").read_text()
    library = compiler.load_kernel(
        mesh.comm, f"#define DIM {dim}\n#define LONGEST {longest}\n{source}"
    )
    if library is None or mesh.opposite.dtype != np.int32:
        return None
    local = _Triplets(space, 0)
    weights = form.penalty * (mesh.areas / (dim + 1))[..., None]
    given = (
        local.index,
        space.places(),
        mesh.opposite,
        mesh.gradients.transpose(1, 2, 0),
        mu,
        lame,
        weights,
    )
    arrays = [np.ascontiguousarray(array) for array in given]
    # Pages that are never written cost nothing.
    starts, columns, values = (
        np.empty(size + 1, np.int64),
        np.empty(size * longest, np.int32),
        np.empty(size * longest),
    )
    pointers = map(compiler.pointer, (*arrays, starts, columns, values))
    library.upper_rows(ctypes.c_int64(mesh.n_local), size, local.fixed, *pointers)
    for array in (columns, values):
        array.resize(starts[-1], refcheck=False)
    rows = sparse.csr_matrix((values, columns, starts), (size, local.fixed))
    far = np.flatnonzero(columns >= size)
    remote = (values[far], local.remote[columns[far] - size], np.searchsorted(far, starts))
    return Rows(
        rows[:, :size] if len(local.remote) else rows,
        sparse.csr_matrix(remote, (size, space.global_size)),
    )


def _entries(left: FloatArray, right: FloatArray, mu: FloatArray, lame: FloatArray) -> FloatArray:
    """Of gradients (dim, k, n), with the axes (a, b, k, n)."""
    products = left[:, None] * right
    entries = mu * products.swapaxes(0, 1)
    entries += lame * products
    dots = mu * np.einsum("aakn->kn", products)
    for a in range(len(left)):
        entries[a, a] += dots
    return entries


def _add_jumps(triplets: _Triplets, part: slice, weights: FloatArray) -> None:
    """The penalty between the two cells of each face; weights ω |F| / (dim + 1), (c, face, n)."""
    mesh = triplets.space.mesh
    sides, opposite = mesh.dim + 1, mesh.opposite[part]
    chosen = np.flatnonzero(opposite.ravel() > np.arange(part.start * sides, part.stop * sides))
    flat = triplets.index.reshape(mesh.dim, -1)
    offsets = face_vertices(mesh.dim).T * mesh.n_local
    here, there = (
        flat.take(offsets.take(face, axis=1) + cell, axis=1)
        for cell, face in (
            np.divmod(chosen + part.start * sides, sides),
            np.divmod(opposite.ravel()[chosen], sides),
        )
    )
    weight = weights[0].T.ravel()[chosen]
    values = (1 - mesh.dim * np.eye(mesh.dim))[..., None] * weight
    triplets.add(
        here[:, :, None], there[:, None], np.broadcast_to(values, (len(flat), *values.shape))
    )


def _add_summed(triplets: _Triplets, rows: IntArray, columns: IntArray, values: FloatArray) -> None:
    """Entries within a node, where the row determines the column: one for each row."""
    size, count = triplets.space.size, triplets.fixed + 1
    partners = np.full(count, triplets.fixed, np.int32)
    partners[rows.ravel()] = columns.ravel()
    owned = np.flatnonzero(partners[:size] < size).astype(np.int32)
    triplets.add(
        owned,
        partners[owned],
        np.bincount(rows.ravel(), values.ravel(), count)[owned].astype(float),
    )


def _springs(form: Form, space: SharedSpace) -> tuple[IntArray, IntArray, FloatArray]:
    """The anchors' entries, and their rows and columns as flat places in `_Triplets.index`."""
    mesh = form.mesh
    if form.anchors is None:
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    cells, form = form.anchors.cells, replace(form, basis=space.basis)
    width = mesh.dim * (mesh.dim + 1)
    blocks = np.empty((0, width, width))
    if len(cells):
        blocks = cell_blocks(form, cells) - cell_blocks(replace(form, anchors=None), cells)
    if space.shapes is not None:
        shapes = np.kron(np.eye(mesh.dim), space.shapes)
        blocks = shapes.T @ blocks @ shapes
    ids, blocks = (np.concatenate(mesh.comm.allgather(own)) for own in (mesh.ids[cells], blocks))
    order, local = np.argsort(ids), np.flatnonzero(np.isin(mesh.ids, ids))
    blocks = blocks[order[np.searchsorted(ids, mesh.ids[local], sorter=order)]]
    i, j = np.triu_indices(width)
    rows, columns = ((local[:, None] + k * mesh.n_local).ravel() for k in (i, j))
    return rows, columns, blocks[:, i, j].ravel()
