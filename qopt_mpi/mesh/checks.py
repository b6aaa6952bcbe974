"""Refusing cells that are flat, repeated or overlapping. Rank-local."""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.geometry import format_point, quality

# Below this quality a cell's volume is rounding error.
_FLAT = 1e-13


def check_volumes(cells: Cells, volumes: FloatArray, face_diameters: FloatArray) -> None:
    """Every cell must have a volume."""
    flat = np.flatnonzero(quality(cells.corners.shape[2], volumes, face_diameters) < _FLAT)
    if not len(flat):
        return
    extent = np.ptp(cells.corners[flat], axis=1).max()
    if extent and not 1e-90 < extent < 1e90:
        raise InputError(
            f"mesh: cells of the size {extent:.2g} are beyond double precision; "
            "use other units, or another `scale`"
        )
    raise InputError(f"mesh: {_name(cells, flat)} has zero volume; remove it or mesh again")


def check_overlaps(cells: Cells, opposite: IntArray, crowded: IntArray) -> None:
    """No cell may be repeated, and no face have three cells. The arrays are `match_sides`'s."""
    width = opposite.shape[1]
    first, second = opposite[:, 0], opposite[:, 1]
    suspects = np.flatnonzero((first // width == second // width) & (first >= 0))
    if len(crowded):
        suspects = np.flatnonzero(np.isin(cells.vertices, cells.vertices[crowded // width]).all(1))
    _, which, copies = np.unique(
        cells.vertices[suspects], axis=0, return_inverse=True, return_counts=True
    )
    repeated = suspects[copies[which.ravel()] > 1]
    if len(repeated):
        raise InputError(f"mesh: {_name(cells, repeated)} is repeated; remove the duplicate cells")
    if len(crowded):
        raise InputError(
            f"mesh: a face of {_name(cells, crowded // width)} belongs to three or more cells, so "
            "cells overlap; repair the geometry and mesh again"
        )


def _name(cells: Cells, rows: IntArray) -> str:
    cell = rows[cells.ids[rows].argmin()]
    centre = format_point(cells.corners[cell].mean(axis=0))
    return f"cell {cells.ids[cell] + 1} (counted in the file's order, centre {centre})"
