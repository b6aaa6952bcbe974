"""A few steps of conjugate gradients on a sum of squares over the cells. Collective.

Both the flux and the conforming function of the bound are admissible from the start, and only get
better here. What is to be gained varies from cell to cell, so no coarse level is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_sum

# It stops when the number of steps times their last gain is this share of the sum.
_GAIN = 0.03
_MOST_STEPS = 200


@dataclass(frozen=True)
class Squares:
    """The energies of offset + table x, for the m unknowns x of each of n owned cells.

    Attributes:
        table: Shape (c, size, m).
        metric: Shape (c, c, n).
        offset: Shape (c, size, n).
        cells: None for all.
    """

    table: FloatArray
    metric: FloatArray
    offset: FloatArray
    cells: IntArray | None = None


class _Sum:
    def __init__(self, mesh: Mesh, labels: IntArray, count: int, terms: Sequence[Squares]) -> None:
        self.mesh, self.labels, self.count, self.terms = mesh, labels, count, terms
        self.rows = np.empty(labels.shape)

    def at_unknowns(self) -> FloatArray:
        rows = self.mesh.halo.update(self.rows).ravel()
        return np.bincount(self.labels.ravel(), rows, self.count).astype(float, copy=False)

    def diagonal(self) -> FloatArray:
        self.rows[...] = 0
        for term in self.terms:
            products = np.einsum("ajm,bjm->abm", term.table, term.table)
            cells = self.mesh.owned if term.cells is None else term.cells
            self.rows[cells] += np.tensordot(term.metric, products, ((0, 1), (0, 1)))
        return self.at_unknowns()

    def gradient(self, x: FloatArray, offsets: bool) -> tuple[FloatArray, FloatArray]:
        """Half of it, and the squares by term and owned cell."""
        self.rows[...], found = 0, np.zeros((len(self.terms), self.mesh.n_owned))
        for term, squares in zip(self.terms, found, strict=True):
            flat = np.concatenate(term.table)
            for part in chunks(term.metric.shape[2], len(flat)):
                cells = part if term.cells is None else term.cells[part]
                fields = (flat @ x.take(self.labels[cells]).T).reshape(*term.table.shape[:2], -1)
                if offsets:
                    fields += term.offset[..., part]
                images = np.einsum("abn,bjn->ajn", term.metric[..., part], fields)
                squares[cells] += np.einsum("ajn,ajn->n", images, fields)
                self.rows[cells] += images.reshape(len(flat), -1).T @ flat
        return self.at_unknowns(), found


def least_squares(
    mesh: Mesh, labels: IntArray, free: BoolArray, terms: Sequence[Squares], rest: float = 0.0
) -> FloatArray:
    """The terms on each owned cell, for unknowns that nearly minimise their sum.

    Args:
        labels: The unknowns of each local cell, shape (n_local, m).
        free: Those that need not be 0.
        rest: What else the bound's square has, over all ranks.
    """
    total, x = _Sum(mesh, labels, len(free), terms), np.zeros(len(free))
    diagonal, mine = total.diagonal(), mesh.owns(labels, len(free))
    inverse = np.divide(1, diagonal, out=np.zeros(len(x)), where=free & (diagonal > 0))
    gradient, squares = total.gradient(x, True)
    value = rest + global_sum(mesh.comm, squares.sum())
    direction, before = np.zeros(len(x)), np.inf
    for step in range(1, _MOST_STEPS):
        scaled = inverse * gradient
        size = global_sum(mesh.comm, (scaled * mine) @ gradient)
        if size <= 1e-6 * value:
            break
        direction *= size / before
        direction -= scaled
        image, curvatures = total.gradient(direction, False)
        length, before = size / global_sum(mesh.comm, curvatures.sum()), size
        x += length * direction
        gradient += length * image
        value -= length * size
        if step * length * size <= _GAIN * value:
            break
    return total.gradient(x, True)[1]
