"""L² projections on broken polynomials, in the mesh's measure. Rank-local."""

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.fem.measure import weighted
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.reference import Basis


def products(
    mesh: Mesh, basis: Basis, cells: Selection, degree: int, factor: Sampled | None = None
) -> FloatArray:
    """∫ factor φ_i φ_j by a rule of this degree, shape (n, size, size)."""
    points, weights = basis.rule(degree)
    table = basis.values(points)
    weights = weighted(mesh, cells, points, weights[:, None] * mesh.volumes[cells])
    weights = weights if factor is None else weights * factor(cells, points)
    return np.tensordot(weights, table[:, :, None] * table[:, None], (0, 0))


def from_moments(mesh: Mesh, basis: Basis, cells: Selection, moments: FloatArray) -> FloatArray:
    """The coefficients (n, k, size) of the functions with these integrals against the basis."""
    if not mesh.axisymmetric:
        return np.tensordot(moments, np.linalg.inv(basis.mass), 1) / mesh.volumes[cells, None, None]
    masses = products(mesh, basis, cells, 2 * basis.degree + 1)
    if basis.size == 1:
        return np.asarray(moments / masses)
    return np.linalg.solve(masses, moments.swapaxes(1, 2)).swapaxes(1, 2)


def projected(
    mesh: Mesh, basis: Basis, function: Sampled, width: int, degree: int, count: int
) -> FloatArray:
    """The coefficients (count, width, size) of a function, on the first `count` local cells."""
    points, weights = basis.rule(degree)
    table, found = basis.values(points).T * weights, np.empty((count, width, basis.size))
    for part in chunks(count, width * len(points)):
        values = weighted(mesh, part, points, function(part, points) * mesh.volumes[part])
        values = np.broadcast_to(values, (width, len(points), values.shape[-1]))
        found[part] = from_moments(mesh, basis, part, (table @ values).transpose(2, 0, 1))
    return found
