"""Scaling a mesh, and taking it as the section of a body of revolution. All collective."""

from copy import copy
from dataclasses import replace

import numpy as np

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, global_min

# A radius below this share of the cell's size is the rounding of a mesher.
_ON_AXIS = 1e-7


def scaled(mesh: Mesh, factor: float) -> Mesh:
    """The mesh with all coordinates multiplied."""
    if factor == 1:
        return mesh
    offsets = mesh.cells.offsets
    with np.errstate(over="ignore"):
        return mesh.moved(
            factor * mesh.corners,
            None if offsets is None else factor * offsets,
            tuple(replace(shape, scale=factor * shape.scale) for shape in mesh.shapes),
        )


def revolved(mesh: Mesh, axisymmetric: bool) -> Mesh:
    """The mesh as a section, with x exactly 0 on the axis, or as a plane mesh."""
    mesh = copy(mesh)
    mesh.axisymmetric = axisymmetric
    if not axisymmetric:
        return mesh
    if mesh.dim != 2:
        raise InputError(
            f"mesh.axisymmetric needs a 2D mesh of the section, but this mesh is {mesh.dim}D"
        )
    comm, radii = mesh.comm, mesh.corners[..., 0]
    near = np.abs(radii) <= _ON_AXIS * np.ptp(radii, axis=1, keepdims=True)
    rounding = global_max(comm, np.abs(radii[near]).max(initial=0.0))
    least = global_min(comm, radii.min(initial=np.inf))
    if least < -rounding:
        height = global_min(comm, mesh.corners[..., 1][radii == least].min(initial=np.inf))
        raise InputError(
            f"mesh.axisymmetric: x is the radius, but the mesh reaches "
            f"{format_point(np.array([least, height]))}; mesh only the half with x >= 0, with y "
            "along the axis"
        )
    if not rounding:
        return mesh
    corners = mesh.corners.copy()
    corners[..., 0][np.abs(radii) <= rounding] = 0.0
    return mesh.moved(corners, mesh.cells.offsets)
