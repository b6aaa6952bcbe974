"""Raviart-Thomas fields on the reference cell, in orthonormal polynomials. Rank-local.

A flux σ has the components |K| σ·∇λ_a, a = 1 ... d, so that Piola's map is built in. Each is given
by its coefficients in `orthonormal`, and so are |K| div σ, and |F| σ·n on each face.
"""

from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg import null_space, orth

from qopt_mpi.arrays import FloatArray
from qopt_mpi.reference import Basis, face_vertices, lagrange, on_face, simplex_rule


class _Orthonormal(Basis):
    def __init__(self, dim: int, degree: int) -> None:
        super().__init__(dim, degree, False)
        self.whole, self.shapes = lagrange(dim, degree), np.ones((1, 1))
        if degree:
            lower = orthonormal(dim, degree - 1).values(self.nodes)
            root = np.linalg.cholesky(self.whole.mass).T
            self.shapes = np.hstack([lower, np.linalg.solve(root, null_space((root @ lower).T))])

    def tabulate(self, points: FloatArray, order: int = 0) -> FloatArray:
        return self.whole.tabulate(points, order) @ self.shapes


@cache
def orthonormal(dim: int, degree: int) -> Basis:
    """A basis that is orthonormal in the mean. It begins with that of the degree below, and 1."""
    return _Orthonormal(dim, degree if dim else 0)


@cache
def coefficients(basis: Basis, degree: int, order: int = 0) -> FloatArray:
    """From a basis to its reference derivatives, projected on `degree`; (dim^order, size, m)."""
    points, weights = simplex_rule(basis.dim, basis.degree + degree)
    return orthonormal(basis.dim, degree).values(points).T * weights @ basis.tabulate(points, order)


@cache
def traces(basis: Basis, degree: int) -> FloatArray:
    """From a basis to its traces, projected on `degree`; shape (dim + 1, size, m)."""
    points, weights = simplex_rule(basis.dim - 1, basis.degree + degree)
    tests = orthonormal(basis.dim - 1, degree).values(points).T * weights
    return np.array([tests @ basis.values(on_face(points, f)) for f in range(basis.dim + 1)])


class RaviartThomas:
    """The fields P_k^d + x P_k. Get them from `raviart_thomas`.

    Attributes:
        size, on_face: The number of polynomials of degree k in a cell, and on a face.
        divergence: Of a field in P_k^d, shape (size, dim * size).
        outflow: Likewise on each face, shape (dim + 1, on_face, dim * size).
        lift: From -divergence and the outflows, if they balance, to a field of degree k + 1 that
            has them; shape (dim, its size, size + (dim + 1) * on_face).
        ridges: The vertices of each vertex of a triangle, or edge of a tetrahedron.
        curls: The fields without divergence, shape (dim, size, m), for a cell of positive
            orientation: one around each ridge, then those of each face, then those inside.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        cell, above = orthonormal(dim, degree), orthonormal(dim, degree + 1)
        self.size, self.on_face = cell.size, orthonormal(dim - 1, degree).size
        divergence = coefficients(above, degree, 1).swapaxes(0, 1)
        normals = dim * np.vstack([np.ones(dim), -np.eye(dim)])
        outflow = np.einsum("fa,fij->fiaj", normals, traces(above, degree))
        self.divergence = divergence[..., : cell.size].reshape(cell.size, -1)
        self.outflow = outflow[..., : cell.size].reshape(dim + 1, self.on_face, -1)

        points, weights = simplex_rule(dim, 2 * degree + 2)
        radial = above.values(points).T * weights @ (points.T[1:, :, None] * cell.values(points))
        plain = np.kron(np.eye(dim), np.eye(above.size, cell.size))
        fields = orth(np.hstack([plain, radial.reshape(dim * above.size, -1)]), 1e-9)
        # Of least energy on the regular simplex, where all faces are alike.
        regular = np.kron(np.eye(dim) + 1, np.eye(above.size))
        fields = fields @ np.linalg.inv(np.linalg.cholesky(fields.T @ regular @ fields)).T
        data = np.vstack([-divergence, *outflow]).reshape(-1, len(fields)) @ fields
        lift = fields @ np.linalg.pinv(data, 1e-9)
        self.lift = lift.reshape(dim, above.size, -1)

        self.ridges = np.array(list(combinations(range(dim + 1), dim - 1)) if dim > 1 else [], int)
        # Cells agree on the order of their vertices, so this orients every face alike.
        sides = lift[:, cell.size :].reshape(len(lift), dim + 1, -1)
        sides = sides * (-1) ** np.arange(dim + 1)[:, None]
        around = np.zeros((dim + 1, len(self.ridges)))
        for face, vertices in enumerate(face_vertices(dim) if dim > 1 else ()):
            for place in range(dim):
                around[face, (self.ridges == np.delete(vertices, place)).all(1)] = (-1) ** place
        modes = np.linalg.eigh(sides[:, 0, 1:].T @ regular @ sides[:, 0, 1:])[1]
        of_faces = (sides[..., 1:] @ modes).reshape(len(lift), -1)
        curls = np.hstack([sides[..., 0] @ around, of_faces, fields @ null_space(data, 1e-9)])
        self.curls = curls.reshape(dim, above.size, -1)[:, : cell.size]


@cache
def raviart_thomas(dim: int, degree: int) -> RaviartThomas:
    """The one table for these."""
    return RaviartThomas(dim, degree)
