"""The dual norm of a residual, from small problems on cells and on pairs of cells.

For a block of conforming functions φ_i, with r_i = R(φ_i) and A_ij = a(φ_i, φ_j), the part of
‖R‖² that it sees is rᵀA⁻¹r. Each face's block is first made orthogonal to those of its cells.
Within a block the component runs fastest, and the cells are on the last axis.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qopt_mpi.analysis.estimator.bubbles import Bubbles, directions, products
from qopt_mpi.analysis.estimator.held_sides import HeldSides
from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.fields import Functional, transform
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.terms import CellTerm, Integral
from qopt_mpi.jit.compiler import LANES, compiled
from qopt_mpi.linalg.batched import LOST, MOST_TOGETHER, eliminate
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.parallel import together

# Each step of an elimination is a call of numpy, so these chunks are larger than others.
_CHUNK = 1 << 18


def dual_squares(residual: Functional, terms: Sequence[CellTerm], held: HeldSides) -> FloatArray:
    """Each owned cell's share of ‖R‖², in the energy of `terms`. Collective."""
    mesh, problems = residual.mesh, _LocalProblems(residual, terms)
    with together(mesh.comm):
        squares, sides = problems.solve_cells()
    packed = mesh.halo.update(sides).reshape(-1, sides.shape[2])
    opposite = mesh.opposite[mesh.owned].ravel()
    # A face between two ranks is solved on both.
    once = (opposite > np.arange(len(opposite))) | (opposite < 0)
    once[held.sides] = False
    shares, firsts = np.zeros(len(packed)), np.flatnonzero(once)
    for part in chunks(len(firsts), packed.shape[1]):
        own = firsts[part]
        # On the boundary both sides are the same, which doubles the result.
        other = np.where(opposite[own] < 0, own, opposite[own])
        shares[own] = shares[other] = problems.solve_faces(packed, own, other) / 2
    for part in chunks(len(held.sides), packed.shape[1]):
        rows = _unpacked(packed[held.sides[part]], problems.shared)
        shares[held.sides[part]] = _solve_held(rows, held.free[..., part], held.misfit[:, part])
    return squares + shares.reshape(-1, mesh.dim + 1)[mesh.owned] @ np.ones(mesh.dim + 1)


class _LocalProblems:
    """Building one is collective, and its methods are rank-local.

    Attributes:
        whole: The terms of all cells. They are taken with their coefficients at the centre.
        partial: The others, such as springs.
        inner, shared: The unknowns of a cell's block, and of a face's.
    """

    def __init__(self, residual: Functional, terms: Sequence[CellTerm]) -> None:
        mesh, basis, c = residual.mesh, residual.basis, residual.values.shape[1]
        assert isinstance(basis, Bubbles)
        self.mesh, self.basis, self.c, self.residual = mesh, basis, c, residual.values
        self.whole = [t for t in terms if isinstance(t, Integral) and t.cells is None]
        self.partial = [term for term in terms if term.cells is not None]
        self.inner, self.shared = basis.inner * c, basis.per_face * c
        self.tensor = np.concatenate([products(basis, t.orders[0]) for t in self.whole], axis=2)
        self.kernel = None
        if self.inner <= MOST_TOGETHER:
            sizes = {"DIM": mesh.dim, "C": c, "INNER": basis.inner, "PER_FACE": basis.per_face}
            sizes |= {"RS": self.tensor.shape[2], "W": LANES}
            # Large blocks cost more for each unknown, so a kernel pays sooner.
            work = mesh.n_global * basis.size * c * max(self.inner, 10) // 20
            source = Path(__file__).with_suffix(".c")
            self.kernel = compiled(mesh.comm, work, source, LOST=LOST, **sizes)

    def solve_cells(self) -> tuple[FloatArray, FloatArray]:
        """The squares of the cells' blocks, and what is left of [A r] on each side, packed."""
        mesh, basis, size = self.mesh, self.basis, self.basis.size * self.c
        squares = np.empty(mesh.n_owned)
        sides = np.empty((mesh.n_local, mesh.dim + 1, self.shared * (self.shared + 3) // 2))
        if self.kernel is None:
            for part in chunks(mesh.n_owned, self.inner * size + size * self.shared, _CHUNK):
                squares[part], sides[part] = self._condense(part, [])
        else:
            for part in chunks(mesh.n_owned, self.tensor.shape[2] * self.c**2):
                given = self._numbers(part), basis.joining(mesh, part), self.residual[part]
                count = part.stop - part.start
                self.kernel.solve_cells(count, self.tensor, *given, squares[part], sides[part])
        if self.partial:
            cells = np.unique(np.concatenate([np.asarray(term.cells) for term in self.partial]))
            for part in chunks(len(cells), size**2, _CHUNK):
                squares[cells[part]], sides[cells[part]] = self._condense(cells[part], self.partial)
        return squares, sides

    def solve_faces(self, packed: FloatArray, own: IntArray, other: IntArray) -> FloatArray:
        """The squares of the faces' blocks, from their two sides."""
        if self.kernel is None:
            rows = _unpacked(packed.take(own, axis=0) + packed.take(other, axis=0), self.shared)
            return _squares(eliminate(rows)[:, 0])
        squares = np.empty(len(own))
        self.kernel.solve_faces(len(own), own, other, packed, squares)
        return squares

    def _condense(self, cells: Selection, more: list[CellTerm]) -> tuple[FloatArray, FloatArray]:
        top, faces = self._matrices(cells, more)
        loads = self.residual[cells].T.reshape(self.basis.size * self.c, -1)
        top[:, -1] = loads[: self.inner]
        faces[:, :, -1] = loads[self.inner :].reshape(len(faces), self.shared, -1)
        solved = eliminate(top)
        cell, coupling = solved[:, -1], solved[:, :-1].reshape(self.inner, *faces.shape[:2], -1)
        faces[:, :, :-1] -= np.einsum("kfin,kfjn->fijn", coupling, coupling)
        faces[:, :, -1] -= np.einsum("kfin,kn->fin", coupling, cell)
        if (joining := self.basis.joining(self.mesh, cells)) is not None:
            faces = np.einsum("kifn,fkjn->fijn", joining, faces)
            faces[:, :, :-1] = np.einsum("fikn,kjfn->fijn", faces[:, :, :-1], joining)
        rows, columns = np.triu_indices(self.shared, m=self.shared + 1)
        return _squares(cell), faces[:, rows, columns].transpose(2, 0, 1)

    def _matrices(self, cells: Selection, more: list[CellTerm]) -> tuple[FloatArray, FloatArray]:
        """The rows of the cell's block, and the faces' diagonal blocks, with a column to spare."""
        basis, c, numbers = self.basis, self.c, self._numbers(cells)
        size, sides, count = basis.size * c, self.mesh.dim + 1, numbers.shape[2] // c
        top = np.empty((self.inner, size + 1, count))
        faces = np.empty((sides, self.shared, self.shared + 1, count))
        own = np.arange(basis.inner, basis.size).reshape(sides, -1)
        tensors = self.tensor[: basis.inner], self.tensor[own[:, :, None], own[:, None]]
        for tensor, rows in zip(tensors, (top, faces), strict=True):
            out = rows[..., :-1, :]
            out.shape = (*tensor.shape[:-2], c, -1, c * count)
            np.matmul(tensor[..., None, :, :], numbers, out=out)
        if more:
            blocks = Form(self.mesh, basis, c, tuple(more)).cell_blocks(cells)
            blocks = blocks.reshape(count, c, -1, c, basis.size).transpose(2, 1, 4, 3, 0)
            blocks, own = (
                blocks.reshape(size, size, -1),
                np.arange(self.inner, size).reshape(sides, -1),
            )
            top[:, :-1] += blocks[: self.inner]
            faces[:, :, :-1] += blocks[own[:, :, None], own[:, None]]
        return top, faces

    def _numbers(self, cells: Selection) -> FloatArray:
        """The factors of `tensor`, shape (c, rs, c n)."""
        found = [_numbers(self.mesh, term, self.c, cells) for term in self.whole]
        return np.ascontiguousarray(found[0]) if len(found) == 1 else np.concatenate(found, axis=1)


def _numbers(mesh: Mesh, term: Integral, c: int, cells: Selection) -> FloatArray:
    order, middle, volumes = term.orders[0], centre(mesh.dim), mesh.volumes[cells]
    count = len(volumes)
    # The reference directions, and then the components, stand where the points would.
    own = transform(directions(mesh.dim, order), mesh.inverse_jacobians(cells), order)[0]
    units = np.zeros((c, *own.shape[:-1], c, count))
    for component in range(c):
        units[component, ..., component, :] = own
    (stress,) = term.integrand(cells, middle, [units.reshape(*units.shape[:-3], -1, count)])
    tests = (own * weighted(mesh, cells, middle, volumes)).reshape(mesh.dim**order, -1, count)
    found = np.einsum("irn,aisn->arsn", tests, stress.reshape(c, len(tests), -1, count))
    return found.reshape(c, -1, c * count)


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
