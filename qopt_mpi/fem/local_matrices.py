"""Matrices by cell: reference tensors times a few numbers from the law and geometry. Rank-local.

Rows are test functions. A cell's m = c * basis.size functions are ordered by component first.
Where a coefficient varies there is a tensor, and a set of numbers, for each quadrature point.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.faces import contract
from qopt_mpi.fem.fields import transform
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.measure import weighted
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis, on_face, simplex_rule

Integrand = Callable[[Selection, FloatArray, Sequence[FloatArray]], Sequence[FloatArray]]


class Quadrature(NamedTuple):
    """The degree of a rule, and whether its points each need numbers of their own."""

    degree: int
    pointwise: bool


def cell_blocks(
    mesh: Mesh,
    basis: Basis,
    c: int,
    cells: Selection,
    orders: tuple[int, ...],
    integrand: Integrand,
    rule: Quadrature,
) -> FloatArray:
    """∫_K Σ_k integrand_k(s) : D^k σ, shape (n, m, m)."""
    points = basis.rule(rule.degree).points if rule.pointwise else centre(mesh.dim)
    volumes = weighted(mesh, cells, points, np.tile(mesh.volumes[cells], (len(points), 1)))
    inverse, count = mesh.inverse_jacobians(cells).swapaxes(0, 1), volumes.shape[1]
    responses = integrand(cells, points, _units(mesh, cells, c, orders))
    pulled = [
        transform(_merged(values * volumes), inverse, order).reshape(
            c, mesh.dim**order, c, -1, count
        )
        for order, values in zip(orders, responses, strict=True)
    ]
    numbers = np.concatenate(pulled, axis=1).swapaxes(1, 2).reshape(c, c, -1, count)
    return _combine(numbers, _cell_tensor(basis, orders, rule)).reshape(
        count, *[c * basis.size] * 2
    )


def face_rows(
    mesh: Mesh,
    basis: Basis,
    cells: Selection,
    law: Law,
    order: int,
    penalty: FloatArray,
    average: FloatArray | None,
    symmetry: float,
    rule: Quadrature,
) -> FloatArray:
    """The interior penalty terms in the rows of owned cells, shape (n, m, dim + 2, m).

    Block 0 has the cell's own columns, and block f + 1 those of its neighbour beyond face f.
    """
    sides, c = mesh.dim + 1, penalty.shape[2]
    m, count = c * basis.size, len(mesh.volumes[cells])
    inside = simplex_rule(mesh.dim - 1, rule.degree if rule.pointwise else 0).points
    points = np.array([on_face(inside, face) for face in range(sides)])
    tensors = _face_tensors(basis, order, average is not None, rule)
    rows, own_numbers = np.empty((count, m, sides + 1, m)), []

    def unit_trace(cells: Selection, normals: FloatArray) -> FloatArray:
        return contract(_unit_derivatives(mesh, cells, order - 1)[None], normals)[0][:, None]

    def unit_flux(cells: Selection, points: FloatArray, normals: FloatArray) -> FloatArray:
        stress = law(cells, points, _units(mesh, cells, c, (order,))[0])
        return contract(_merged(stress), normals).reshape(c, c, mesh.dim**order, -1, count)

    for face in range(sides):
        normals, others = mesh.normals(cells, face), mesh.neighbours[cells, face]
        opposite = mesh.opposite[cells, face]
        other_faces = opposite % sides
        area = weighted(
            mesh, cells, points[face], np.tile(mesh.areas[cells, face], (len(inside), 1))
        )
        weight = (np.eye(c)[..., None] * penalty[cells, face].T)[:, :, None, None] * area
        trace, other_trace = unit_trace(cells, normals), unit_trace(others, normals)
        own, other = [weight * _pairs(trace, trace)], [weight * -_pairs(trace, other_trace)]
        if average is not None:
            flux = unit_flux(cells, points[face], normals) * (average[cells, face] * area)
            beyond = points[other_faces].swapaxes(0, 1) if law.varies else points[face]
            other_flux = unit_flux(others, beyond, normals) * (average.ravel()[opposite] * area)
            adjoint = symmetry * flux.swapaxes(0, 1)
            own += [-_pairs(trace, flux), -_pairs(adjoint, trace)]
            other += [-_pairs(trace, other_flux), _pairs(adjoint, other_trace)]
        own_numbers += own
        # Padding with zeros for the neighbour's other faces is faster than sorting the cells.
        chosen = (other_faces == np.arange(sides)[:, None]) & (opposite >= 0)
        numbers = _merged(np.concatenate(other, axis=2))[:, :, None] * chosen[:, None]
        numbers = numbers.reshape(c, c, -1, count)
        rows[:, :, face + 1] = _combine(numbers, np.concatenate(tensors[face])).reshape(-1, m, m)
    own_tensors = np.concatenate([tensors[face, face] for face in range(sides)])
    numbers = _merged(np.concatenate(own_numbers, axis=2))
    rows[:, :, 0] = _combine(numbers, own_tensors).reshape(-1, m, m)
    return rows


def _merged(values: FloatArray) -> FloatArray:
    """(..., r, q, n) as (..., r * q, n)."""
    return values.reshape(*values.shape[:-3], -1, values.shape[-1])


def _combine(numbers: FloatArray, tensors: FloatArray) -> FloatArray:
    """Σ_t numbers[a, b, t, n] tensors[t, i, j], with the axes (n, a, i, b, j)."""
    c, _, terms, count = numbers.shape
    product = numbers.swapaxes(2, 3) @ tensors.reshape(terms, -1)
    return product.reshape(c, c, count, *tensors.shape[1:]).transpose(2, 0, 3, 1, 4)


def _pairs(left: FloatArray, right: FloatArray) -> FloatArray:
    """All products of (..., r, q, n) and (..., s, q, n), shape (..., r * s, q, n)."""
    product = left[..., :, None, :, :] * right[..., None, :, :, :]
    return product.reshape(*product.shape[:-4], -1, *product.shape[-2:])


def _unit_derivatives(mesh: Mesh, cells: Selection, order: int) -> FloatArray:
    """D^order v of a scalar v with one reference derivative 1; (*directions, dim^order, n)."""
    first = mesh.inverse_jacobians(cells).swapaxes(0, 1)
    if order == 0:
        return np.ones((1, first.shape[-1]))
    if order == 1:
        return first
    return _merged(first[:, None, :, None] * first[None, :, None])


def _units(mesh: Mesh, cells: Selection, c: int, orders: tuple[int, ...]) -> list[FloatArray]:
    """The derivatives of the c * r functions that have one reference derivative 1, of any order.

    Returns:
        For each order, shape (c, *directions, c * r, 1, n).
    """
    ends = np.cumsum([mesh.dim**order for order in orders])
    found = []
    for order, end in zip(orders, ends, strict=True):
        unit = _unit_derivatives(mesh, cells, order)
        *directions, size, count = unit.shape
        derivatives = np.zeros((c, *directions, c, ends[-1], count))
        for component in range(c):
            derivatives[component, ..., component, end - size : end, :] = unit
        found.append(derivatives.reshape(c, *directions, -1, 1, count))
    return found


def _products(left: FloatArray, right: FloatArray, weights: FloatArray, each: bool) -> FloatArray:
    """Products of two tables, at `each` point or summed; axes (r * s or r * s * q, i, j)."""
    products = np.einsum(f"rqi,q,sqj->rs{'q' * each}ij", left, weights, right, optimize=True)
    return products.reshape(-1, *products.shape[-2:])


@cache
def _cell_tensor(basis: Basis, orders: tuple[int, ...], rule: Quadrature) -> FloatArray:
    points, weights = basis.rule(rule.degree)
    table = np.concatenate([basis.tabulate(points, order) for order in orders])
    return np.ascontiguousarray(_products(table, table, weights, rule.pointwise))


@cache
def _face_tensors(basis: Basis, order: int, fluxes: bool, rule: Quadrature) -> FloatArray:
    """Means over a face of trace-trace, trace-flux and flux-trace; axes (face, face, t, i, j)."""
    points, weights = simplex_rule(basis.dim - 1, rule.degree)
    tables = [
        [basis.tabulate(on_face(points, face), k) for k in (order - 1, order)]
        for face in range(basis.dim + 1)
    ]
    terms = ((0, 0), (0, 1), (1, 0)) if fluxes else ((0, 0),)
    tensors = np.array(
        [
            [
                np.concatenate(
                    [_products(row[i], col[j], weights, rule.pointwise) for i, j in terms]
                )
                for col in tables
            ]
            for row in tables
        ]
    )
    # Exact zeros keep the matrices of subspaces sparse.
    tensors[np.abs(tensors) < 1e-15] = 0
    return tensors
