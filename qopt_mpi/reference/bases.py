"""Other bases of P_p, as matrices whose columns are their functions in the Lagrange basis.

Function i belongs to the vertex, edge, face or cell that Lagrange node i lies in, and vanishes on
the faces that do not contain it. So they are numbered and joined across cells as the nodes are.
"""

from functools import cache
from math import factorial

import numpy as np
from scipy.linalg import eigh

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.reference.basis import Basis, regular_stiffness
from qopt_mpi.reference.simplex import lattice


def bernstein(degree: int, points: FloatArray) -> FloatArray:
    """Bernstein's polynomials at points (q, dim + 1), in the lattice's order; shape (q, size)."""
    indices = lattice(points.shape[1] - 1, degree)
    factorials = np.array([factorial(k) for k in range(degree + 1)], float)
    powers = points[:, :, None] ** np.arange(degree + 1)
    monomials = powers[:, np.arange(points.shape[1]), indices].prod(axis=2)
    return np.asarray(monomials * (factorials[-1] / factorials[indices].prod(axis=1)))


def entities(basis: Basis) -> IntArray:
    """For each node, the vertices of what it lies in, as bits."""
    return np.asarray((basis.indices > 0) @ (1 << np.arange(basis.dim + 1)))


@cache
def low_energy(basis: Basis, reaction: float = 0.0) -> FloatArray:
    """A basis in which Jacobi's method relaxes well at any degree, after Sherwin and Casarin.

    On the regular simplex, each function has the least energy that its values on its own entity
    allow, and those of one entity are orthogonal. The energy is |∇v|² + reaction v².
    """
    if basis.degree <= 2:
        return np.eye(basis.size)  # Lagrange's basis is as good there.
    energy, bits = regular_stiffness(basis) + reaction * basis.mass, entities(basis)
    table, modes = np.eye(basis.size), {}
    for entity in np.unique(bits).tolist():
        own, around = bits == entity, (bits & entity == entity) & (bits != entity)
        table[np.ix_(around, own)] = -np.linalg.solve(
            energy[np.ix_(around, around)], energy[np.ix_(around, own)]
        )
        shapes, kind = table[:, own], bin(entity).count("1")
        # Entities of a kind must share their modes, which equal eigenvalues leave open.
        if kind not in modes:
            modes[kind] = eigh(shapes.T @ energy @ shapes, shapes.T @ basis.mass @ shapes)[1]
        table[:, own] = shapes @ (modes[kind] / np.abs(modes[kind]).max(axis=0))
    return table


@cache
def from_bernstein(basis: Basis) -> FloatArray:
    """Bernstein's basis: from its coefficients to the values at the nodes."""
    return np.ascontiguousarray(bernstein(basis.degree, basis.nodes))


@cache
def to_bernstein(basis: Basis) -> FloatArray:
    """From the values at the nodes to Bernstein's coefficients."""
    return inverted(basis, from_bernstein(basis))


def inverted(basis: Basis, shapes: FloatArray) -> FloatArray:
    """The inverse, with the exact zeros that keep each function within its entity's cells."""
    bits = entities(basis)
    return np.where(bits[:, None] & bits == bits, np.linalg.inv(shapes), 0.0)
