"""The divergence and its transpose. Rank-local."""

import numpy as np

from qopt_mpi.arrays import FloatArray, apply_to_rows
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.reference import Basis, lagrange


def lower(basis: Basis) -> Basis:
    """The basis that holds the derivatives of this one."""
    return lagrange(basis.dim, basis.degree - 1)


def divergence(field: Field) -> Field:
    """div v, on the cells for which v has coefficients."""
    basis, cells = lower(field.basis), slice(0, len(field.coefficients))
    values = np.einsum("iiqn->nq", field.evaluate(cells, basis.nodes, 1))
    return Field(field.mesh, basis, values[:, None])


def divergence_transposed(mesh: Mesh, basis: Basis, weights: FloatArray) -> Functional:
    """v ↦ Σ weights · (div v at the nodes of `lower(basis)`); weights (n_owned, n_nodes)."""
    table = basis.tabulate(lower(basis).nodes, 1)
    slopes = apply_to_rows(table.swapaxes(1, 2).reshape(-1, table.shape[1]), weights)
    slopes = slopes.reshape(len(weights), mesh.dim, basis.size)
    return Functional(mesh, basis, mesh.gradients[mesh.owned, 1:].swapaxes(1, 2) @ slopes)
