"""Line loads through triangles, by their potentials in the plane. Collective.

In each cell let w be the potential of all pieces that share a vertex with it, and F = κ∇w. Then

    <f, v>_K = (F, ∇v)_K - (F·n, v)_∂K,

and F has the very kinks and singularities of the exact flux. Its jump across a face comes from
pieces that do not touch the face, so polynomials follow that closely. Green's formulas turn all
integrals into some along the sides and the pieces.

Places are complex numbers, in coordinates that make the cell's κ the identity.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from qopt_mpi.analysis.bound.medium import Medium, energies
from qopt_mpi.analysis.bound.residual import Residual
from qopt_mpi.analysis.bound.tables import coefficients, orthonormal
from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact, expand_ranges
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import exchange
from qopt_mpi.reference import face_vertices, on_face, simplex_rule

ComplexArray = NDArray[np.complex128]

# A panel is halved until its last Legendre coefficients add this share of the loads to an integral.
_TOLERANCE, _MOST_HALVINGS = 3e-5, 40
# So many pairs of a cell and a piece are taken at a time.
_PAIRS = 1 << 15


@dataclass(frozen=True)
class Segments:
    """Pieces with linear densities.

    Attributes:
        corners: Barycentric, shape (n, 2, 3).
        densities: The mean, and the excess at the second end, times the length; shape (n, 2).
    """

    cells: IntArray
    corners: FloatArray
    densities: FloatArray

    def __getitem__(self, rows: IntArray | BoolArray) -> "Segments":
        return Segments(self.cells[rows], self.corners[rows], self.densities[rows])


def add_potentials(residual: Residual, segments: Segments) -> None:
    """Add the loads on the pieces of the owned cells."""
    mesh, lengths = residual.mesh, np.abs(segments.corners[:, 1] - segments.corners[:, 0])
    segments = _with_ghosts(mesh, segments[lengths.max(axis=1) > 1e-14])
    labels, count = compact(mesh.cells.vertices)

    def incidence(cells: IntArray | slice, values: list[int]) -> csr_matrix:
        rows = labels[cells]
        given = np.tile(values, len(rows)), rows.ravel(), np.arange(len(rows) + 1) * 3
        return csr_matrix(given, (len(rows), max(count, 1)))

    touched = np.zeros(count, bool)
    touched[labels[segments.cells]] = True
    cells = np.flatnonzero(touched[labels[mesh.owned]] @ np.ones(3))
    # The bits of an entry are the cell's vertices that the piece's cell has too.
    near = (incidence(cells, [1, 2, 4]) @ incidence(segments.cells, [1, 1, 1]).T).tocsr()
    for rows in np.split(
        np.arange(len(cells)), near.indptr.searchsorted(range(0, near.nnz, _PAIRS))
    ):
        if len(rows):
            _Patches(residual, segments, cells[rows], near[rows]).add()


def _with_ghosts(mesh: Mesh, segments: Segments) -> Segments:
    order, none = np.argsort(segments.cells), np.empty(0, np.int64)
    counts = np.bincount(segments.cells, minlength=mesh.n_owned)
    shared = np.concatenate([none, *mesh.halo.shared.values()])
    ranks = np.repeat(np.array([*mesh.halo.shared], int), [*map(len, mesh.halo.shared.values())])
    sent = segments[order[expand_ranges((np.cumsum(counts) - counts)[shared], counts[shared])]]
    given = [sent.corners, sent.densities]
    corners, densities = exchange(mesh.comm, np.repeat(ranks, counts[shared]), given)[1]
    cells = np.repeat(np.arange(mesh.n_owned, mesh.n_local), mesh.halo.fetch(counts))
    return Segments(
        np.append(segments.cells, cells),
        np.concatenate([segments.corners, corners]),
        np.concatenate([segments.densities, densities]),
    )


class _View:
    """The pieces near some cells, as they appear to the material of the cells `like`. Rank-local.

    Attributes:
        corners: Of the cells, shape (n, 3).
        sizes: An energy in these coordinates is so many times the true one.
    """

    def __init__(self, patches: "_Patches", like: IntArray, bits: int = 7) -> None:
        medium, cells, near = patches.medium, patches.cells, patches.near
        mesh, self.starts, kappa = medium.mesh, near.indptr, _matrices(medium, like)
        self.sizes, factors = np.sqrt(np.linalg.det(kappa)), np.linalg.cholesky(kappa)
        maps = np.array([1, 1j]) @ np.linalg.inv(factors) / medium.diameters[cells, None]
        origins, rows = mesh.corners[cells, :1], patches.rows
        self.corners = np.einsum("nd,nvd->nv", maps, mesh.corners[cells] - origins)
        segments = patches.segments[near.indices]
        ends = segments.corners @ (mesh.corners[segments.cells] - origins[rows])
        first, second = np.einsum("nd,nvd->vn", maps[rows], ends)
        self.centres, self.halves = (first + second) / 2, (second - first) / 2
        # Little of a load's flux passes from a stiff cell into a soft one.
        ratios = np.sqrt(np.linalg.det(_matrices(medium, segments.cells))) / self.sizes[rows]
        weights = np.minimum(1, 2 / (1 + ratios)) * (near.data & bits > 0)
        self.densities = segments.densities.T * weights

    def potential(self, rows: IntArray, places: ComplexArray) -> tuple[FloatArray, ComplexArray]:
        """w and ∂w/∂x - i ∂w/∂y at places (n, q), for some of the cells."""
        values, slopes = np.empty(places.shape), np.empty(places.shape, complex)
        counts = np.diff(self.starts)[rows]
        for part in chunks(len(rows), 4 * places.shape[1] * int(counts.mean())):
            pairs = expand_ranges(self.starts[rows[part]], counts[part])
            firsts, halves = np.cumsum(counts[part]) - counts[part], self.halves[pairs, None]
            u = (np.repeat(places[part], counts[part], axis=0) - self.centres[pairs, None]) / halves
            x, y, (mean, slope) = np.abs(u.real), u.imag, self.densities[:, pairs, None]
            nearer = np.maximum((x - 1) ** 2 + y**2, 1e-32)
            # log((u + 1) / (u - 1)), without cancellation far from the piece.
            ratio = np.log1p(4 * x / nearer) / 2
            log = np.copysign(ratio, u.real) + 1j * np.arctan2(-2 * y, x**2 + y**2 - 1)
            moment = u * log - 2
            even = moment.real + ratio + np.log(nearer * np.abs(halves) ** 2)
            odd = (u * moment - log).real / 2
            values[part] = np.add.reduceat(mean * even + slope * odd, firsts)
            slopes[part] = np.add.reduceat((mean * log + slope * moment) / halves, firsts)
        return values / (-4 * np.pi), slopes / (-4 * np.pi)

    def normals(self, face: int) -> ComplexArray:
        """Outward, and as long as the side."""
        start, end = self.corners.T[face_vertices(2)[face]]
        normals = 1j * (end - start)
        return normals * np.sign((normals.conj() * (start - self.corners[:, face])).real)


class _Patches:
    """Some owned cells, with the pieces that are `near` each. Rank-local."""

    def __init__(
        self, residual: Residual, segments: Segments, cells: IntArray, near: csr_matrix
    ) -> None:
        self.residual, self.medium, self.mesh = residual, residual.medium, residual.mesh
        self.segments, self.cells, self.near = segments, cells, near
        self.rows = np.repeat(np.arange(len(cells)), np.diff(near.indptr))
        self.view, self.basis = _View(self, cells), orthonormal(2, residual.tables.degree + 1)
        self.rule = simplex_rule(1, 2 * self.basis.degree + 9)
        self.allowed = _TOLERANCE * np.bincount(self.rows, np.abs(self.view.densities).sum(axis=0))
        own = np.flatnonzero(segments.cells[near.indices] == cells[self.rows])
        self.own_rows, self.own = self.rows[own], segments[near.indices[own]]
        # ∫ |∇w|², and ∫ (∂w/∂x - i ∂w/∂y) ∂ψ/∂z̄ for each ψ of `basis`.
        self.squares = np.zeros(len(cells))
        self.moments = np.zeros((len(cells), self.basis.size), complex)

    def add(self) -> None:
        residual, cells, corners = self.residual, self.cells, self.view.corners
        for face in range(3):
            self._add_side(face)
        self._add_pieces()
        first, second = (corners[:, 1:] - corners[:, :1]).T
        gradients = np.array([-1j * second, 1j * first]) / (first.conj() * second).imag
        table = coefficients(self.basis, self.basis.degree - 1, 1)
        matrices = np.einsum("an,aij->nji", gradients / 2, table)
        adjoints = matrices.conj().swapaxes(1, 2)
        found = np.linalg.solve(adjoints @ matrices, adjoints @ self.moments[..., None])[..., 0]
        flux = (gradients[:, None] * found.T).real
        rest = self.squares / self.view.sizes - energies(self.medium.compliance[..., cells], flux)
        residual.flux[..., cells] += flux
        residual.flux_rest[cells] += np.sqrt(np.abs(rest))

    def _add_side(self, face: int) -> None:
        mesh, residual, cells, view = self.mesh, self.residual, self.cells, self.view
        # What both sides of a face take for the rough part of F·n is seen from the softer one.
        others = mesh.neighbours[cells, face]
        softer = np.linalg.det(_matrices(self.medium, others)) - view.sizes**2
        softer = np.where(
            np.abs(softer) > 1e-9 * view.sizes**2, softer, mesh.ids[others] - mesh.ids[cells]
        )
        common = _View(self, np.where(softer < 0, others, cells), 7 - (1 << face))
        normals, common_normals = view.normals(face), common.normals(face)
        common_normals *= ~mesh.boundary[cells, face]

        # F·n jumps where a piece meets the side.
        piece, end = np.nonzero(self.own.corners[..., face] < 1e-9)
        every = np.arange(len(cells))
        rows = np.concatenate([every, every, self.own_rows[piece]])
        cuts = self.own.corners[piece, end, face_vertices(2)[face, 1]]
        cuts = np.concatenate([0.0 * every, 0.0 * every + 1, cuts])
        order = np.lexsort((cuts, rows))
        rows, cuts = rows[order], cuts[order]
        kept = np.flatnonzero((rows[1:] == rows[:-1]) & (np.diff(cuts) > 1e-12))
        rows, ends = rows[kept], np.column_stack([cuts[kept], cuts[kept + 1]])

        basis = orthonormal(1, residual.tables.degree)
        moments, squares = np.zeros((len(cells), 2, basis.size)), np.zeros(len(cells))
        for halvings in range(_MOST_HALVINGS + 1):
            along = ends @ self.rule.points.T
            on_side = np.stack([1 - along, along], axis=2)
            points = on_face(on_side, face)
            values, slopes = view.potential(
                rows, np.einsum("nqv,nv->nq", points, view.corners[rows])
            )
            slopes *= normals[rows, None]
            rough = common.potential(rows, np.einsum("nqv,nv->nq", points, common.corners[rows]))[1]
            smooth = slopes.real - (rough * common_normals[rows, None]).real
            again = self._unsettled(rows, ends, values, slopes, smooth) & (
                halvings < _MOST_HALVINGS
            )
            weights = np.diff(ends) * self.rule.weights * ~again[:, None]
            self._integrate(rows, points, values, slopes * weights)
            both = np.stack([slopes.real, smooth], axis=1) * weights[:, None]
            np.add.at(moments, rows, both @ basis.values(on_side))
            squares += np.bincount(rows, (smooth**2 * weights).sum(axis=1), len(cells))
            rows, ends = np.repeat(rows[again], 2), _halves(ends[again])
            if not len(rows):
                break
        residual.sides[face][:, cells] -= moments[:, 0].T
        rest = np.sqrt((squares - (moments[:, 1] ** 2).sum(axis=1)).clip(0))
        is_held = np.isinf(self.medium.outside[cells, face])
        residual.small[cells] += rest * self.medium.trace(basis.degree, cells) * ~is_held

    def _add_pieces(self) -> None:
        own, view = self.own, self.view
        pieces, ends = np.arange(len(own.cells)), np.tile([0.0, 1.0], (len(own.cells), 1))
        for halvings in range(_MOST_HALVINGS + 1):
            if not len(pieces):
                break
            rows, along = self.own_rows[pieces], ends @ self.rule.points.T
            points = np.stack([1 - along, along], axis=2) @ own.corners[pieces]
            values = view.potential(rows, np.einsum("nqv,nv->nq", points, view.corners[rows]))[0]
            again = self._unsettled(rows, ends, values) & (halvings < _MOST_HALVINGS)
            densities = own.densities[pieces, :1] + own.densities[pieces, 1:] * (2 * along - 1)
            weights = np.diff(ends) * self.rule.weights * ~again[:, None]
            self._integrate(rows, points, values, densities * weights)
            pieces, ends = np.repeat(pieces[again], 2), _halves(ends[again])

    def _integrate(
        self, rows: IntArray, points: FloatArray, values: FloatArray, weights: NDArray
    ) -> None:
        """Both of Green's formulas have a term for the sides, and a like one for the pieces."""
        self.squares += np.bincount(rows, (values * weights.real).sum(axis=1), len(self.cells))
        np.add.at(
            self.moments, rows, np.einsum("nq,nqj->nj", weights / 2, self.basis.values(points))
        )

    def _unsettled(self, rows: IntArray, ends: FloatArray, *samples: NDArray) -> BoolArray:
        tails = sum(
            np.abs(values @ _tail(len(self.rule.weights))).sum(axis=1) for values in samples
        )
        return np.asarray(tails * np.diff(ends)[:, 0] > self.allowed[rows])


@cache
def _tail(count: int) -> FloatArray:
    """From the values at Gauss's points to the last two Legendre coefficients."""
    points, weights = simplex_rule(1, 2 * count - 1)
    return orthonormal(1, count - 1).values(points)[:, -2:] * weights[:, None]


def _halves(ends: FloatArray) -> FloatArray:
    return (ends @ np.array([[1, 0.5, 0.5, 0], [0, 0.5, 0.5, 1]])).reshape(-1, 2)


def _matrices(medium: Medium, cells: IntArray) -> FloatArray:
    kappa = medium.kappa[..., cells].T
    return kappa if kappa.ndim == 3 else kappa[:, None, None] * np.eye(2)
