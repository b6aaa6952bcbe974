"""Quadrature and bases on the reference simplex."""

from math import factorial, prod

import numpy as np
import pytest

from qopt_mpi.arrays import row_keys
from qopt_mpi.reference import children, closed_rule, face_vertices, lagrange, lattice, simplex_rule


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [0, 1, 4, 9, 14])
@pytest.mark.parametrize("rule", [simplex_rule, closed_rule])
def test_rules_integrate_monomials(dim, degree, rule):
    points, weights = rule(dim, degree)
    for powers in lattice(dim, degree).tolist():
        mean = factorial(dim) * prod(map(factorial, powers)) / factorial(degree + dim)
        assert weights @ (points**powers).prod(axis=1) == pytest.approx(mean, rel=1e-12)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(1, 5), (2, 2), (2, 9), (3, 4)])
def test_bases_reproduce_a_polynomial_and_its_derivatives(dim, degree, split):
    basis, slopes = lagrange(dim, degree, split), np.arange(1.0, dim + 1) / dim
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 20)
    coefficients = (1 + basis.nodes[:, 1:] @ slopes) ** degree
    inner = 1 + points[:, 1:] @ slopes
    factors = [np.ones(1), degree * slopes, degree * (degree - 1) * np.kron(slopes, slopes)]
    for order, factor in enumerate(factors):
        expected = np.outer(factor, inner ** (degree - order))
        assert basis.tabulate(points, order) @ coefficients == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_face_nodes_come_in_the_order_of_the_face(dim):
    basis = lagrange(dim, 4)
    for nodes, vertices in zip(basis.face_nodes, face_vertices(dim), strict=True):
        assert (basis.indices[nodes][:, vertices] == lattice(dim - 1, 4)).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_children_fill_their_parent_evenly(dim):
    corners = lagrange(dim, 2).nodes[children(dim)]
    assert np.abs(np.linalg.det(corners)) == pytest.approx([0.5**dim] * 2**dim)
    assert corners.mean(axis=(0, 1)) == pytest.approx(1 / (dim + 1))


def test_keys_of_large_vertex_numbers_do_not_overflow():
    top = 2**22 - 1
    rows = np.array([[0, 5, 7], [2**20, 5, 7], [top, top, top], [0, 5, 7]])
    keys = row_keys(rows)
    assert keys[0] == keys[3]
    assert len(set(keys.tolist())) == 3
