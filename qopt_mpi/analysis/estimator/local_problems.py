"""The dual norm of a residual, from small problems on cells and on pairs of cells.

For a block of conforming functions φ_i, with r_i = R(φ_i) and A_ij = a(φ_i, φ_j), the part of
‖R‖² that it sees is rᵀA⁻¹r. Each face's block is first made orthogonal to those of its cells.
Within a block the component runs fastest, and the cells are on the last axis.
"""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.analysis.estimator.bubbles import Bubbles, directions, products
from qopt_mpi.analysis.estimator.held_sides import HeldSides
from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.fields import Functional, transform
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.terms import CellTerm, Integral
from qopt_mpi.linalg.batched import eliminate
from qopt_mpi.mesh.mesh import Mesh

# Each step of an elimination is a call of numpy, so these chunks are larger than others.
_CHUNK = 1 << 18


def dual_squares(residual: Functional, terms: Sequence[CellTerm], held: HeldSides) -> FloatArray:
    """Each owned cell's share of ‖R‖², in the energy of `terms`. Collective."""
    mesh = residual.mesh
    squares, sides = _solve_cells(residual, terms)
    mesh.halo.update(sides)
    size = len(held.misfit)
    packed, opposite = sides.reshape(-1, sides.shape[2]), mesh.opposite[mesh.owned].ravel()
    # A face between two ranks is solved on both.
    once = (opposite > np.arange(len(opposite))) | (opposite < 0)
    once[held.sides] = False
    shares, firsts = np.zeros(len(packed)), np.flatnonzero(once)
    for part in chunks(len(firsts), size * (size + 1), _CHUNK):
        own = firsts[part]
        # On the boundary both sides are the same, which doubles the result.
        other = np.where(opposite[own] < 0, own, opposite[own])
        rows = _unpacked(packed.take(own, axis=0) + packed.take(other, axis=0), size)
        shares[own] = shares[other] = _squares(eliminate(rows)[:, 0]) / 2
    for part in chunks(len(held.sides), size * (size + 1), _CHUNK):
        rows = _unpacked(packed[held.sides[part]], size)
        shares[held.sides[part]] = _solve_held(rows, held.free[..., part], held.misfit[:, part])
    return squares + shares.reshape(-1, mesh.dim + 1)[mesh.owned] @ np.ones(mesh.dim + 1)


def _solve_cells(residual: Functional, terms: Sequence[CellTerm]) -> tuple[FloatArray, FloatArray]:
    """The squares of the cells' blocks, and what is left of [A r] on each side, packed."""
    mesh, basis, c = residual.mesh, residual.basis, residual.values.shape[1]
    assert isinstance(basis, Bubbles)
    inner, size, count = basis.inner * c, basis.per_face * c, mesh.dim + 1
    upper = np.triu_indices(size, m=size + 1)
    squares, packed = np.empty(mesh.n_owned), np.empty((mesh.n_local, count, len(upper[0])))
    matrices = _Matrices(mesh, basis, c, terms)
    for part in chunks(mesh.n_owned, inner * basis.size * c + count * size**2, _CHUNK):
        top, faces = matrices(part)
        loads = residual.values[part].T.reshape(basis.size * c, -1)
        top[:, -1], faces[:, :, -1] = loads[:inner], loads[inner:].reshape(count, size, -1)
        solved = eliminate(top)
        cell, coupling = solved[:, -1], solved[:, :-1].reshape(inner, count, size, -1)
        squares[part] = _squares(cell)
        faces[:, :, :-1] -= np.einsum("kfin,kfjn->fijn", coupling, coupling)
        faces[:, :, -1] -= np.einsum("kfin,kn->fin", coupling, cell)
        if (joining := basis.joining(mesh, part)) is not None:
            faces = np.einsum("kifn,fkjn->fijn", joining, faces)
            faces[:, :, :-1] = np.einsum("fikn,kjfn->fijn", faces[:, :, :-1], joining)
        packed[part] = faces[:, upper[0], upper[1]].transpose(2, 0, 1)
    return squares, packed


class _Matrices:
    """The rows of a cell's own block, and the diagonal blocks of its faces.

    Integrals over all cells are taken with their coefficients at the centre.
    """

    def __init__(self, mesh: Mesh, basis: Bubbles, c: int, terms: Sequence[CellTerm]) -> None:
        self.mesh, self.basis, self.c = mesh, basis, c
        self.whole = [t for t in terms if isinstance(t, Integral) and t.cells is None]
        self.others = Form(mesh, basis, c, tuple(t for t in terms if t.cells is not None))
        tensor = np.concatenate([products(basis, term.orders[0]) for term in self.whole], axis=2)
        self.functions = np.arange(basis.inner, basis.size).reshape(mesh.dim + 1, -1)
        self.top = tensor[: basis.inner, None]
        self.faces = tensor[self.functions[:, :, None], self.functions[:, None]][:, :, None]

    def __call__(self, cells: slice) -> tuple[FloatArray, FloatArray]:
        """Shapes (inner c, size c + 1, n) and (dim + 1, per_face c, per_face c + 1, n)."""
        basis, c, count = self.basis, self.c, cells.stop - cells.start
        numbers = np.concatenate([self._numbers(term, cells) for term in self.whole], axis=1)
        top = np.empty((basis.inner * c, basis.size * c + 1, count))
        faces = np.empty((len(self.faces), basis.per_face * c, basis.per_face * c + 1, count))
        for tensor, rows in (self.top, top), (self.faces, faces):
            out = rows[..., :-1, :].view()
            out.shape = (*tensor.shape[:-3], c, -1, c * count)
            np.matmul(tensor, numbers, out=out)
        for term in self.others.of_kind(CellTerm):
            assert term.cells is not None
            listed = term.cells[slice(*term.cells.searchsorted([cells.start, cells.stop]))]
            if len(listed):
                blocks = term.blocks(self.others, listed).reshape(-1, c, basis.size, c, basis.size)
                blocks = blocks.transpose(2, 1, 4, 3, 0).reshape(basis.size * c, basis.size * c, -1)
                index = np.arange(len(top), len(blocks)).reshape(len(faces), -1)
                top[:, :-1, listed - cells.start] += blocks[: len(top)]
                faces[:, :, :-1, listed - cells.start] += blocks[index[:, :, None], index[:, None]]
        return top, faces

    def _numbers(self, term: Integral, cells: slice) -> FloatArray:
        """The factors of `products`, shape (c, rs, c n)."""
        mesh, c, order, middle = self.mesh, self.c, term.orders[0], centre(self.mesh.dim)
        count = cells.stop - cells.start
        # The reference directions, and then the components, stand where the points would.
        own = transform(directions(mesh.dim, order), mesh.inverse_jacobians(cells), order)[0]
        units = np.zeros((c, *own.shape[:-1], c, count))
        for component in range(c):
            units[component, ..., component, :] = own
        (stress,) = term.integrand(cells, middle, [units.reshape(*units.shape[:-3], -1, count)])
        own = own * weighted(mesh, cells, middle, mesh.volumes[cells])
        stress, own = (
            stress.reshape(c, mesh.dim**order, -1, count),
            own.reshape(-1, *own.shape[-2:]),
        )
        return np.einsum("irn,aisn->arsn", own, stress).reshape(c, -1, c * count)


def _unpacked(packed: FloatArray, size: int) -> FloatArray:
    """Rows [A r] from their entries on and above the diagonal, (n, entries)."""
    index = np.empty((size, size + 1), np.int64)
    rows, columns = np.triu_indices(size, m=size + 1)
    index[rows, columns] = np.arange(len(rows))
    index[:, :-1] = np.triu(index[:, :-1]) + np.triu(index[:, :-1], 1).T
    return np.ascontiguousarray(packed.T)[index]


def _solve_held(rows: FloatArray, free: FloatArray, misfit: FloatArray) -> FloatArray:
    """The energy of the misfit, and the residual's square on the free functions."""
    energy, size = np.einsum("in,ijn,jn->n", misfit, rows[:, :-1], misfit), len(rows)
    projector = np.einsum("ij,iabn->iajbn", np.eye(len(free)), free).reshape(size, size, -1)
    scale = np.einsum("iin->n", rows[:, :-1]) / size
    rows = np.einsum("ikn,kjn->ijn", projector, rows)
    rows[:, :-1] = np.einsum("ikn,kjn->ijn", rows[:, :-1], projector)
    rows[:, :-1] += scale * (np.eye(size)[..., None] - projector)
    return energy + _squares(eliminate(rows)[:, 0])


def _squares(vectors: FloatArray) -> FloatArray:
    return np.einsum("kn,kn->n", vectors, vectors)
