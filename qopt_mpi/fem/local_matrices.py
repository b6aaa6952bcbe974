"""The form's matrix by cell: reference tensors times a few geometric numbers. Rank-local.

Rows are test functions. A cell's m = c * basis.size functions are ordered by component first.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem.faces import contract
from qopt_mpi.fem.fields import transform
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.parallel import offset
from qopt_mpi.reference import Basis, on_face, simplex_rule


def cell_blocks(form: Form, cells: Selection) -> FloatArray:
    """∫_K stress(s) : D^k σ and the anchors, shape (n, m, m)."""
    numbers = _cell_numbers(form, cells, _unit_stress(form, cells))
    blocks = _combine(numbers, _cell_tensor(form.basis, form.order))
    return _add_anchors(form, cells, numbers, blocks.reshape(len(blocks), *[_width(form)] * 2))


def spring_blocks(form: Form, cells: IntArray) -> FloatArray:
    """The anchors' part of `cell_blocks`."""
    blocks = np.zeros((len(cells), *[_width(form)] * 2))
    if not len(cells):
        return blocks
    return _add_anchors(form, cells, _cell_numbers(form, cells, _unit_stress(form, cells)), blocks)


def local_springs(form: Form, space: MappedSpace) -> tuple[IntArray | None, FloatArray | None]:
    """For each local cell its anchor or -1, and all anchors' blocks on the space. Collective."""
    if form.anchors is None:
        return None, None
    mesh, cells = form.mesh, form.anchors.cells
    blocks = spring_blocks(replace(form, basis=space.basis), cells)
    if space.shapes is not None:
        shapes = np.kron(np.eye(form.components), space.shapes)
        blocks = shapes.T @ blocks @ shapes
    anchors = np.full(mesh.n_local, -1, np.int32)
    anchors[cells] = offset(mesh.comm, len(cells)) + np.arange(len(cells))
    return mesh.halo.update(anchors), np.concatenate(mesh.comm.allgather(blocks))


def block_rows(form: Form, cells: Selection) -> FloatArray:
    """The rows of owned cells, shape (n, m, dim + 2, m).

    Block 0 has the cell's own columns, and block f + 1 those of its neighbour beyond face f.
    """
    mesh, sides, m = form.mesh, form.mesh.dim + 1, _width(form)
    fluxes = form.average is not None
    stress = _unit_stress(form, cells)
    count = stress.shape[-1]
    rows = np.empty((count, m, sides + 1, m))
    tensors = _face_tensors(form.basis, form.order, fluxes)
    own_numbers = [_cell_numbers(form, cells, stress)]
    for face in range(sides):
        normals, area = mesh.normals(cells, face), mesh.areas[cells, face]
        opposite, others = mesh.opposite[cells, face], mesh.neighbours[cells, face]
        other_faces = opposite % sides
        penalty = np.eye(form.components)[..., None] * (form.penalty[cells, face].T * area)
        trace, other_trace = _unit_trace(form, cells, normals), _unit_trace(form, others, normals)
        own = [penalty[:, :, None] * _pairs(trace, trace)]
        other = [penalty[:, :, None] * -_pairs(trace, other_trace)]
        if form.average is not None:
            flux = _unit_flux(form, stress, normals) * (form.average[cells, face] * area)
            other_flux = _unit_flux(form, _unit_stress(form, others), normals)
            other_flux *= form.average.ravel()[opposite] * area
            adjoint = form.symmetry * flux.swapaxes(0, 1)
            own += [-_pairs(trace, flux), -_pairs(adjoint, trace)]
            other += [-_pairs(trace, other_flux), _pairs(adjoint, other_trace)]
        own_numbers += own
        # Padding with zeros for the neighbour's other faces is faster than sorting the cells.
        chosen = (other_faces == np.arange(sides)[:, None]) & (opposite >= 0)
        numbers = np.concatenate(other, axis=2)[:, :, None] * chosen[:, None]
        numbers = numbers.reshape(*numbers.shape[:2], -1, count)
        rows[:, :, face + 1] = _combine(numbers, np.concatenate(tensors[face])).reshape(-1, m, m)
    own_tensors = [_cell_tensor(form.basis, form.order), *(tensors[f, f] for f in range(sides))]
    blocks = _combine(np.concatenate(own_numbers, axis=2), np.concatenate(own_tensors))
    rows[:, :, 0] = _add_anchors(form, cells, own_numbers[0], blocks.reshape(-1, m, m))
    return rows


def _add_anchors(
    form: Form, cells: Selection, numbers: FloatArray, blocks: FloatArray
) -> FloatArray:
    """Add springs that are as stiff as their cell, whose `numbers` tell that."""
    if form.anchors is None:
        return blocks
    listed = np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells
    rows = np.flatnonzero(np.isin(listed, form.anchors.cells))
    if len(rows):
        c, size = form.components, form.mesh.dim**form.order
        stiffness = np.einsum("aarrn->n", numbers[..., rows].reshape(c, c, size, size, -1))
        motions = form.anchors.motions[np.searchsorted(form.anchors.cells, listed[rows])]
        springs = motions @ form.basis.values(np.eye(form.mesh.dim + 1))
        springs = springs.reshape(len(rows), -1, _width(form))
        blocks[rows] += np.einsum("n,nki,nkj->nij", stiffness, springs, springs)
    return blocks


def _width(form: Form) -> int:
    return form.components * form.basis.size


def _combine(numbers: FloatArray, tensors: FloatArray) -> FloatArray:
    """Σ_t numbers[a, b, t, n] tensors[t, i, j], with the axes (n, a, i, b, j)."""
    c, _, terms, count = numbers.shape
    product = numbers.swapaxes(2, 3) @ tensors.reshape(terms, -1)
    return product.reshape(c, c, count, *tensors.shape[1:]).transpose(2, 0, 3, 1, 4)


def _pairs(left: FloatArray, right: FloatArray) -> FloatArray:
    """All products of (..., r, n) and (..., s, n), shape (..., r * s, n)."""
    product = left[..., :, None, :] * right[..., None, :, :]
    return product.reshape(*product.shape[:-3], -1, product.shape[-1])


def _unit_derivatives(form: Form, cells: Selection, order: int) -> FloatArray:
    """D^order v of a scalar v with one reference derivative 1; (*directions, dim^order, n)."""
    jacobians = form.mesh.inverse_jacobians(cells)
    if order == 0:
        return np.ones((1, jacobians.shape[-1]))
    first = jacobians.swapaxes(0, 1)
    return first if order == 1 else _pairs(first[:, None], first[None])


def _unit_stress(form: Form, cells: Selection) -> FloatArray:
    """The stress of each component's unit derivatives; (c, *directions, c * dim^order, n)."""
    unit, c = _unit_derivatives(form, cells, form.order), form.components
    derivatives = np.zeros((c, *unit.shape[:-2], c, *unit.shape[-2:]))
    for component in range(c):
        derivatives[component, ..., component, :, :] = unit
    return form.stress(cells, derivatives.reshape(c, *unit.shape[:-2], -1, unit.shape[-1]))


def _unit_trace(form: Form, cells: Selection, normals: FloatArray) -> FloatArray:
    return contract(_unit_derivatives(form, cells, form.order - 1)[None], normals)[0]


def _unit_flux(form: Form, stress: FloatArray, normals: FloatArray) -> FloatArray:
    c = form.components
    return contract(stress, normals).reshape(c, c, -1, normals.shape[1])


def _cell_numbers(form: Form, cells: Selection, stress: FloatArray) -> FloatArray:
    """|K| stress(b, s) : unit(a, r), with the axes (a, b, r * s, n)."""
    c, size = form.components, form.mesh.dim**form.order
    pulled = transform(stress, form.mesh.inverse_jacobians(cells).swapaxes(0, 1), form.order)
    numbers = pulled.reshape(c, size, c, size, -1).swapaxes(1, 2) * form.mesh.volumes[cells]
    return numbers.reshape(c, c, size * size, -1)


def _products(left: FloatArray, right: FloatArray, weights: FloatArray) -> FloatArray:
    products = np.einsum("rqi,q,sqj->rsij", left, weights, right)
    return products.reshape(-1, *products.shape[2:])


@cache
def _cell_tensor(basis: Basis, order: int) -> FloatArray:
    points, weights = basis.rule(2 * (basis.degree - order))
    table = basis.tabulate(points, order)
    return _products(table, table, weights)


@cache
def _face_tensors(basis: Basis, order: int, fluxes: bool) -> FloatArray:
    """Means over a face of trace-trace, trace-flux and flux-trace; axes (face, face, t, i, j)."""
    points, weights = simplex_rule(basis.dim - 1, 2 * (basis.degree - order + 1))
    tables = [
        [basis.tabulate(on_face(points, face), k) for k in (order - 1, order)]
        for face in range(basis.dim + 1)
    ]
    terms = ((0, 0), (0, 1), (1, 0)) if fluxes else ((0, 0),)
    tensors = np.array(
        [
            [
                np.concatenate([_products(row[i], col[j], weights) for i, j in terms])
                for col in tables
            ]
            for row in tables
        ]
    )
    # Exact zeros keep the matrices of subspaces sparse.
    tensors[np.abs(tensors) < 1e-15] = 0
    return tensors
