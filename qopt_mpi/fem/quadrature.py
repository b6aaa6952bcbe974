"""Quadrature points in cells, a cache-sized batch at a time. Rank-local."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.fem.measure import weight_degree, weighted
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.reference import Basis, Rule, face_vertices


@dataclass(frozen=True)
class Batch:
    """Points in n owned cells.

    Attributes:
        points: Barycentric, shape (q, dim + 1) or (q, n, dim + 1).
        weights: Including the measure, shape (q, n).
        source: For pieces, the point, segment, triangle or face that each came from.
    """

    cells: Selection
    points: FloatArray
    weights: FloatArray
    source: IntArray | None = None

    def add_to_cells(self, totals: FloatArray, values: FloatArray) -> None:
        """Add a row for each of `cells`, which repeat if they have points of their own."""
        if isinstance(self.cells, slice) or self.points.ndim == 2:
            totals[self.cells] += values
        else:
            np.add.at(totals, self.cells, values)


def cell_batches(
    mesh: Mesh, basis: Basis, degree: int, cells: IntArray | None = None
) -> Iterator[Batch]:
    """A rule of this degree on each piece of `basis`, in the given or all owned cells."""
    return rule_batches(mesh, basis.rule(degree + weight_degree(mesh)), cells)


def rule_batches(mesh: Mesh, rule: Rule, cells: IntArray | None = None) -> Iterator[Batch]:
    """One rule in the given or all owned cells."""
    points, weights = rule
    for part in chunks(mesh.n_owned if cells is None else len(cells), len(weights)):
        chosen = part if cells is None else cells[part]
        measure = weights[:, None] * mesh.volumes[chosen]
        yield Batch(chosen, points, weighted(mesh, chosen, points, measure))


def piece_batches(pieces: Pieces, basis: Basis, rule: Rule, mesh: Mesh) -> Iterator[Batch]:
    """A rule on each of `pieces`, in batches sized for tabulating `basis`.

    Args:
        mesh: Gives the measure's weight. Points have none: on a ring, their value is its total.
    """
    points, weights = rule
    for part in chunks(len(pieces.cells), len(weights) * basis.size // 4):
        # The pieces come last in memory, as the cells do in all values.
        inside = (points @ np.ascontiguousarray(pieces.corners[part].T)).transpose(1, 2, 0)
        cells, measure = pieces.cells[part], weights[:, None] * pieces.measure[part]
        if points.shape[1] > 1:
            measure = weighted(mesh, cells, inside, measure)
        yield Batch(cells, inside, measure, pieces.source[part])


def face_pieces(mesh: Mesh, faces: BoolArray) -> Pieces:
    """The chosen sides of owned cells; the two of an inner face count half each."""
    return side_pieces(mesh, np.flatnonzero(faces[mesh.owned]))


def side_pieces(mesh: Mesh, sides: IntArray) -> Pieces:
    """`face_pieces` of sides that are numbered cell * (dim + 1) + face."""
    cells, face = np.divmod(sides[sides < mesh.n_owned * (mesh.dim + 1)], mesh.dim + 1)
    measure = mesh.areas[cells, face] * np.where(mesh.boundary[cells, face], 1.0, 0.5)
    corners = np.eye(mesh.dim + 1)[face_vertices(mesh.dim)[face]]
    return Pieces(cells * (mesh.dim + 1) + face, cells, corners, measure)
