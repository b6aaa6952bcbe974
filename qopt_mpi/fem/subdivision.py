"""Quadrature that subdivides the cells where an integrand is singular or jumps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem.quadrature import Batch, cell_batches, piece_batches, rule_batches
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.reference import Basis, Rule, children, closed_rule, lagrange, simplex_rule

Integrand = Callable[[Batch], FloatArray]

# A jump across a surface multiplies the pieces fourfold a level, so 3D settles for less.
_TOLERANCE = {1: 1e-5, 2: 1e-5, 3: 1e-3}
# Beyond this a piece is as small as the rounding of its coordinates.
_SMALLEST = 1e-13
# Points of the checking rule keep this far from the faces, where data may jump or be infinite.
_MARGIN = 1e-6
_SMALLEST_CLOSED = 1e-3
# Data that oscillate everywhere would never settle.
_MOST_PIECES_A_CELL = 4096


@dataclass(frozen=True)
class SubdividedRule:
    """A rule on whole cells where that is enough, and on `pieces` of the others."""

    mesh: Mesh
    basis: Basis
    degree: int
    whole: IntArray | None
    pieces: tuple[Pieces, ...]

    def __iter__(self) -> Iterator[Batch]:
        yield from cell_batches(self.mesh, self.basis, self.degree, self.whole)
        for pieces in self.pieces:
            yield from piece_batches(
                pieces, self.basis, simplex_rule(self.mesh.dim, self.degree), self.mesh
            )


def subdivided_rule(
    mesh: Mesh, basis: Basis, degree: int, integrand: Integrand, floor: float = 0.0
) -> SubdividedRule:
    """Halve cells until rules of two degrees agree on a non-negative integrand. Collective.

    The difference on a piece is measured against its cell's integral or the mean of all cells',
    whichever is larger. `floor` is a total below which the integral counts as rounding error.
    """

    def integrals(batches: Iterable[Batch]) -> FloatArray:
        sums = [(integrand(batch) * batch.weights).sum(axis=0) for batch in batches]
        return np.concatenate([np.empty(0), *sums])

    def rules(size: float) -> tuple[Rule, Rule]:
        """The rule, and one to check it that also sees a thin layer along a face."""
        check = simplex_rule(mesh.dim, degree - 2)
        if size > _SMALLEST_CLOSED:
            points, weights = closed_rule(mesh.dim, degree - 2)
            check = Rule(points + _MARGIN * (1 / (mesh.dim + 1) - points), weights)
        return simplex_rule(mesh.dim, degree), check

    with together(mesh.comm):
        fine, rough = (integrals(rule_batches(mesh, r.composite(basis.pieces))) for r in rules(1))
    mean = max(global_sum(mesh.comm, fine.sum()), floor) / mesh.n_global
    allowed = _TOLERANCE[mesh.dim] * np.maximum(fine, mean)
    unsettled = np.abs(fine - rough) > allowed
    cells = np.flatnonzero(unsettled)
    whole = np.flatnonzero(~unsettled) if len(cells) else None

    halves = lagrange(mesh.dim, 2).nodes[children(mesh.dim)]
    identity = np.broadcast_to(np.eye(mesh.dim + 1), (len(cells), mesh.dim + 1, mesh.dim + 1))
    pending = _subdivide(Pieces(cells, cells, identity, mesh.volumes[cells]), basis.pieces)
    reach = np.abs(mesh.corners).max(axis=(1, 2)) / mesh.face_diameters.max(axis=1)
    settled, size = [], 1.0
    with together(mesh.comm):
        while len(pending.cells):
            pending, size = _subdivide(pending, halves), size / 2
            fine, rough = (
                integrals(piece_batches(pending, basis, rule, mesh)) for rule in rules(size)
            )
            again = np.abs(fine - rough) > allowed[pending.cells]
            again &= size > _SMALLEST * np.maximum(reach[pending.cells], 1) * degree**2
            again &= np.bincount(pending.cells)[pending.cells] < _MOST_PIECES_A_CELL
            settled.append(pending[np.flatnonzero(~again)])
            pending = pending[np.flatnonzero(again)]
    return SubdividedRule(mesh, basis, degree, whole, tuple(settled))


def _subdivide(pieces: Pieces, pattern: FloatArray) -> Pieces:
    corners = (pattern @ pieces.corners[:, None]).reshape(-1, *pattern.shape[1:])
    cells = np.repeat(pieces.cells, len(pattern))
    return Pieces(cells, cells, corners, np.repeat(pieces.measure, len(pattern)) / len(pattern))
