"""Cutting triangles at the cells of a 3D mesh.

Both cells of a face cut with the same numbers, of opposite sign, so they leave no gap even in a
triangle that is nearly parallel to it. A face that lies in the triangle does not cut: its cells
share the piece. A triangle whose pieces do not add up to its area leaves the mesh.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.boxtree import candidates
from qopt_mpi.mesh.search.clipping import clip
from qopt_mpi.mesh.search.pieces import Pieces, into_cell
from qopt_mpi.mesh.search.points import (
    ROUNDING,
    TIGHT,
    Key,
    barycentric,
    find,
    key_of,
    onto_rim,
    outside,
    tolerance,
)
from qopt_mpi.parallel import global_max, global_sum, offset
from qopt_mpi.reference import children, face_vertices, lattice

# The share of a triangle's area that may be missing or doubled without a closer look.
_MISMATCH = 1e-9
_HALVINGS = 30
_LEAVES = "the surface leaves the domain: its point"
# No face can lie in the triangle if every vertex is this share of the cell away from its plane.
_CLEAR = 1e-2
# A cut has at most seven corners. Rounding can add some to a polygon that is nearly a line.
_CORNERS = 12


def cut_triangles(
    mesh: Mesh, triangles: FloatArray, key: Key, notes: list[str] | None = None
) -> Pieces:
    """The parts in owned cells of triangles (m, 3, 3), the same on all ranks. Collective.

    Triangles without area are ignored.

    Raises:
        InputError: A part is outside the mesh. The message starts with `key`.
    """
    with np.errstate(all="ignore"):
        source = np.flatnonzero(~(_normals(triangles)[2] >= 1))
    triangles = triangles[source]

    def keys(rows: IntArray) -> Key:
        return lambda row: key_of(key, source[rows[row]])

    # The rounding of a corner that is very far away would hide the whole mesh.
    extent = global_max(mesh.comm, max(mesh.corners.max(initial=0), -mesh.corners.min(initial=0)))
    far = np.flatnonzero(~(np.abs(triangles) <= 2 * extent).all(axis=(1, 2)))
    _require_inside(mesh, triangles[far], keys(far))
    pieces, covered, short = _cover(mesh, triangles, loose=False)
    if short.any():
        again = np.flatnonzero(short)
        triangles[again] = onto_rim(mesh, triangles[again], keys(again), _LEAVES, notes)
        more, covered[again], still = _cover(mesh, triangles[again], loose=True)
        _refuse_gaps(mesh, triangles[again[still]], keys(again[still]))
        parts = [pieces[np.flatnonzero(~short[pieces.source])]]
        pieces = Pieces.concatenate([*parts, replace(more, source=again[more.source])], 2, 3)
    measure = pieces.measure * _normals(triangles)[1][pieces.source] / covered[pieces.source]
    return replace(pieces, source=source[pieces.source], measure=measure)


def clip_triangles(mesh: Mesh, triangles: FloatArray) -> Pieces:
    """Like `cut_triangles`, but what is outside the mesh is dropped. Collective."""
    _, areas, noise = _normals(triangles)
    source = np.flatnonzero(noise < 1)
    pieces = _cover(mesh, triangles[source], loose=False)[0]
    origin = source[pieces.source]
    return replace(pieces, source=origin, measure=pieces.measure * areas[origin])


def _normals(triangles: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Unit normals (3, m), areas, and the share of each area that rounding may account for."""
    edges = (triangles[:, 1:] - triangles[:, :1]).transpose(1, 2, 0)
    normals = np.cross(edges[0], edges[1], axis=0)
    doubled = np.hypot.reduce(normals, axis=0)
    divisor = np.where(doubled == 0, 1.0, doubled)
    sizes, spans = np.abs(triangles).max(axis=1).T, np.abs(edges).max(axis=0)
    blur = ROUNDING * (sizes * np.maximum(spans[[1, 2, 0]], spans[[2, 0, 1]])).max(axis=0)
    return normals / divisor, doubled / 2, np.where(doubled == 0, 1.0, blur / divisor)


def _cover(mesh: Mesh, triangles: FloatArray, loose: bool) -> tuple[Pieces, FloatArray, BoolArray]:
    """Pieces, measured as shares of their triangle; their sums; and which sums fall short."""
    normals, areas, noise = _normals(triangles)
    corners = np.ascontiguousarray(triangles.transpose(1, 2, 0))
    constants = {"CLEAR": _CLEAR, "TIGHT": TIGHT, "ROUNDING": ROUNDING, "CORNERS": _CORNERS}
    library = compiled(mesh.comm, mesh.n_sides, Path(__file__).with_suffix(".c"), **constants)
    found, given = [], [np.ascontiguousarray(each, float) for each in (triangles, normals.T)]
    for source, cells in candidates(mesh, triangles):
        if library is not None and not loose and mesh.opposite.dtype == np.int32:
            found.append(_compiled_cut(library, mesh, source, cells, *given))
        else:
            chosen = corners.take(source, 2), normals.take(source, 1)
            found.append(_cut(mesh, source, cells, *chosen, loose))
    pieces = Pieces.concatenate((part for part, _ in found), 2, 3)
    seams = np.concatenate([np.empty(0), *(seam for _, seam in found)])

    def total(values: FloatArray) -> FloatArray:
        sums = np.bincount(pieces.source, values, len(triangles)).astype(float)
        return np.asarray(global_sum(mesh.comm, sums))

    covered = total(pieces.measure)
    doubled = covered > 1 + _MISMATCH + noise
    rim = np.flatnonzero(seams > 0)
    if global_sum(mesh.comm, len(rim)):
        # Two boundary faces coincide where the mesh is slit.
        _share_between_lips(mesh, pieces, rim[doubled[pieces.source[rim]]])
        covered = total(pieces.measure)
    allowed = _MISMATCH + noise
    if loose:
        allowed += total(seams * np.sqrt(pieces.measure / areas[pieces.source]))
    return pieces, covered, covered < 1 - np.minimum(allowed, 0.5)


def _cut(
    mesh: Mesh,
    source: IntArray,
    cells: IntArray,
    corners: FloatArray,
    normals: FloatArray,
    loose: bool,
) -> tuple[Pieces, FloatArray]:
    """Cut each triangle, with corners (3, 3, n) and normals (3, n), at one cell. Rank-local.

    Returns:
        The pieces; and for those on a boundary face the width of the gaps that may open around
        them, as they may lie just outside.
    """
    vertices = np.ascontiguousarray(mesh.corners.take(cells, axis=0).transpose(1, 2, 0))
    heights = _dot(vertices - corners[0], normals)
    low, high = heights.min(axis=0), heights.max(axis=0)
    near = np.flatnonzero(np.maximum(low, -high) <= _CLEAR * (high - low))
    values, slack = barycentric(mesh, cells[near], corners.take(near, axis=2), loose)
    kept = np.flatnonzero((values.max(axis=1) >= -slack).all(axis=0))
    near, values = near[kept], values.take(kept, axis=2)
    source, cells, crosses = source[near], cells[near], (low[near] < 0) & (high[near] > 0)
    corners, vertices, heights = (array.take(near, -1) for array in (corners, vertices, heights))

    gradients, signs, boundary = _face_planes(mesh, cells)
    base = vertices[face_vertices(3)[:, 0]]
    planes = signs[:, None] * _dot(corners - base[:, None], gradients[:, None])
    size = np.abs(corners).max(axis=0)
    slack = tolerance(gradients, size, loose=False)
    if loose:
        slack = np.where(boundary, tolerance(gradients, size, loose=True), slack)
    reach = slack / np.sqrt(_dot(gradients, gradients))
    # The larger of triangle and face has the more exact plane.
    flat = np.abs(planes).max(axis=1) <= slack
    flat |= np.abs(heights)[face_vertices(3)].max(axis=1) <= reach
    if loose:
        planes += (slack * boundary)[:, None]
        crosses |= boundary.any(axis=0)
    met = np.flatnonzero(crosses | flat.any(axis=0))
    pair, weights, share = clip(np.where(flat[:, None], 1.0, planes).take(met, axis=2))
    pair = met[pair]
    share *= (0.5 ** (flat & ~boundary).sum(axis=0))[pair]
    inside = into_cell(weights @ np.ascontiguousarray(values.T).take(pair, axis=0))
    seams = 10 * (reach * (flat & boundary)).max(axis=0)
    return Pieces(source[pair], cells[pair], inside, share), seams[pair]


def _compiled_cut(
    library: Compiled,
    mesh: Mesh,
    source: IntArray,
    cells: IntArray,
    triangles: FloatArray,
    normals: FloatArray,
) -> tuple[Pieces, FloatArray]:
    """`_cut` with the tight tolerance, from all triangles (m, 3, 3) and their normals (m, 3)."""
    room = len(cells) * _CORNERS
    results: list[np.ndarray] = [np.empty(room, np.int64), np.empty((room, 3, 4))]
    results += [np.empty(room), np.empty(room)]
    geometry = np.ascontiguousarray(mesh.corners), mesh.n_local, mesh.gradients.transpose(1, 2, 0)
    given = (source, cells, triangles, normals, *geometry, mesh.opposite)
    count = library.cut(len(cells), *given, np.ascontiguousarray(mesh.ids, np.int64), *results)
    pair, inside, share, seams = (each[:count].copy() for each in results)
    return Pieces(source[pair], cells[pair], inside, share), seams


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Products of vectors (..., 3, n), rounded the same way wherever they stand in the array."""
    terms = a * b
    return np.add(terms[..., 0, :] + terms[..., 1, :], terms[..., 2, :])


def _face_planes(mesh: Mesh, cells: IntArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    """∇λ of each face in the first of its cells, (4, 3, n); -1 if that is the other; boundary."""
    opposite = np.ascontiguousarray(mesh.opposite.take(cells, axis=0).T)
    other = (opposite >= 0) & (mesh.ids[opposite >> 2] < mesh.ids[cells])
    cell, face = np.where(other, opposite >> 2, cells), np.where(other, opposite & 3, np.c_[:4])
    stored = mesh.gradients.transpose(1, 2, 0).ravel()
    gradients = stored.take((3 * face[:, None] + np.c_[:3]) * mesh.n_local + cell[:, None])
    return gradients, np.where(other, -1.0, 1.0), opposite < 0


def _share_between_lips(mesh: Mesh, pieces: Pieces, rows: IntArray) -> None:
    """Divide the measure of some pieces by the number of cells at their centres. Collective."""
    centres = mesh.points(pieces.cells[rows], pieces.corners[rows].mean(axis=1)[None])[:, 0].T
    every = mesh.comm.allgather(centres)
    start = offset(mesh.comm, len(rows))
    counts = find(mesh, np.concatenate(every))[1]
    pieces.measure[rows] /= np.maximum(counts[start : start + len(rows)], 1)


def _require_inside(mesh: Mesh, samples: FloatArray, key: Key) -> None:
    """`samples` has some points for each triangle."""
    points = samples.reshape(-1, 3)
    with np.errstate(all="ignore"):
        counts = find(mesh, points)[1]
    if not counts.all():
        name = key_of(key, counts.argmin() // samples.shape[1])
        raise outside(mesh, points[counts.argmin()], f"{name}: {_LEAVES}")


def _refuse_gaps(mesh: Mesh, triangles: FloatArray, key: Key) -> None:
    """Follow each triangle's least covered quarter down to a point outside. Collective.

    If there is none, what is missing is within the tolerance.
    """
    quarters = lattice(2, 2)[children(2)] / 2
    rows = np.arange(len(triangles))
    for _ in range(_HALVINGS):
        if not len(triangles):
            return
        samples = np.hstack([triangles, triangles.mean(axis=1, keepdims=True)])
        _require_inside(mesh, samples, lambda row: key_of(key, rows[row]))  # noqa: B023
        parts = (quarters @ triangles[:, None]).reshape(-1, 3, 3)
        _, covered, short = _cover(mesh, parts, loose=True)
        worst = 4 * np.arange(len(triangles)) + covered.reshape(-1, 4).argmin(axis=1)
        triangles, rows = parts[worst[short[worst]]], rows[short[worst]]
