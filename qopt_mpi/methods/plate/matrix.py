"""The plate's matrix. Rank-local.

The continuity of the functions is used before anything is summed: a cell gives one block for its
own nodes, and for each edge one that joins its nodes off that edge to those of the neighbour.
That is a quarter to a half of the entries that broken polynomials would need.

A *side* orders its cell's nodes by the coordinates (λ_F, λ_b), where b is the edge's second end.
Derivatives along these coordinates then have the same tables on all sides.
"""

from functools import cache

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact
from qopt_mpi.methods.blocks import cell_blocks
from qopt_mpi.methods.form import Form
from qopt_mpi.methods.plate.summed import Summed
from qopt_mpi.methods.space import SharedSpace
from qopt_mpi.reference import Basis, face_vertices, on_face, simplex_rule

# The products of a side's own numbers (0 to 4) and its neighbour's (5 to 9) that the terms need.
_SLOPE, _MOMENT = (0, 1), (2, 3, 4)
_OWN = [(i, j) for i in _SLOPE for j in _SLOPE + _MOMENT]
_CROSS = [(i, j) for i in range(5) for j in range(5) if i in _SLOPE or j in _SLOPE]


def local_numbers(space: SharedSpace) -> tuple[IntArray, IntArray]:
    """Number the unknowns of all local cells, the owned ones first.

    Returns:
        For each node of each cell its local number, or their count if it is fixed; and the global
        number of each local one.
    """
    index, numbers = space.owned_index[:, 0].copy(), space.numbers[:, 0]
    ghost = (index == space.size) & (numbers >= 0)
    remote, inverse = np.unique(numbers[ghost], return_inverse=True)
    index[numbers < 0], index[ghost] = space.size + len(remote), space.size + inverse
    return index, np.concatenate([np.arange(space.start, space.start + space.size), remote])


def plate_matrix(form: Form, space: SharedSpace, rigidity: FloatArray, ratio: FloatArray) -> Summed:
    """The terms of the owned cells, and of the edges whose first side is in one."""
    mesh, m = form.mesh, form.basis.size
    index, numbers = local_numbers(space)
    count = len(numbers)
    sides, tensor = _Sides(form, rigidity, ratio), _tensor(form.basis)
    own, pattern, starts = _layout(form.basis)
    far = _side_order(form.basis)[:, form.basis.degree + 1 :]
    beyond = index.take(far.ravel(), axis=1).reshape(-1, far.shape[1])
    places = np.arange(index.size + 1, dtype=index.dtype)
    by_row = sparse.csc_matrix(
        (np.ones(index.size, bool), index.ravel(), places), (count + 1, index.size)
    ).tocsr()

    def rows(run: slice) -> sparse.csr_matrix:
        picks = by_row[run]
        at, node = np.divmod(picks.indices, m)
        rank, distinct = compact(at)
        cells = np.empty(distinct, np.intp)
        cells[rank] = at
        values = np.empty((distinct, len(pattern)))
        columns = np.empty(values.shape, index.dtype)
        for part in chunks(distinct, 32):
            chosen, block = cells[part], values[part]
            np.matmul(sides.products(chosen).T, tensor, out=block)
            owned = chosen[chosen < mesh.n_owned]
            if len(owned):
                block[: len(owned), own] += cell_blocks(form, owned).reshape(len(owned), -1)
            others = beyond.take(mesh.opposite[chosen], axis=0).reshape(len(chosen), -1)
            np.hstack([index[chosen], others]).take(pattern, axis=1, out=columns[part], mode="clip")
        # The product leaves out sums that are zero.
        fixed = np.flatnonzero(columns == count)
        values.ravel()[fixed] = columns.ravel()[fixed] = 0
        ends = np.append((np.arange(distinct)[:, None] * len(pattern) + starts), values.size)
        pieces = sparse.csr_matrix((values.ravel(), columns.ravel(), ends), (distinct * m, count))
        summing = (np.ones(len(at)), rank * m + node, picks.indptr)
        return sparse.csr_matrix(summing, (picks.shape[0], distinct * m)) @ pieces

    return Summed.from_runs(mesh.comm, numbers, space.size, rows)


class _Sides:
    """The numbers that turn derivatives along (λ_F, λ_b) into the inward slope and into w M_nn."""

    def __init__(self, form: Form, rigidity: FloatArray, ratio: FloatArray) -> None:
        mesh = self.mesh = form.mesh
        self.numbers = np.zeros((5, mesh.n_local * 3 + 1))
        by_side = self.numbers[:, :-1].reshape(5, -1, 3)
        for part in chunks(mesh.n_local, 6):
            gradients = mesh.gradients[part].transpose(1, 2, 0)
            steep = np.sqrt(np.einsum("fjn,fjn->fn", gradients, gradients))
            slant = np.einsum("fjn,fjn->fn", gradients, gradients[face_vertices(2)[:, 1]]) / steep
            weight = 0.0 if form.average is None else form.average[part].T * rigidity[part]
            along = slant**2 + ratio[part] / mesh.diameters[part].T ** 2
            moment = [weight * steep**2, weight * 2 * steep * slant, weight * along]
            by_side[:, part] = np.array([steep, slant, *moment]).swapaxes(1, 2)
        mine = np.zeros(mesh.n_local * 3 + 1, bool)
        mine[: 3 * mesh.n_owned] = mesh.first_sides().ravel()
        self.lengths = mesh.diameters * (mine[:-1].reshape(-1, 3) | mine[mesh.opposite])
        self.penalty = form.penalty[..., 0]

    def products(self, cells: IntArray) -> FloatArray:
        """The factors of the rows of `_tensor`, for n cells; shape (n_rows, n)."""
        own = self.numbers.take(3 * cells + np.arange(3)[:, None], axis=1)
        other = self.numbers.take(self.mesh.opposite[cells].T, axis=1)
        scaled, penalty = own * self.lengths[cells].T, self.penalty[cells].T
        result = np.empty((len(_OWN) + len(_CROSS), 3, len(cells)))
        pairs = [(i, j, own) for i, j in _OWN] + [(i, j, other) for i, j in _CROSS]
        for row, (i, j, second) in zip(result, pairs, strict=True):
            np.multiply(scaled[i], second[j], out=row)
            if i in _SLOPE and j in _SLOPE:
                row *= penalty
        return result.reshape(-1, len(cells))


@cache
def _side_order(basis: Basis) -> IntArray:
    """The cell's nodes as each side orders them, those on the edge first; shape (3, m)."""
    index = basis.indices.T
    return np.array([np.lexsort((index[face_vertices(2)[f, 1]], index[f])) for f in range(3)])


@cache
def _entries(basis: Basis) -> BoolArray:
    """Which of the cell's rows meet its own nodes, and then those beyond each edge."""
    off_edge = np.repeat(basis.indices > 0, basis.size - basis.degree - 1, axis=1)
    return np.hstack([np.ones((basis.size, basis.size), bool), off_edge])


@cache
def _layout(basis: Basis) -> tuple[IntArray, IntArray, IntArray]:
    """Among a cell's entries: those of its own block, the column of each, and where rows start."""
    rows, columns = np.nonzero(_entries(basis))
    return np.flatnonzero(columns < basis.size), columns, np.searchsorted(rows, range(basis.size))


@cache
def _tensor(basis: Basis) -> FloatArray:
    """The edge terms in a cell's entries, for each product and edge."""
    m, shared, order = basis.size, basis.degree + 1, _side_order(basis)
    points, weights = simplex_rule(1, 2 * basis.degree - 2)
    # On edge 1 the coordinates (λ_F, λ_b) are those of the reference cell.
    first, second = (basis.tabulate(on_face(points, 1), k)[..., order[1]] for k in (1, 2))
    tables = np.concatenate([first, second[[0, 1, 3]]])
    means = np.einsum("rqi,q,sqj->rsij", tables, weights, tables)
    own = np.array([means[i, j] + (j in _MOMENT) * means[j, i] for i, j in _OWN])
    cross = np.array([means[pair] for pair in _CROSS])
    # Both cells have the entries between two nodes of the edge.
    folded = cross * (np.arange(m) < shared) * np.where(np.arange(m) < shared, 0.5, 1.0)[:, None]
    square = np.concatenate([own, folded + folded.swapaxes(1, 2)])
    entries, far = _entries(basis), m - shared
    tensor = np.zeros((len(square), 3, *entries.shape))
    for face, nodes in enumerate(order):
        tensor[:, face, nodes[:, None], nodes] = square
        columns = m + face * far + np.arange(far)
        tensor[len(own) :, face, nodes[shared:, None], columns] = cross[:, shared:, shared:]
    return np.ascontiguousarray(tensor[:, :, entries].reshape(3 * len(square), -1))
