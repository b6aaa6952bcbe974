"""Strain and stress, by cell and recovered at the nodes."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.averaging import recovered
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.projection import projected
from qopt_mpi.fem.recovery import fitted_at_boundaries
from qopt_mpi.fem.terms import VARYING
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.parallel import together
from qopt_mpi.problems.base import Outputs
from qopt_mpi.problems.solid import AS_MATRIX, Solid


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
    solid: Solid, solution: Field, volumetric: Field | None, expansion: Field | None
) -> Field:
    """Six components of the strain, then of the stress, in P_{p-1} on all local cells. Rank-local.

    Args:
        volumetric: The part of λ in the stress.
        expansion: αT.
    """
    mesh, basis = solution.mesh, lower(solution.basis)

    def sample(cells: Selection, points: FloatArray) -> FloatArray:
        strain = solid.strain(solution, cells, points)
        free = 0.0 if expansion is None else expansion.evaluate(cells, points)
        stress = solid.stress(cells, points, strain - solid.expanding[:, None, None] * free)
        if volumetric is not None:
            normal = volumetric.evaluate(cells, points)
            stress[: 2 if solid.thin else 3] += normal
            if solid.thin:
                # The thickness changes so that σ_zz vanishes.
                strain[2] = free - normal / (2 * solid.law.leading(cells, points))
        return np.concatenate([strain, stress])

    if solid.law.varies or mesh.axisymmetric:
        values = projected(mesh, basis, sample, 12, 2 * basis.degree + VARYING, mesh.n_local)
    else:
        values = np.empty((mesh.n_local, 12, basis.size))
        for part in chunks(mesh.n_local, 12 * basis.size):
            values[part] = sample(part, basis.nodes).transpose(2, 0, 1)
    return Field(mesh, basis, values)


def elastic_outputs(
    solid: Solid,
    regions: IntArray,
    solution: Field,
    volumetric: Field | None,
    expansion: Field | None = None,
) -> Outputs:
    """Cell means, and values that are recovered at the nodes within each material. Collective."""
    mesh, dim = solution.mesh, solution.mesh.dim
    with together(mesh.comm):
        both = tensors(solid, solution, volumetric, expansion)
    fitted = fitted_at_boundaries(both, regions) if solution.basis.degree == 1 else None

    @cache
    def smooth(first: int) -> Field:
        chosen = slice(first, first + 6)
        found = recovered(Field(mesh, both.basis, both.coefficients[:, chosen]), regions)
        if fitted is not None:
            found.coefficients[fitted.cells, :, fitted.vertices] = fitted.values[:, chosen]
        return found

    def strain(cells: Selection, points: FloatArray) -> FloatArray:
        return smooth(0).evaluate(cells, points)

    def stress(cells: Selection, points: FloatArray) -> FloatArray:
        return smooth(6).evaluate(cells, points)

    def matrix(cells: Selection, points: FloatArray) -> FloatArray:
        return stress(cells, points)[AS_MATRIX[:dim, :dim].ravel()]

    def hoop(cells: Selection, points: FloatArray) -> FloatArray:
        return stress(cells, points)[2:3]

    def equivalent(cells: Selection, points: FloatArray) -> FloatArray:
        return von_mises(stress(cells, points))[None]

    means = both.coefficients[mesh.owned] @ both.basis.mass.sum(axis=0)
    by_cell = {"cell_strain": means[:, :6], "cell_stress": means[:, 6:]}
    return Outputs(
        solution.basis.degree,
        {"strain": strain, "stress": stress, "von_mises": equivalent},
        {**by_cell, "cell_von_mises": von_mises(means[:, 6:].T)},
        {"stress": (matrix, (dim, dim)), "von_mises": (equivalent, ())}
        | ({"hoop_stress": (hoop, ())} if mesh.axisymmetric else {}),
    )
