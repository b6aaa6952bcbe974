"""Hooke's law, the motions that it does not resist, and the divergence. Rank-local."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, apply_to_rows
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.null_space import ZeroEnergyModes
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis, lagrange

_ADVICE = "Add a [[boundary]] entry that prevents this motion, or balance the load."


@dataclass(frozen=True)
class Hooke:
    """∇u ↦ 2μ ε(u) + λ (div u) I, with μ and λ by local cell."""

    mu: FloatArray
    lame: FloatArray

    def __call__(self, cells: Selection, gradient: FloatArray) -> FloatArray:
        stress = gradient + gradient.swapaxes(0, 1)
        stress *= self.mu[cells]
        volumetric = self.lame[cells] * np.einsum("ii...->...", gradient)
        for i in range(len(stress)):
            stress[i, i] += volumetric
        return stress


def rigid_motions(dim: int) -> ZeroEnergyModes:
    """The translations, then the rotations."""
    planes = {"in the plane": (0, 1)}
    if dim == 3:
        planes = {"about x": (1, 2), "about y": (2, 0), "about z": (0, 1)}
    affine = np.zeros((dim + len(planes), dim, dim + 1))
    affine[:dim, :, 0] = np.eye(dim)
    for motion, (i, j) in enumerate(planes.values(), dim):
        affine[motion, i, 1 + j], affine[motion, j, 1 + i] = -1, 1
    names = [f"translation along {axis}" for axis in "xyz"[:dim]]
    return ZeroEnergyModes(affine, names + [f"rotation {plane}" for plane in planes], _ADVICE)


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
