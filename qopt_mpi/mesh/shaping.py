"""Giving shapes to a mesh, after checking that they fit it."""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.numbering import largest
from qopt_mpi.mesh.refine.snap import FARTHEST, snap
from qopt_mpi.mesh.shapes import Shape, distances, project, side_shapes
from qopt_mpi.parallel import together
from qopt_mpi.reference import face_vertices, lagrange

# How far a vertex may be from its shape, over the size of its face: without a note, and at most.
_NEAR, _FAR = 0.01, 0.25


def with_shapes(mesh: Mesh, shapes: Sequence[Shape]) -> tuple[Mesh, list[str]]:
    """The mesh with further shapes, which replace any earlier on their faces; and notes.

    Collective.

    Raises:
        InputError: A level is far from its faces, or has no gradient there.
    """
    if mesh.dim == 1:
        raise InputError(f"{shapes[0].key}: a 1D mesh has no faces that could be curved")
    new = {(shape.on, shape.outer) for shape in shapes}
    kept = [shape for shape in mesh.shapes if (shape.on, shape.outer) not in new]
    offsets = mesh.cells.offsets
    if offsets is None:
        offsets = np.zeros((mesh.n_local, lagrange(mesh.dim, 2).size, mesh.dim))
    mesh = mesh.moved(mesh.corners, offsets, (*kept, *shapes))
    with together(mesh.comm):
        _check_overlaps(mesh, shapes)
        gaps, places, which = _check_levels(mesh, len(kept))
    gap, place, shape = largest(mesh, gaps, places, which)
    notes = []
    if gap > _NEAR:
        notes.append(
            f"the vertex at {place} is {gap:.0%} of a face's size off {mesh.shapes[shape].key}."
            "level. The level was taken as true, and vertices were moved onto it"
        )
    return snap(mesh), notes


def _check_overlaps(mesh: Mesh, shapes: Sequence[Shape]) -> None:
    last, first = (
        side_shapes(order, mesh.face_tags, mesh.cells.face_labels, mesh.boundary)
        for order in (shapes, shapes[::-1])
    )
    both = np.argwhere((last >= 0) & (last != len(shapes) - 1 - first))
    if len(both):
        cell, face = both[0]
        centre = format_point(mesh.corners[cell, face_vertices(mesh.dim)[face]].mean(axis=0))
        raise InputError(
            f"{shapes[-1 - first[cell, face]].key} and {shapes[last[cell, face]].key} both have "
            f"the face at {centre}; a face stands for one surface"
        )


def _check_levels(mesh: Mesh, first: int) -> tuple[FloatArray, FloatArray, IntArray]:
    """Check the shapes from `first` on; return their vertices' gaps, places and shapes."""
    cells, faces = np.nonzero(mesh.side_shapes[mesh.owned] >= first)
    corners = mesh.corners[cells[:, None], face_vertices(mesh.dim)[faces]]
    start = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    is_vertex = np.tile(np.arange(mesh.dim + 1) < mesh.dim, len(cells))
    which = mesh.side_shapes[cells, faces].repeat(mesh.dim + 1)
    sizes = mesh.face_diameters[cells, faces].repeat(mesh.dim + 1)
    start = start.reshape(-1, mesh.dim)
    x, arrived = project(mesh.shapes, (np.arange(len(start)), which), start, sizes)
    gaps = np.linalg.norm(x - start, axis=1) / sizes

    def refuse(wrong: BoolArray, text: str) -> None:
        if wrong.any():
            row = wrong.argmax()
            shape, place = mesh.shapes[which[row]], start[row : row + 1]
            text = text.format(place=format_point(place[0]), value=shape(place)[0])
            raise InputError(f"{shape.key}.level {text}")

    no_gradient = (
        "has no gradient at {place}, on its faces; it must change sign there, as "
        '"hypot(x, y) - 1" does, and not be a square or an absolute value'
    )
    normals = distances(mesh.shapes, which, x, sizes)[1]
    refuse(~normals.any(axis=1) & (gaps <= _FAR), no_gradient)
    refuse(
        ~arrived | (gaps > np.where(is_vertex, _FAR, FARTHEST)),
        "is far from its faces: it is {value:.3g} at {place}, and has no zero nearby. Check the "
        "formula, its units and `on`",
    )
    # Beside a simple zero, level / |∇level| is the signed distance.
    for step in (1e-3, -1e-3):
        beside = distances(mesh.shapes, which, x + step * sizes[:, None] * normals, sizes)[0]
        refuse(~is_vertex & (np.abs(beside / (step * sizes) - 1) > 0.4), no_gradient)
    return gaps[is_vertex], start[is_vertex], which[is_vertex]
