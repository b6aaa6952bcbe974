"""What a flux costs in each cell, and where it can leave the body."""

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.coefficient import Coefficient, bounds, inward
from qopt_mpi.fem.quadrature import piece_batches
from qopt_mpi.fem.springs import Springs
from qopt_mpi.mesh.geometry import cofactors
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.topology import edge_vertices
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference import closed_rule, face_vertices, lagrange

# A coefficient that varies is sampled at a rule of this degree, which reaches the faces.
_SAMPLED = 10


class Medium:
    """The least coefficients of each local cell. Building one is collective.

    Attributes:
        kappa: Shape (n,) or (dim, dim, n). κ lies between it and `spread` times it.
        stiffness: |K| ∇λ_a·κ∇λ_b, shape (dim, dim, n): the metric of reference gradients.
        compliance: Its inverse, the metric of fluxes.
        diameters: Of the cells, in the metric of κ⁻¹.
        inside: About the conductance from a cell's centre to each side, shape (n, dim + 1).
        outside: That beyond each side: infinite if it is held, α|F| with convection, else 0.
        conductance: The two in series, where beyond an inner face is the neighbour's `inside`.
        ground: c|K|, for a reaction c.
        most_outside, most_ground: α|F| and c|K| with the largest coefficients.
    """

    def __init__(self, problem: Problem) -> None:
        self.mesh = mesh = problem.mesh
        dim, kappa, around = mesh.dim, problem.form.law.leading, problem.surroundings
        low, high = _range(mesh, kappa)
        self.kappa, self.spread = kappa.by_cell * low, high / low
        slopes = mesh.inverse_jacobians(slice(None))
        fluxes = slopes if kappa.is_scalar else np.einsum("ijn,ajn->ain", self.kappa, slopes)
        self.stiffness = np.einsum("ajn,bjn->abn", slopes, fluxes, order="C")
        self.stiffness *= mesh.volumes * (self.kappa if kappa.is_scalar else 1)
        # From the edges, since inverting the stiffness of a thin cell would lose its digits.
        corners = np.ascontiguousarray(mesh.corners.transpose(1, 2, 0))
        edges = scaled = corners[1:] - corners[0]
        self.orientation = np.sign(np.einsum("jn,jn->n", edges[0], cofactors(edges)[0]))
        if not kappa.is_scalar:
            scaled = np.einsum("nij,ajn->ain", np.linalg.inv(self.kappa.T), edges)
        self.compliance = np.einsum("ajn,bjn->abn", edges, scaled, order="C")
        self.compliance /= mesh.volumes * (self.kappa if kappa.is_scalar else 1)
        steps = np.subtract(*np.eye(dim + 1)[edge_vertices(dim).T])[:, 1:]
        self.diameters = np.sqrt(_along(steps, self.compliance).max(axis=0) * mesh.volumes)

        normals = np.vstack([np.ones(dim), np.eye(dim)])
        self.inside = np.ascontiguousarray(dim * (dim + 1) * _along(normals, self.stiffness).T)
        self.outside, self.most_outside = np.zeros((2, *self.inside.shape))
        if around.boundary is not None:
            self._add_convection(around.boundary)
        self.outside[problem.essential[..., 0]] = np.inf
        beyond = np.where(mesh.opposite < 0, self.outside, self.beyond(self.inside))
        self.share = self.inside / (self.inside + beyond)
        self.conductance = self.inside * np.where(np.isinf(beyond), 1.0, 0.0)
        np.multiply(self.share, beyond, out=self.conductance, where=np.isfinite(beyond))
        self.ground, self.most_ground = np.zeros((2, mesh.n_local))
        if around.bulk is not None:
            reaction = around.bulk.coefficient
            sizes = np.clip(_range(mesh, reaction), 0, None) * reaction.by_cell * mesh.volumes
            self.ground, self.most_ground = sizes

    def beyond(self, values: FloatArray) -> FloatArray:
        """Values by side, (n, dim + 1, ...), as the other side has them; 0 if there is none."""
        opposite = self.mesh.opposite[: len(values)]
        found = values.reshape(opposite.size, *values.shape[2:]).take(opposite, axis=0)
        found[np.nonzero(opposite < 0)] = 0
        return found

    def poincare(self, degree: int, cells: Selection) -> FloatArray:
        """C with ‖v - Πv‖_K ≤ C ‖κ^½∇v‖_K, for the projection Π on `degree`.

        Σ λ_i λ_j (∂_i - ∂_j)² has the eigenvalue m (m + d) on the orthogonal polynomials of degree
        m, and is at most h²/4 times the square of the gradient.
        """
        root = max(np.pi, 2 * np.sqrt((degree + 1) * (degree + 1 + self.mesh.dim)))
        return np.asarray(self.diameters[cells] / root)

    def trace(self, degree: int, cells: Selection) -> FloatArray:
        """Likewise for the root mean square of v - Πv on any face."""
        mesh, inside = self.mesh, self.poincare(degree, cells)
        squares = inside * (inside + 2 / mesh.dim * self.diameters[cells])
        return np.asarray(np.sqrt(squares / mesh.volumes[cells]))

    def _add_convection(self, term: Springs) -> None:
        mesh, pieces = self.mesh, side_pieces(term)
        rule, sides = closed_rule(mesh.dim - 1, _SAMPLED), np.asarray(term.domain)
        with together(mesh.comm):
            for batch in piece_batches(pieces, lagrange(mesh.dim, 1), rule, mesh):
                batch.points[...] = inward(batch.points)
                sizes = term.stiffness(batch)[0, 0] * pieces.measure[batch.source]
                np.add.at(self.outside.reshape(-1), sides[batch.source], sizes.min(axis=0))
                np.add.at(self.most_outside.reshape(-1), sides[batch.source], sizes.max(axis=0))
        mesh.halo.update(self.outside)


def side_pieces(term: Springs) -> Pieces:
    """The sides of a convection term, with the sources that it expects."""
    mesh = term.mesh
    cells, faces = np.divmod(np.asarray(term.domain), mesh.dim + 1)
    corners = np.eye(mesh.dim + 1)[face_vertices(mesh.dim)[faces]]
    return Pieces(np.arange(len(cells)), cells, corners, mesh.areas[cells, faces])


def energies(metric: FloatArray, fields: FloatArray) -> FloatArray:
    """Those of fields (dim, size, n) in orthonormal polynomials."""
    return np.einsum("ajn,ajn->n", np.einsum("abn,bjn->ajn", metric, fields), fields)


def _along(directions: FloatArray, metric: FloatArray) -> FloatArray:
    pairs = np.einsum("ea,eb->eab", directions, directions).reshape(len(directions), -1)
    return pairs @ metric.reshape(pairs.shape[1], -1)


def _range(mesh: Mesh, coefficient: Coefficient) -> tuple[FloatArray, FloatArray]:
    """The least and largest multiple of its mean on each local cell."""
    low, high = np.ones((2, mesh.n_local))
    points = closed_rule(mesh.dim, _SAMPLED // mesh.dim).points
    with together(mesh.comm):
        for part in chunks(mesh.n_local * coefficient.varies, len(points)):
            least, most = bounds(coefficient(part, points), coefficient.by_cell[..., part])
            low[part], high[part] = least.min(axis=0), most.max(axis=0)
    return np.minimum(low, coefficient.low), np.maximum(high, coefficient.high)
