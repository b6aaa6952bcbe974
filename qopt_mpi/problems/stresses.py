"""Strain and stress, by cell and recovered at the nodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.averaging import recovered
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.problems.base import Outputs, ProblemData

# ParaView's order: XX YY ZZ XY YZ XZ.
_ROWS, _COLUMNS = np.array([[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]])
_AS_MATRIX = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])


@dataclass(frozen=True)
class Displacement(Field):
    """U with ghosts, and λ div U as the solver found it.

    Multiplying div U by a large λ would multiply the solver's error too.
    """

    volumetric: Field


def von_mises(stress: FloatArray) -> FloatArray:
    """√(3/2) times the norm of the deviator, of six components on the first axis."""
    differences = stress[:3] - stress[[1, 2, 0]]
    return np.sqrt((differences**2).sum(axis=0) / 2 + 3 * (stress[3:] ** 2).sum(axis=0))


def tensors(
    solution: Field, volumetric: Field, material: Mapping[str, FloatArray]
) -> tuple[Field, Field]:
    """Strain and stress with six components, on all local cells. Rank-local."""
    mesh, basis = solution.mesh, volumetric.basis
    gradient = solution.evaluate(slice(None), basis.nodes, 1)
    strain = np.zeros((6, basis.size, mesh.n_local))
    for k in np.flatnonzero(mesh.dim > _COLUMNS):
        strain[k] = (gradient[_ROWS[k], _COLUMNS[k]] + gradient[_COLUMNS[k], _ROWS[k]]) / 2
    normal = volumetric.coefficients[:, 0].T
    stress = 2 * material["mu"] * strain
    stress[:3] += normal
    # In plane stress the thickness changes so that σ_zz vanishes.
    thin = material["lambda_z"] != material["lambda"]
    strain[2] -= thin * normal / (2 * material["mu"])
    stress[2] *= ~thin
    return Field(mesh, basis, strain.transpose(2, 0, 1)), Field(
        mesh, basis, stress.transpose(2, 0, 1)
    )


def elastic_outputs(solution: Field, volumetric: Field, data: ProblemData) -> Outputs:
    """Cell means, and nodal means within each material. Rank-local."""
    mesh, dim = solution.mesh, solution.mesh.dim
    material = {name: coefficient.by_cell for name, coefficient in data.material.items()}
    fields = dict(zip(("strain", "stress"), tensors(solution, volumetric, material), strict=True))

    @cache
    def smooth(name: str) -> Field:
        return recovered(fields[name], data.regions)

    def strain(cells: Selection, points: FloatArray) -> FloatArray:
        return smooth("strain").evaluate(cells, points)

    def stress(cells: Selection, points: FloatArray) -> FloatArray:
        return smooth("stress").evaluate(cells, points)

    def matrix(cells: Selection, points: FloatArray) -> FloatArray:
        return stress(cells, points)[_AS_MATRIX[:dim, :dim].ravel()]

    def equivalent(cells: Selection, points: FloatArray) -> FloatArray:
        return von_mises(stress(cells, points))[None]

    weights = volumetric.basis.mass.sum(axis=0)
    means = {f"cell_{name}": f.coefficients[mesh.owned] @ weights for name, f in fields.items()}
    return Outputs(
        solution.basis.degree,
        {"strain": strain, "stress": stress, "von_mises": equivalent},
        {**means, "cell_von_mises": von_mises(means["cell_stress"].T)},
        {"stress": (matrix, (dim, dim)), "von_mises": (equivalent, ())},
    )
