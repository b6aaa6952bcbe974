"""Faces in batches that share their reference points. Rank-local.

The normal n points out of a face's first cell. With v1 and v2 on its two sides,
[v] = v1 - v2, and on the boundary [v] = v1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.fem.measure import weighted
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.reference import on_face, simplex_rule


@dataclass(frozen=True)
class Side:
    """One local face of n cells, with quadrature points (q, dim + 1) and its sign in jumps."""

    cells: IntArray
    face: int
    points: FloatArray
    sign: float


@dataclass(frozen=True)
class Faces:
    """n faces, with two sides or, on the boundary, one. `weights` (q, n) include the measure."""

    sides: tuple[Side, ...]
    normals: FloatArray
    weights: FloatArray

    @property
    def first(self) -> Side:
        return self.sides[0]

    @property
    def on_boundary(self) -> bool:
        return len(self.sides) == 1


def face_batches(
    mesh: Mesh, chosen: BoolArray, degree: int, among: IntArray | None = None
) -> Iterator[Faces]:
    """The chosen sides of the first cells, or of those `among`, with a rule of `degree`.

    Args:
        chosen: Shape (n, dim + 1). They become first sides.
    """
    points, weights = simplex_rule(mesh.dim - 1, degree)
    count = mesh.dim + 1
    inside = [on_face(points, face) for face in range(count)]
    for face in range(count):
        all_cells = np.flatnonzero(chosen[:, face]) if among is None else among[chosen[:, face]]
        for part in chunks(len(all_cells), len(weights) // mesh.dim):
            opposite = mesh.opposite[all_cells[part], face]
            others, other_faces = np.divmod(opposite, count)
            other_faces[opposite < 0] = count
            for other_face in np.flatnonzero(np.bincount(other_faces)).tolist():
                rows = np.flatnonzero(other_faces == other_face)
                cells = all_cells[part][rows]
                sides = [Side(cells, face, inside[face], 1.0)]
                if other_face < count:
                    sides.append(Side(others[rows], other_face, inside[other_face], -1.0))
                measure = weights[:, None] * mesh.areas[:, face].take(cells)
                measure = weighted(mesh, cells, inside[face], measure)
                yield Faces(tuple(sides), mesh.normals(cells, face), measure)


def contract(values: FloatArray, normals: FloatArray) -> FloatArray:
    """Contract every direction axis of (c, *directions, q, n) with the normals (dim, n)."""
    while values.ndim > 3:
        values = np.einsum("c...jqn,jn->c...qn", values, normals)
    return values


def spread(values: FloatArray, normals: FloatArray, order: int) -> FloatArray:
    """The transpose of `contract`: values (c, q, n) times `order` factors of the normal."""
    for _ in range(order):
        values = values[..., None, :, :] * normals[:, None]
    return values
