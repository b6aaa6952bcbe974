"""Loads on points, lines and surfaces, as parts of a residual. Collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qopt_mpi.analysis.bound.potentials import Segments, add_potentials
from qopt_mpi.analysis.bound.residual import Residual
from qopt_mpi.analysis.bound.tables import orthonormal
from qopt_mpi.arrays import FloatArray, IntArray, compact, row_keys
from qopt_mpi.fem.quadrature import piece_batches
from qopt_mpi.fem.rough_rules import lobatto_rule
from qopt_mpi.loads.functionals import PieceLoad
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import together
from qopt_mpi.reference import Rule, children, face_vertices, lagrange, simplex_rule

# A piece within this barycentric distance of a face lies on it.
_ON_FACE = 1e-9
# Pieces are halved until two rules agree on a formula's square to this share, or so many times.
_RESOLVED, _MOST_HALVINGS = 1e-5, {0: 0, 1: 20, 2: 6}
# The potentials in a cell take a time like the square of its pieces.
_CROWDED = 400


@dataclass(frozen=True)
class _Sampled:
    """Pieces of loads, whose sources are distinct where the pieces may overlap.

    Attributes:
        values: The density times the piece's measure at the points of `rule`, shape (n, q).
    """

    pieces: Pieces
    rule: Rule
    values: FloatArray

    def __getitem__(self, rows: IntArray) -> "_Sampled":
        return _Sampled(self.pieces[rows], self.rule, self.values[rows])

    def norms(self, labels: IntArray, shares: FloatArray, count: int) -> FloatArray:
        """For each label a bound on the root mean square of the total density, times the whole.

        Args:
            shares: Of each piece in the whole that its label stands for.
        """
        groups, size = compact(row_keys(np.column_stack([labels, self.pieces.source])))
        squares = self.values**2 @ self.rule.weights / np.where(shares > 0, shares, np.inf)
        owners = np.zeros(size, np.int64)
        owners[groups] = labels
        return np.bincount(owners, np.sqrt(np.bincount(groups, squares, size)), count).astype(float)


def add_pieces(residual: Residual, loads: Sequence[PieceLoad]) -> None:
    """Add loads on pieces of one dimension less than the mesh's."""
    if not loads:
        return
    mesh = residual.mesh
    with together(mesh.comm):
        degree = 2 * max(residual.tables.degree + 1, *(load.degree for load in loads)) + 1
        sampled = _sample(mesh, loads, simplex_rule(mesh.dim - 1, degree))
    on_face = (sampled.pieces.corners.max(axis=1) <= _ON_FACE).any(axis=1)
    _add_on_faces(residual, sampled[np.flatnonzero(on_face)])
    inside = sampled[np.flatnonzero(~on_face)]
    if mesh.dim == 1:
        _add_steps(residual, inside)
        return
    if mesh.dim == 2:
        cells, (points, weights) = inside.pieces.cells, inside.rule
        linear = np.array([np.ones(len(points)), points[:, 1] - points[:, 0]])
        densities = inside.values @ (linear * weights).T * [1, 3]
        densities[crowded := np.bincount(cells)[cells] > _CROWDED] = 0
        add_potentials(residual, Segments(cells, inside.pieces.corners, densities)[~crowded])
        inside = replace(inside, values=inside.values - densities @ linear)
    _add_crudely(residual, inside)


def _sample(mesh: Mesh, loads: Sequence[PieceLoad], rule: Rule) -> _Sampled:
    found, values, sources = [], [np.empty((0, len(rule.weights)))], 0
    for load in loads:
        for pieces, some in _resolved(mesh, load, rule):
            found.append(replace(pieces, source=pieces.source + sources))
            values.append(some)
        sources += int(load.pieces.source.max(initial=-1)) + 1
    return _Sampled(Pieces.concatenate(found, mesh.dim - 1, mesh.dim), rule, np.vstack(values))


def _resolved(mesh: Mesh, load: PieceLoad, rule: Rule) -> Iterator[tuple[Pieces, FloatArray]]:
    def densities(pieces: Pieces, rule: Rule) -> FloatArray:
        found = [np.empty((0, len(rule.weights)))]
        for batch in piece_batches(pieces, lagrange(mesh.dim, 1), rule, mesh):
            values = load.density(batch, mesh.points(batch.cells, batch.points))[0]
            found.append(np.broadcast_to(values, batch.weights.shape).T)
        return np.vstack(found)

    pieces, dim = load.pieces, mesh.dim - 1
    values = densities(pieces, rule)
    allowed = _RESOLVED * (values**2 @ rule.weights) * pieces.measure
    for _ in range(_MOST_HALVINGS[dim] if load.degree else 0):
        points, weights = lobatto_rule(dim, 2 * load.degree + 3)
        check = densities(pieces, Rule(points + 1e-6 * (1 / (dim + 1) - points), weights))
        again = np.abs(check**2 @ weights - values**2 @ rule.weights) * pieces.measure > allowed
        yield pieces[np.flatnonzero(~again)], (values * pieces.measure[:, None])[~again]
        pieces, halves = pieces[np.flatnonzero(again)], lagrange(dim, 2).nodes[children(dim)]
        corners = (halves @ pieces.corners[:, None]).reshape(-1, dim + 1, dim + 2)
        rows = np.repeat(np.arange(len(pieces)), len(halves))
        pieces = replace(pieces[rows], corners=corners, measure=pieces.measure[rows] / len(halves))
        values = densities(pieces, rule)
        allowed = np.maximum(
            allowed[again][rows], _RESOLVED * (values**2 @ rule.weights) * pieces.measure
        )
        if not len(pieces):
            break
    yield pieces, values * pieces.measure[:, None]


def _add_on_faces(residual: Residual, sampled: _Sampled) -> None:
    """Project the loads on each side. The rest is small only if its pieces cover it evenly."""
    dim, pieces, (points, weights) = residual.mesh.dim, sampled.pieces, sampled.rule
    faces = pieces.corners.max(axis=1).argmin(axis=1)
    sides, labels = np.unique(pieces.cells * (dim + 1) + faces, return_inverse=True)
    corners = np.take_along_axis(pieces.corners, face_vertices(dim)[faces][:, None], axis=2)
    shares = np.abs(np.linalg.det(corners))
    table = orthonormal(dim - 1, residual.tables.degree + 1).values(points @ corners)

    def totals(values: FloatArray) -> FloatArray:
        found = np.zeros((len(sides), table.shape[2]))
        np.add.at(found, labels, np.einsum("nq,nqj->nj", values * weights, table))
        return found

    size, cover = residual.tables.on_face, totals(shares[:, None])
    moments, layers = totals(sampled.values)[:, :size], cover[:, 0].round().clip(1)
    fitted = np.einsum("nqj,nj->nq", table[..., :size], (moments / layers[:, None])[labels])
    misses = (sampled.values - fitted * shares[:, None]) ** 2 @ weights
    even = layers * np.bincount(labels, misses / np.where(shares > 0, shares, np.inf), len(sides))
    uneven = sampled.norms(labels, shares, len(sides)) ** 2 - (moments**2).sum(axis=1)
    cover[:, 0] -= layers
    squares = np.where(np.abs(cover).max(axis=1, initial=0) < _ON_FACE, even, uneven.clip(0))
    cells, faces = np.divmod(sides, dim + 1)
    residual.sides[faces, :, cells] += moments
    residual.side_rest[cells, faces] += np.sqrt(squares)


def _add_steps(residual: Residual, sampled: _Sampled) -> None:
    """In 1D, g v(x) is g v at the cell's end, less the integral of g v' from x on."""
    places = sampled.pieces.corners[:, 0, 1]
    order = np.lexsort((places, sampled.pieces.cells))
    places, amounts = places[order], sampled.values[order, 0]
    cells, firsts, labels = np.unique(sampled.pieces.cells[order], True, True)
    before = np.cumsum(amounts) - amounts
    before -= before[firsts][labels]
    squares = np.bincount(labels, amounts * (amounts + 2 * before) * (1 - places), len(cells))
    points, weights = simplex_rule(1, residual.tables.degree)
    beyond = np.multiply.outer(1 - places, points[:, 0])
    table = orthonormal(1, residual.tables.degree).values(np.stack([beyond, 1 - beyond], axis=2))
    moments = np.zeros((len(cells), residual.tables.size))
    np.add.at(moments, labels, weights @ table * (amounts * (1 - places))[:, None])
    residual.flux[0][:, cells] -= moments.T
    residual.sides[0, 0, cells] += np.bincount(labels, amounts, len(cells))
    rest = (squares - (moments**2).sum(axis=1)).clip(0)
    residual.flux_rest[cells] += np.sqrt(rest * residual.medium.compliance[0, 0, cells])


def _add_crudely(residual: Residual, sampled: _Sampled) -> None:
    """Spread each load over its cell, and bound the difference by a trace inequality.

    On the cone from a piece Γ to the vertex at the largest height δ over it, Gauss's theorem gives
    δ ‖e‖²_Γ ≤ d ‖e‖² + 2h ‖e‖ ‖∇e‖. That is for v less its mean, with ‖e‖ ≤ h/π ‖∇v‖.
    """
    mesh, pieces, (points, weights) = residual.mesh, sampled.pieces, sampled.rule
    minors = [np.linalg.det(np.delete(pieces.corners, i, axis=2)) for i in range(mesh.dim + 1)]
    cones = np.abs(minors).max(axis=0) * mesh.dim * mesh.volumes[pieces.cells]
    factor = np.sqrt(mesh.dim / np.pi**2 + 2 / np.pi) * residual.medium.diameters[mesh.owned]
    residual.small += factor * sampled.norms(pieces.cells, cones, mesh.n_owned)
    hats = np.einsum("nk,nki->in", sampled.values * weights @ points, pieces.corners)
    hats = np.array([np.bincount(pieces.cells, row, mesh.n_owned) for row in hats])
    residual.cell[0] += hats.sum(axis=0)
    residual.hats += hats - hats.mean(axis=0)
