"""Quadrature that subdivides the cells where an integrand is singular or jumps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.measure import weight_degree, weighted
from qopt_mpi.fem.quadrature import Batch, rule_batches
from qopt_mpi.fem.rough_rules import graded_rule, lobatto_rule
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import global_max, global_sum, together
from qopt_mpi.reference import Basis, Rule, children, lagrange, simplex_rule

Integrand = Callable[[Batch], FloatArray]

# A jump across a surface multiplies the pieces fourfold a level, so 3D settles for less.
_TOLERANCE = {1: 1e-5, 2: 1e-5, 3: 1e-3}
# Beyond this a piece is as small as the rounding of its coordinates.
_SMALLEST = 1e-13
# Points of the checking rule keep this far from the faces, where data may jump or be infinite.
_MARGIN = 1e-6
_SMALLEST_CLOSED = 1e-3
# On pieces in 3D its values count up to this multiple of the first rule's: they are huge all along
# a singular edge. A layer still shows, and raises the cap as the pieces come to resolve it.
_OUTLIER = 4.0
_NODE_MARGIN = 1e-3
# The graded rules have this many points in each direction beyond the degree.
_GRADED = (1, 5, 12)
# Each has less than a third of the error of the one before.
_GAIN = 3.0
# Data that oscillate everywhere would never settle.
_MOST_PIECES_A_CELL = 4096


@dataclass(frozen=True, kw_only=True)
class _PieceBatch(Batch):
    """The same points `inside` each of some pieces, whose `corners` are (n, dim + 1, dim + 1)."""

    inside: FloatArray
    corners: FloatArray

    def interpolation(self, degree: int) -> tuple[FloatArray, FloatArray]:
        """A few points that fix a polynomial on each piece, and the matrix to all its points.

        Every piece needs a table of its own for its points, so the fewer the better.
        """
        basis = lagrange(self.inside.shape[1] - 1, max(degree, 0))
        # A split basis is ambiguous on the faces of its pieces.
        inward = np.eye(basis.dim + 1) * (1 - _NODE_MARGIN) + _NODE_MARGIN / (basis.dim + 1)
        nodes = (basis.nodes @ inward @ self.corners).swapaxes(0, 1)
        return nodes, basis.values(self.inside @ np.linalg.inv(inward))


def sample(field: Field, batch: Batch, order: int) -> FloatArray:
    """`field.evaluate` in any batch, but faster in those of a subdivided rule. Rank-local."""
    if not isinstance(batch, _PieceBatch):
        return field.evaluate(batch.cells, batch.points, order)
    nodes, matrix = batch.interpolation(field.basis.degree - order)
    return matrix @ field.evaluate(batch.cells, nodes, order)


def add_integral(functional: Functional, batch: Batch, density: FloatArray) -> None:
    """Add v ↦ ∫ density : D^k v over a batch: the transpose of `sample`. Rank-local."""
    points, weights = batch.points, density * batch.weights
    if isinstance(batch, _PieceBatch):
        points, matrix = batch.interpolation(functional.basis.degree - (weights.ndim - 3))
        weights = matrix.T @ weights
    functional.add(batch.cells, points, weights)


@dataclass(frozen=True)
class SubdividedRule:
    """A rule of `degree` on whole cells where that is enough, and on `pieces` of the others.

    Attributes:
        wholes: Rules, each with its cells, or None for all.
        integral: This rank's share, for the integrand that the rule was made for.
    """

    mesh: Mesh
    degree: int
    wholes: Sequence[tuple[Rule, IntArray | None]]
    pieces: Pieces
    integral: float

    def __iter__(self) -> Iterator[Batch]:
        for rule, cells in self.wholes:
            yield from rule_batches(self.mesh, rule, cells)
        yield from _batches(self.mesh, self.pieces, simplex_rule(self.mesh.dim, self.degree))


def subdivided_rule(
    mesh: Mesh, basis: Basis, degree: int, integrand: Integrand, floor: float = 0.0
) -> SubdividedRule:
    """Halve cells until two rules agree on a non-negative integrand. Collective.

    The difference on a piece is measured against its cell's integral or the mean of all cells',
    whichever is larger. `floor` is a total below which the integral counts as rounding error.
    """
    degree += weight_degree(mesh)
    rule, dim = simplex_rule(mesh.dim, degree), mesh.dim

    def integrals(batches: Iterable[Batch], caps: FloatArray | None = None) -> FloatArray:
        """The integral and the largest value on each cell or piece, shape (2, n)."""
        found, done = [np.empty((2, 0))], 0
        for batch in batches:
            values = integrand(batch)
            if caps is not None:
                values = np.minimum(values, caps[done : (done := done + values.shape[1])])
            found.append(np.array([(values * batch.weights).sum(axis=0), values.max(axis=0)]))
        return np.concatenate(found, axis=1)

    def check(size: float) -> Rule:
        """A second rule, which also sees a thin layer along a face."""
        if size < _SMALLEST_CLOSED:
            return simplex_rule(dim, degree - 2)
        points, weights = lobatto_rule(dim, degree)
        return Rule(points + _MARGIN * (1 / (dim + 1) - points), weights)

    with together(mesh.comm):
        fine, peaks = integrals(rule_batches(mesh, rule.composite(basis.pieces)))
    mean = max(global_sum(mesh.comm, fine.sum()), floor) / mesh.n_global
    allowed = _TOLERANCE[dim] * np.maximum(fine, mean)
    highest = global_max(mesh.comm, peaks.max(initial=0.0))
    with together(mesh.comm):
        rough, _ = integrals(rule_batches(mesh, check(1).composite(basis.pieces)))
        unsettled = np.abs(fine - rough) > allowed
        cells, total = np.flatnonzero(unsettled), fine[~unsettled].sum()
        wholes = [(basis.rule(degree), np.flatnonzero(~unsettled) if len(cells) else None)]
        # In 3D, halving along a singular edge doubles the pieces each time, and gains little.
        rough = np.full(len(cells), np.inf)
        for more in _GRADED if dim == 3 else ():
            graded = graded_rule(dim, degree + more).composite(basis.pieces)
            fine, _ = integrals(rule_batches(mesh, graded, cells))
            again = np.abs(fine - rough) > _GAIN * allowed[cells]
            wholes.append((graded, cells[~again]))
            cells, rough, total = cells[again], fine[again], total + fine[~again].sum()

        halves = lagrange(dim, 2).nodes[children(dim)]
        identity = np.broadcast_to(np.eye(dim + 1), (len(cells), dim + 1, dim + 1))
        pending = _subdivide(Pieces(cells, cells, identity, mesh.volumes[cells]), basis.pieces)
        settled, size = [], 1.0
        while len(pending):
            pending, size = _subdivide(pending, halves), size / 2
            fine, peaks = integrals(_batches(mesh, pending, rule))
            caps = _OUTLIER * np.maximum(peaks, highest) if dim == 3 else None
            rough, _ = integrals(_batches(mesh, pending, check(size)), caps)
            reach = np.abs(mesh.corners[pending.cells]).max(axis=(1, 2))
            reach /= mesh.face_diameters[pending.cells].max(axis=1)
            again = np.abs(fine - rough) > allowed[pending.cells]
            again &= size > _SMALLEST * np.maximum(reach, 1) * degree**2
            again &= np.bincount(pending.cells)[pending.cells] < _MOST_PIECES_A_CELL
            settled.append(pending[np.flatnonzero(~again)])
            pending, total = pending[np.flatnonzero(again)], total + fine[~again].sum()
    pieces = Pieces.concatenate(settled, dim, dim)
    return SubdividedRule(mesh, degree, wholes, pieces, float(total))


def _batches(mesh: Mesh, pieces: Pieces, rule: Rule) -> Iterator[Batch]:
    for part in chunks(len(pieces), len(rule.weights)):
        some = pieces[part]
        points = (rule.points @ np.ascontiguousarray(some.corners.T)).transpose(1, 2, 0)
        weights = weighted(mesh, some.cells, points, rule.weights[:, None] * some.measure)
        yield _PieceBatch(some.cells, points, weights, inside=rule.points, corners=some.corners)


def _subdivide(pieces: Pieces, pattern: FloatArray) -> Pieces:
    corners = (pattern @ pieces.corners[:, None]).reshape(-1, *pattern.shape[1:])
    cells = np.repeat(pieces.cells, len(pattern))
    return Pieces(cells, cells, corners, np.repeat(pieces.measure, len(pattern)) / len(pattern))
