"""Notice parts that touch without sharing faces, hanging nodes, and parts that overlap.

All three show on the outer faces. Through a point of each goes a line along the axis nearest to
its normal. A face that the line crosses at the same point and that looks the other way touches
it. The faces ahead, counted with the way they look, tell how many parts cover that point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, expand_ranges
from qopt_mpi.mesh.readers.incidence import outer_faces
from qopt_mpi.mesh.readers.merge import NEAR, coincident
from qopt_mpi.mesh.readers.scan import place
from qopt_mpi.mesh.readers.shapes import Shape

# Two polygons for one curve cut into each other by up to this share of a face's size.
CHORD = 0.15
# Lines through foam cross many faces. Fewer lines are drawn if there would be more pairs of a
# line and a face than this many for each cell, and a million.
PAIRS = 4
# Barycentric coordinates that no regular mesh puts onto an edge of another face.
_WEIGHTS = {
    1: [1.0],
    2: [0.5318309886, 0.4681690114],
    3: [0.3183098862, 0.3535533906, 0.3281367232],
}


@dataclass(frozen=True)
class _Skin:
    """The outer faces. Coordinates come first in all arrays, and faces last."""

    vertices: IntArray
    cells: IntArray
    corners: FloatArray
    probes: FloatArray
    normals: FloatArray
    sizes: FloatArray

    @classmethod
    def of(cls, points: FloatArray, cells: IntArray) -> "_Skin":
        dim = points.shape[1]
        faces, owners = outer_faces(points, cells)
        corners = np.ascontiguousarray(points.take(faces, axis=0).T)
        spans = corners[:, 1:] - corners[:, :1]
        if dim == 3:
            normals = np.cross(spans[:, 0], spans[:, 1], axis=0)
        else:
            normals = spans[::-1, 0] * [[1], [-1]] if dim == 2 else np.ones((1, len(faces)))
        areas = np.linalg.norm(normals, axis=0)
        inner = points[cells[owners].sum(axis=1) - faces.sum(axis=1)].T
        heights = np.einsum("dn,dn->n", corners[:, 0] - inner, normals) / areas
        sizes = areas ** (1 / (dim - 1)) if dim > 1 else np.abs(heights)
        probes = np.einsum("dkn,k->dn", corners, _WEIGHTS[dim])
        # By the height as well, or the two sides of a foil would touch.
        sizes = np.minimum(sizes, np.abs(heights))
        return cls(faces, owners, corners, probes, normals * np.sign(heights) / areas, sizes)


def contact_notes(points: FloatArray, cells: IntArray) -> list[str]:
    """What the user must know about parts that are not joined as they seem to be."""
    skin = _Skin.of(points, cells)
    count = len(skin.cells)
    # How many other parts lie just behind each face, and how many deeper behind it.
    covers, partner = np.zeros((2, count)), np.full(count, -1)
    nearest_axis = np.abs(skin.normals).argmax(axis=0)
    for axis, looks in enumerate(np.sign(skin.normals)):
        lines = np.flatnonzero(nearest_axis == axis)
        found = list(_crossings(skin, axis, lines, PAIRS * len(cells) + 10**6))
        if found:
            own, other, ahead = map(np.concatenate, zip(*found, strict=True))
            agree = looks[own] * looks[other]
            ahead = ahead * looks[own] / np.minimum(skin.sizes[own], skin.sizes[other])
            covers += [np.bincount(own, agree * (ahead > -depth), count) for depth in (NEAR, CHORD)]
            touch = (agree < 0) & (np.abs(ahead) <= NEAR)
            partner[own[touch]] = other[touch]
    twins = _mended_by_merging(points, cells, skin, partner)
    overlaps = (covers > 0).all(axis=0)
    unmatched = (partner >= 0) & ~twins | (covers[0] > 0) & ~overlaps.any()
    notes = {
        "Faces coincide but share no nodes, as at {}, so nothing passes between their cells. "
        "Unless a crack or a gap is meant, set mesh.merge = true.": twins,
        "Cells touch with faces that do not match (hanging nodes), as at {}, so nothing passes "
        "between them. Unless a crack or a gap is meant, mesh the parts together (in Gmsh: "
        "BooleanFragments).": unmatched,
        "Parts of the mesh overlap, as at {}: the space that they share counts twice, and they are "
        "not joined there. Cut one out of the other, and mesh them together (in Gmsh: "
        "BooleanFragments).": overlaps,
    }
    return [
        note.format(place(skin.corners[:, :, found.argmax()].mean(axis=1)))
        for note, found in notes.items()
        if found.any()
    ]


def _crossings(
    skin: _Skin, axis: int, lines: IntArray, most: int
) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """The face of a line, another face that it crosses, and how far along the axis that is."""
    faces = np.flatnonzero(np.abs(skin.normals[axis]) > 1e-9)
    if not len(lines) or not len(faces):
        return
    dim = len(skin.normals)
    across = [k for k in range(dim) if k != axis]
    shadows, probes = skin.corners[across].take(faces, axis=2), skin.probes[across][:, lines]
    padding = ((0, 3 - dim), (0, 0))
    lower, upper = (np.pad(ends, padding) for ends in (shadows.min(axis=1), shadows.max(axis=1)))
    for box, line in _points_in_boxes(lower, upper, np.pad(probes, padding), most):
        others = faces[box] != lines[line]
        box, line = box[others], line[others]
        seen = shadows.take(box, axis=2) - probes.take(line, axis=1)[:, None]
        if dim == 3:
            u, v = seen
            weights = np.array([u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2] for k in range(3)])
        else:
            weights = seen[0, ::-1] * [[1], [-1]] if dim == 2 else np.ones((1, len(box)))
        hit = np.flatnonzero((weights > 0).all(axis=0) | (weights < 0).all(axis=0))
        own, other, weights = lines[line[hit]], faces[box[hit]], weights[:, hit]
        along = skin.corners[axis].take(other, axis=1) - skin.probes[axis, own]
        yield own, other, (weights * along).sum(axis=0) / weights.sum(axis=0)


def _points_in_boxes(
    lower: FloatArray, upper: FloatArray, points: FloatArray, most: int
) -> Iterator[tuple[IntArray, IntArray]]:
    """The pairs of a rectangle and a point in it. Arrays have shape (2, n).

    The points are cut into strips as wide as a typical box, and each strip is sorted. If that
    gives over `most` pairs, a random share of the points is left out.
    """
    chosen = np.arange(points.shape[1])
    while True:
        count, kept = len(chosen), points[:, chosen]
        orders = np.argsort(kept, axis=1)
        ranks = np.empty_like(orders)
        np.put_along_axis(ranks, orders, np.arange(count)[None], axis=1)
        ascending = np.take_along_axis(kept, orders, axis=1)
        first = [np.searchsorted(ascending[k], lower[k], "left") for k in range(2)]
        last = [np.searchsorted(ascending[k], upper[k], "right") for k in range(2)]
        boxes = np.flatnonzero((last[0] > first[0]) & (last[1] > first[1]))
        if not len(boxes):
            return
        width = int((last[0] - first[0])[boxes].mean()) + 1
        keys = ranks[0] // width * count + ranks[1]
        order = np.argsort(keys)
        keys = keys[order]
        spans = (last[0][boxes] - 1) // width - first[0][boxes] // width + 1
        strips, boxes = expand_ranges(first[0][boxes] // width, spans), np.repeat(boxes, spans)
        starts = np.searchsorted(keys, strips * count + first[1][boxes])
        counts = np.searchsorted(keys, strips * count + last[1][boxes]) - starts
        if counts.sum() <= most or count == 1:
            break
        share = max(1, int(0.7 * count * most / counts.sum()))
        chosen = np.random.default_rng(0).permutation(chosen)[:share]
    for part in chunks(len(boxes), int(counts.mean()) + 1, 1 << 16):
        found = order[expand_ranges(starts[part], counts[part])]
        box, rank = np.repeat(boxes[part], counts[part]), ranks[0].take(found)
        inside = np.flatnonzero((first[0].take(box) <= rank) & (rank < last[0].take(box)))
        yield box[inside], chosen[found[inside]]


def _mended_by_merging(
    points: FloatArray, cells: IntArray, skin: _Skin, partner: IntArray
) -> BoolArray:
    """The faces that touch another, where both have only nodes that the far side has too."""
    touching = np.flatnonzero(partner >= 0)
    mended = np.zeros(len(partner), bool)
    if not len(touching):
        return mended
    faces = np.union1d(touching, partner[touching])
    same = coincident(points, {Shape(points.shape[1]): cells[skin.cells[faces]]})
    vertices = same[skin.vertices[faces]]
    some_face = np.zeros(len(points), np.int64)
    some_face[vertices] = faces[:, None]
    turned = np.einsum("dn,dnk->nk", skin.normals[:, faces], skin.normals[:, some_face[vertices]])
    two_sided, doubled = np.zeros((2, len(points)), bool)
    two_sided[vertices[turned < -0.99]] = True
    doubled[same[same != np.arange(len(points))]] = True
    both = same[np.hstack([skin.vertices[touching], skin.vertices[partner[touching]]])]
    mended[touching] = two_sided[both].all(axis=1) & doubled[both].any(axis=1)
    return mended
