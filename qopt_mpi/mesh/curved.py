"""The true surfaces that curved sides stand for."""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import cofactors, format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.refine.snap import FARTHEST, snap
from qopt_mpi.mesh.shapes import Shape, distances, project, side_shapes
from qopt_mpi.parallel import together
from qopt_mpi.reference import face_vertices, lagrange, on_face

# How far a vertex may be from its shape, over the size of its face: without a note, and at most.
_NEAR, _FAR = 0.01, 0.25
# Faces that meet at these angles, in degrees, may stand for a curve. An octagon is a polygon.
_GENTLE = (0.1, 37.0)


def to_shape(
    mesh: Mesh, cells: IntArray, face: int, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The true points and their outward unit normals, both (dim, q, n), for one face of n cells.

    A side that is not curved gives its own. Rank-local; a formula may raise InputError.

    Args:
        points: Barycentric coordinates in the face, (q, dim), or in the cell, (q, dim + 1).
    """
    dim = mesh.dim
    points = on_face(points, face) if points.shape[1] == dim else points
    x = mesh.points(cells, points)
    normals = np.repeat(mesh.normals(cells, face)[:, None], len(points), axis=1)
    chosen = np.flatnonzero(mesh.curved[cells, face])
    if not len(chosen):
        return x, normals
    assert mesh.cells.offsets is not None
    basis, cells = lagrange(dim, 2), cells[chosen]
    offsets = mesh.cells.offsets[cells].T
    x[..., chosen] += basis.values(points) @ offsets
    slopes = basis.tabulate(points, 1)[:, None] @ offsets
    jacobians = np.einsum("kiqn,kjn->ijqn", slopes, mesh.inverse_jacobians(cells))
    minors = cofactors(jacobians + np.eye(dim)[..., None, None])
    # A tangled cell turns the mapped normal over, so the side decides.
    mapped = np.einsum("ijqn,jqn->iqn", minors, normals[..., chosen])

    given = np.flatnonzero(mesh.side_shapes[cells, face] >= 0)
    which = mesh.side_shapes[cells[given], face].repeat(len(points))
    sizes = mesh.face_diameters[cells[given], face].repeat(len(points))
    start = x[..., chosen[given]].T.reshape(-1, dim)
    found = project(mesh.shapes, (np.arange(len(start)), which), start, sizes)[0]
    x[..., chosen[given]] = found.reshape(-1, len(points), dim).T
    exact = distances(mesh.shapes, which, found, sizes)[1].reshape(-1, len(points), dim).T
    mapped[..., given] = np.where(exact.any(axis=0), exact, mapped[..., given])

    lengths = np.copysign(
        np.linalg.norm(mapped, axis=0), (mapped * normals[..., chosen]).sum(axis=0)
    )
    normals[..., chosen] = np.divide(mapped, lengths, normals[..., chosen], where=lengths != 0)
    return x, normals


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
    gap, place, shape = _largest(mesh, gaps, places, which)
    notes = []
    if gap > _NEAR:
        notes.append(
            f"the vertex at {place} is {gap:.0%} of a face's size off {mesh.shapes[shape].key}."
            "level. The level was taken as true, and vertices were moved onto it"
        )
    return snap(mesh), notes


def lag_notes(mesh: Mesh) -> list[str]:
    """A note if refinement could not put a vertex on its shape. Collective."""
    if mesh.cells.offsets is None:
        return []
    lags = np.linalg.norm(mesh.cells.offsets[:, lagrange(mesh.dim, 2).vertex_nodes], axis=2)
    lags /= mesh.face_diameters.max(axis=1, keepdims=True)
    lag, place, _ = _largest(mesh, lags.ravel(), mesh.corners.reshape(-1, mesh.dim))
    note = (
        f"the vertex at {place} stays off its curved surface by {lag:.0%} of a cell's size, since "
        "it would fold a cell; use more faces along the curve there, or thicker cells"
    )
    return [note] if lag > _NEAR else []


def kinks(mesh: Mesh) -> tuple[float, str]:
    """Where outer faces seem to stand for an unknown curve: their largest angle, and its place.

    That is where three or more gentle bends follow each other. The angle is in degrees, and 0 if
    there is no such place. Collective.
    """
    dim = mesh.dim
    if dim == 1:
        return 0.0, ""
    cells, faces = np.nonzero(mesh.boundary & ~mesh.curved)
    corners = face_vertices(dim)[faces]
    vertices, count = compact(mesh.cells.vertices[cells[:, None], corners])
    ridges = vertices[:, face_vertices(dim - 1)].reshape(-1, dim - 1)
    keys = row_keys(ridges)
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[same], order[same + 1]
    normals = mesh.gradients[cells, faces]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    chords = np.linalg.norm(normals[first // dim] - normals[second // dim], axis=1)
    angles = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    gentle = (_GENTLE[0] < angles) & (angles < _GENTLE[1])
    bent = np.zeros(count, bool)
    bent[ridges[first[gentle]]] = True
    facets: BoolArray = np.zeros(mesh.boundary.shape, bool)
    facets[cells, faces] = bent[vertices].all(axis=1)
    facets = mesh.halo.update(facets)[cells, faces]
    chosen = np.flatnonzero(gentle & facets[first // dim] & facets[second // dim])
    side, left_out = np.divmod(first[chosen], dim)
    ends = corners[side[:, None], face_vertices(dim - 1)[left_out]]
    return _largest(mesh, angles[chosen], mesh.corners[cells[side, None], ends].mean(axis=1))[:2]


def _largest(
    mesh: Mesh, values: FloatArray, places: FloatArray, labels: IntArray | None = None
) -> tuple[float, str, int]:
    """The largest value on any rank, or 0, with its place and label; the same on any partition."""
    best: tuple[float, list[float], int] = (0.0, [], 0)
    if len(values):
        rounded = values.astype(np.float32)
        ties = np.flatnonzero(rounded == rounded.max())
        row = ties[np.lexsort(places[ties].T[::-1])[-1]]
        best = float(rounded[row]), places[row].tolist(), 0 if labels is None else int(labels[row])
    value, place, label = max(mesh.comm.allgather(best))
    return value, format_point(np.array(place)), label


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
