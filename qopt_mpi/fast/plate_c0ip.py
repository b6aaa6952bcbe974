"""The plate's matrix.

The continuity of the functions is used before anything is summed: a cell gives one block for its
own nodes, and for each edge one that joins its nodes off that edge to those of the neighbour.
That is a quarter to a half of the entries that broken polynomials would need.

A *side* orders its cell's nodes by the coordinates (λ_F, λ_b), where b is the edge's second end.
Derivatives along these coordinates then have the same tables on all sides.
"""

from functools import cache

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact, zeros
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fem.assembly import local_matrix
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Kirchhoff
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.fem.terms import Mass
from qopt_mpi.linalg.layout import Numbering
from qopt_mpi.linalg.products import Product, row_runs
from qopt_mpi.linalg.stencil import Tiles
from qopt_mpi.linalg.unassembled import UnassembledMatrix
from qopt_mpi.reference import Basis, face_vertices, on_face, simplex_rule

# The products of a side's own numbers (0 to 4) and its neighbour's (5 to 9) that the terms need.
_SLOPE, _MOMENT = (0, 1), (2, 3, 4)
_OWN = [(i, j) for i in _SLOPE for j in _SLOPE + _MOMENT]
_CROSS = [(i, j) for i in range(5) for j in range(5) if i in _SLOPE or j in _SLOPE]


def local_numbers(space: MappedSpace) -> tuple[IntArray, Numbering]:
    """Number the unknowns of all local cells, the owned ones first.

    Returns:
        The local number of each cell's nodes, or their count for a fixed one; and the numbering.
    """
    index, remote = space.local_index()
    local = np.concatenate([np.arange(space.start, space.start + space.size), remote])
    return index[:, 0], Numbering(space.mesh.comm, local, space.size)


def plate_matrix(
    form: Form,
    space: MappedSpace,
    index: IntArray,
    numbering: Numbering,
    tiles: Tiles | None = None,
    spacing: FloatArray | None = None,
) -> UnassembledMatrix:
    """The terms of the owned cells, and of the edges whose first side is in one. Collective.

    With `tiles`, on squares with the sides `spacing`, rows that repeat are left to a stencil.
    """
    mesh, m, count = form.mesh, form.basis.size, len(numbering.numbers)
    parts, floats = split(form, Kirchhoff, 2), not form.of_kind(Mass)
    if parts is None or not form.is_symmetric:
        part = local_matrix(form, space, symmetric=True)
        return UnassembledMatrix.stacked(numbering, None, part.nnz, [part], floats)
    special = np.zeros(mesh.n_local, bool)
    special[parts.cells] = True
    needed = np.append(tiles.needed(count) if tiles else np.ones(count, bool), False)
    places = np.flatnonzero(needed[index]).astype(index.dtype)
    incidence = (np.ones(len(places), bool), (index.ravel()[places], places))
    by_row = sparse.csr_matrix(incidence, (count, index.size))
    del places, incidence
    sides = _Sides(parts, spacing if tiles else None)
    tensor, product = _tensor(form.basis), Product(mesh.comm, space.global_size)
    pattern, starts = _layout(form.basis)
    far = _side_order(form.basis)[:, form.basis.degree + 1 :]
    beyond = index.take(far.ravel(), axis=1).reshape(-1, far.shape[1])

    def rows(run: slice) -> sparse.csr_matrix:
        picks = by_row[run]
        if not picks.nnz:
            return sparse.csr_matrix((picks.shape[0], count))
        at = picks.indices // m
        rank, distinct = compact(at)
        cells = np.empty(distinct, np.intp)
        cells[rank] = at
        others = beyond.take(mesh.opposite[cells], axis=0).reshape(distinct, -1)
        nodes = np.hstack([index[cells], others])
        fixed = nodes == count
        # Columns counted from the least keep SciPy's work arrays short.
        least = int(nodes.min())
        nodes = np.where(fixed, 0, nodes - least)
        values = np.empty((distinct, len(pattern)))
        for part in chunks(distinct, 32):
            np.matmul(sides.products(cells[part]).T, tensor, out=values[part])
        if len(chosen := np.flatnonzero(special[cells])):
            rest = form.cell_blocks(cells[chosen], parts.rest).reshape(len(chosen), -1)
            values[chosen[:, None], np.flatnonzero(pattern < m)] += rest
        held = np.unique(np.flatnonzero(fixed) // fixed.shape[1])
        values[held] *= ~fixed[held][:, pattern]  # The product leaves out sums that are zero.
        ends = np.append(np.arange(distinct)[:, None] * len(pattern) + starts, values.size)
        arrays = (values.ravel(), nodes.take(pattern, axis=1).ravel(), ends.astype(index.dtype))
        pieces = sparse.csr_matrix(arrays, (distinct * m, int(nodes.max()) + 1))
        summing = (np.ones(len(at)), (rank - at) * m + picks.indices, picks.indptr)
        summing = sparse.csr_matrix(summing, (picks.shape[0], distinct * m))
        result = product(summing, pieces, 4 * m)
        result.resize(picks.shape[0], count)
        result.indices += least
        return result

    blocks = map(rows, row_runs(by_row, 48))
    return UnassembledMatrix.stacked(
        numbering, tiles, by_row.nnz * len(pattern) // m, blocks, floats
    )


class _Sides:
    """The numbers that turn derivatives along (λ_F, λ_b) into the inward slope and into w M_nn."""

    def __init__(self, parts: Split[Kirchhoff], spacing: FloatArray | None) -> None:
        mesh = self.mesh = parts.form.mesh
        jumps, rigidity, ratio = parts.jumps, parts.law.rigidity.by_cell, parts.law.ratio.by_cell
        self.numbers = zeros((5, mesh.n_local * 3 + 1))
        by_side = self.numbers[:, :-1].reshape(5, -1, 3)
        for part in chunks(mesh.n_local, 6):
            gradients = mesh.gradients[part].transpose(1, 2, 0)
            if spacing is not None:
                # A stencil would repeat the rounding of one cell's corners everywhere.
                gradients = np.round(gradients * spacing[:, None]) / spacing[:, None]
            steep = np.sqrt(np.einsum("fjn,fjn->fn", gradients, gradients))
            slant = np.einsum("fjn,fjn->fn", gradients, gradients[face_vertices(2)[:, 1]]) / steep
            weight = 0.0 if jumps.average is None else jumps.average[part].T * rigidity[part]
            along = slant**2 + ratio[part] / mesh.face_diameters[part].T ** 2
            moment = [weight * steep**2, weight * 2 * steep * slant, weight * along]
            by_side[:, part] = np.array([steep, slant, *moment]).swapaxes(1, 2)
        mine = np.zeros(mesh.n_local * 3 + 1, bool)
        mine[: 3 * mesh.n_owned] = mesh.first_sides().ravel()
        self.lengths = mesh.face_diameters * (mine[:-1].reshape(-1, 3) | mine[mesh.opposite])
        self.penalty, self.rigidity, self.ratio = jumps.penalty[..., 0], rigidity, ratio

    def products(self, cells: IntArray) -> FloatArray:
        """The factors of the rows of `_tensor`, for n cells; shape (n_rows, n)."""
        own = self.numbers.take(3 * cells + np.arange(3)[:, None], axis=1)
        other = self.numbers.take(self.mesh.opposite[cells].T, axis=1)
        scaled, penalty = own * self.lengths[cells].T, self.penalty[cells].T
        result = np.empty((len(_OWN) + len(_CROSS) + 6, 3, len(cells)))
        pairs = [(i, j, own) for i, j in _OWN] + [(i, j, other) for i, j in _CROSS]
        for row, (i, j, second) in zip(result, pairs, strict=False):
            np.multiply(scaled[i], second[j], out=row)
            if i in _SLOPE and j in _SLOPE:
                row *= penalty
        # In the cell, D²s : D²σ and Δs Δσ each have two factors ∇λ_a · ∇λ_b.
        mesh, ratio = self.mesh, self.ratio[cells]
        jacobians = mesh.inverse_jacobians(cells)
        metric = np.einsum("kjn,kjn->kn", jacobians[[0, 0, 1]], jacobians[[0, 1, 1]])
        weight = self.rigidity[cells] * mesh.volumes[cells] * (cells < mesh.n_owned)
        for rows, share in ((result[-6:-3], 1 - ratio), (result[-3:], ratio)):
            np.multiply(metric[:, None], metric * (weight * share), out=rows)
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
def _layout(basis: Basis) -> tuple[IntArray, IntArray]:
    """The column of each of a cell's entries, and where its rows start."""
    rows, columns = np.nonzero(_entries(basis))
    return columns, np.searchsorted(rows, range(basis.size))


@cache
def _tensor(basis: Basis) -> FloatArray:
    """A cell's entries for each product: those of the edges, then those of the cell."""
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
    points, weights = basis.rule(2 * basis.degree - 4)
    second = basis.tabulate(points, 2)
    products = np.einsum("rqi,q,sqj->rsij", second, weights, second).reshape(2, 2, 2, 2, m, m)
    inside = np.zeros((2, 3, 3, *entries.shape))
    for a, b, c, d in np.ndindex(2, 2, 2, 2):
        inside[0, a + c, b + d, :, :m] += products[a, b, c, d]
        inside[1, a + b, c + d, :, :m] += products[a, b, c, d]
    rows = [each.reshape(-1, *entries.shape)[:, entries] for each in (tensor, inside)]
    return np.ascontiguousarray(np.concatenate(rows))
