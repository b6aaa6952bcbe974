"""The weight of every integral: 1, or 2πr on the section of a body of revolution. Rank-local."""

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.mesh.mesh import Mesh, Selection


def radius(mesh: Mesh, cells: Selection, points: FloatArray) -> FloatArray:
    """The distance from the axis, shape (q, n)."""
    return np.maximum(mesh.points(cells, points)[0], 0.0)


def weighted(mesh: Mesh, cells: Selection, points: FloatArray, values: FloatArray) -> FloatArray:
    """Values (..., q, n) at points of n cells, times the weight."""
    return values * (2 * np.pi * radius(mesh, cells, points)) if mesh.axisymmetric else values


def weight_degree(mesh: Mesh) -> int:
    """What the weight adds to the degree of an integrand."""
    return int(mesh.axisymmetric)
