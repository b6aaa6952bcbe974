"""Slopes, bending moments, shear forces and stresses."""

from functools import cache

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.averaging import recovered
from qopt_mpi.fem.fields import Field, Sampled
from qopt_mpi.fem.form import Form
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.parallel import global_max
from qopt_mpi.problems.base import Outputs, ProblemData
from qopt_mpi.reference import lagrange


def plate_outputs(form: Form, data: ProblemData, solution: Field, smoothed: Field) -> Outputs:
    """The slope ∇EU, the moments -M(U) and their divergence, made continuous in each material.

    With that sign, a positive moment stretches the face towards which the deflection counts as
    positive. The surface stress 6M/t² is the one on that face. Collective.
    """
    mesh, thickness = form.mesh, data.material["thickness"]

    def cell_moments() -> Field:
        basis = lagrange(2, form.basis.degree - 2 + form.law.varies)
        values = np.empty((mesh.n_local, 3, basis.size))
        for part in chunks(mesh.n_local, 4 * basis.size):
            stress = form.law(part, basis.nodes, solution.evaluate(part, basis.nodes, 2))[0]
            values[part] = -stress[[0, 1, 0], [0, 1, 1]].transpose(2, 0, 1)
        return Field(mesh, basis, values)

    @cache
    def shearing() -> Field:
        moments = cell_moments()
        basis = lagrange(2, moments.basis.degree - 1)
        xx, yy, xy = moments.evaluate(slice(None), basis.nodes, 1)
        values = np.array([xx[0] + xy[1], xy[0] + yy[1]]).transpose(2, 0, 1)
        return recovered(Field(mesh, basis, values), data.regions)

    @cache
    def bending() -> Field:
        return recovered(cell_moments(), data.regions)

    def shear(cells: Selection, points: FloatArray) -> FloatArray:
        return shearing().evaluate(cells, points)

    def slope(cells: Selection, points: FloatArray) -> FloatArray:
        return smoothed.evaluate(cells, points, 1)[0]

    def moments(cells: Selection, points: FloatArray) -> FloatArray:
        return bending().evaluate(cells, points)

    def matrix(cells: Selection, points: FloatArray) -> FloatArray:
        return moments(cells, points)[[0, 2, 2, 1]]

    def tensor(cells: Selection, points: FloatArray) -> FloatArray:
        xx, yy, xy = moments(cells, points)
        return np.array([xx, yy, 0 * xx, xy, 0 * xx, 0 * xx])

    def surface_stress(cells: Selection, points: FloatArray) -> FloatArray:
        return 6 * tensor(cells, points) / thickness(cells, points) ** 2

    def von_mises(cells: Selection, points: FloatArray) -> FloatArray:
        xx, yy, _, xy = surface_stress(cells, points)[:4]
        return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)[None]

    points = {"slope": slope, "moments": tensor}
    if not global_max(mesh.comm, int(np.isnan(thickness.by_cell).any())):
        points |= {"surface_stress": surface_stress, "von_mises": von_mises}
    probes: dict[str, tuple[Sampled, tuple[int, ...]]] = {
        "slope": (slope, (2,)),
        "moments": (matrix, (2, 2)),
    }
    if form.basis.degree >= 3:
        points["shear"], probes["shear"] = shear, (shear, (2,))
    return Outputs(max(form.basis.degree, 3), points, probes=probes)
