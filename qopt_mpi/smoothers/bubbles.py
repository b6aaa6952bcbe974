"""The smoother of second-order problems on the reference cell: E = A + B(Id - A).

A averages at nodes. B = B_F + B_K(Id - B_F) adds face bubbles that restore the face moments up
to degree p - 1, then a cell bubble that restores the cell moments up to degree p - 2. All of it
is invariant under affine maps, so three matrices serve every cell.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.reference import Basis, face_vertices, lagrange, simplex_rule


@dataclass(frozen=True)
class LocalSmoother:
    """Eσ = own @ σ + averaged @ Aσ + faces @ {σ} in `basis`; {σ} is listed face after face."""

    basis: Basis
    own: FloatArray
    averaged: FloatArray
    faces: FloatArray


def bubble_projection(dim: int, degree: int, source: Basis) -> FloatArray:
    """The matrix of v ↦ Q in P_degree with ∫ Q q Φ = ∫ v q, where Φ is the product of all λ."""
    points, weights = simplex_rule(dim, degree + max(degree + dim + 1, source.degree))
    tests = lagrange(dim, degree).values(points)
    weighted = tests.T * weights
    return np.linalg.solve(weighted * points.prod(axis=1) @ tests, weighted @ source.values(points))


@cache
def local_smoother(dim: int, degree: int, kind: str, more: int = 0) -> LocalSmoother:
    """The matrices of "full", "first-order", "averaging" or "cell-moments".

    Args:
        more: So many further degrees of moments are conserved: integrals with the weight r need 1.
    """
    broken, on_faces = lagrange(dim, degree), lagrange(dim - 1, degree)
    nodal = lagrange(dim, 1) if kind == "first-order" else broken
    if kind == "averaging":
        none = np.zeros((broken.size, (dim + 1) * on_faces.size))
        return LocalSmoother(broken, np.zeros((broken.size,) * 2), np.eye(broken.size), none)
    face_degree = degree - 1 + more
    cell_degree = face_degree if kind == "cell-moments" else face_degree - 1
    basis = lagrange(dim, cell_degree + dim + 1)
    nodes, lower = basis.nodes, lagrange(dim, face_degree)

    projection = bubble_projection(dim - 1, face_degree, on_faces)
    faces = np.hstack(
        [
            nodes[:, vertices].prod(axis=1)[:, None] * lower.values(nodes)[:, own] @ projection
            for vertices, own in zip(face_vertices(dim), lower.face_nodes, strict=True)
        ]
    )
    averaged = nodal.values(nodes) - faces @ nodal.values(broken.nodes[broken.face_nodes.ravel()])
    cell = np.zeros((basis.size, basis.size))
    if cell_degree >= 0:
        bubbles = nodes.prod(axis=1)[:, None] * lagrange(dim, cell_degree).values(nodes)
        cell = bubbles @ bubble_projection(dim, cell_degree, basis)
    rest = np.eye(basis.size) - cell
    return LocalSmoother(basis, cell @ broken.values(nodes), rest @ averaged, rest @ faces)
