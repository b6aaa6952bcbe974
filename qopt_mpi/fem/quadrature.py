"""Quadrature points in cells, a cache-sized batch at a time. Rank-local."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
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


def cell_batches(
    mesh: Mesh, basis: Basis, degree: int, cells: IntArray | None = None
) -> Iterator[Batch]:
    """A rule of this degree on each piece of `basis`, in the given or all owned cells."""
    return rule_batches(mesh, basis.rule(degree), cells)


def rule_batches(mesh: Mesh, rule: Rule, cells: IntArray | None = None) -> Iterator[Batch]:
    """One rule in the given or all owned cells."""
    points, weights = rule
    for part in chunks(mesh.n_owned if cells is None else len(cells), len(weights)):
        chosen = part if cells is None else cells[part]
        yield Batch(chosen, points, weights[:, None] * mesh.volumes[chosen])


def piece_batches(pieces: Pieces, basis: Basis, rule: Rule) -> Iterator[Batch]:
    """A rule on each of `pieces`, in batches sized for tabulating `basis`."""
    points, weights = rule
    for part in chunks(len(pieces.cells), len(weights) * basis.size // 4):
        # The pieces come last in memory, as the cells do in all values.
        inside = points @ np.ascontiguousarray(pieces.corners[part].T)
        yield Batch(
            pieces.cells[part],
            inside.transpose(1, 2, 0),
            weights[:, None] * pieces.measure[part],
            pieces.source[part],
        )


def face_pieces(mesh: Mesh, faces: BoolArray) -> Pieces:
    """The chosen sides of owned cells; the two of an inner face count half each."""
    cells, face = np.nonzero(faces[mesh.owned])
    measure = mesh.areas[cells, face] * np.where(mesh.boundary[cells, face], 1.0, 0.5)
    corners = np.eye(mesh.dim + 1)[face_vertices(mesh.dim)[face]]
    return Pieces(cells * (mesh.dim + 1) + face, cells, corners, measure)
