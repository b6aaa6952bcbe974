"""The boundary near points outside the mesh, and how far a curved one may lie beyond its faces.

A mesh does not say what is curved, but its creases do. Where flat stretches meet at a gentle angle
θ, the true rim bulges over each by about a θ, with a the distance from such a crease. Refinement
changes neither.

All functions are collective, with points (m, dim) that are the same on all ranks.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from qopt_mpi.arrays import FloatArray, IntArray, row_keys
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, global_min, global_sum
from qopt_mpi.reference import face_vertices

# Faces that meet at a larger angle make a true corner. An octagon may still be a circle.
_GENTLE = np.radians(50)
# Below this angle, and this share of the mesh's size, two faces are in one plane.
_FLAT = 1e-6
# No bulge exceeds this share of the mesh's size, or this multiple of its neighbour's.
_LARGEST, _ALIKE = 0.03, 6
# A curve's bulge in terms of the least and the largest a θ; a surface's in terms of the largest.
_CURVE, _SURFACE = (0.5, 0.1), 1.5


class Feet(NamedTuple):
    """The nearest points of the boundary, the outward normals there, and the distances."""

    points: FloatArray
    normals: FloatArray
    distances: FloatArray


def _faces(mesh: Mesh, count: int) -> tuple[IntArray, FloatArray, FloatArray]:
    """Vertex numbers, corners and outward normals of the outer faces of the first cells."""
    cell, face = np.nonzero(mesh.boundary[:count])
    chosen = cell[:, None], face_vertices(mesh.dim)[face]
    inward = mesh.gradients[cell, face]
    normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
    return mesh.cells.vertices[chosen], mesh.corners[chosen], normals


def _pairs(tree: cKDTree, points: FloatArray, radii: FloatArray | float) -> tuple[IntArray, ...]:
    """The pairs of a point and an entry of the tree within its radius."""
    lists = tree.query_ball_point(points, radii)
    rows = np.repeat(np.arange(len(points)), list(map(len, lists)))
    return rows, np.concatenate([[], *lists]).astype(np.int64)


def _least(
    mesh: Mesh, count: int, rows: IntArray, scores: FloatArray, data: FloatArray
) -> FloatArray:
    """For each of `count` points, the row of `data` with the least score on any rank."""
    best, chosen = np.full(count, np.inf), np.zeros((count, data.shape[1]))
    order = np.lexsort((*data.T, scores, rows))
    first = order[np.diff(rows[order], prepend=-1) > 0]
    best[rows[first]], chosen[rows[first]] = scores[first], data[first]
    # Ties go by the data, so that the partition does not matter.
    wins = best == global_min(mesh.comm, best)
    for column in chosen.T:
        wins &= column == global_min(mesh.comm, np.where(wins, column, np.inf))
    return np.asarray(global_min(mesh.comm, np.where(wins[:, None], chosen, np.inf)))


def nearest(mesh: Mesh, points: FloatArray) -> Feet:
    """The feet of the points on the boundary."""
    _, corners, normals = _faces(mesh, mesh.n_owned)
    centres = corners.mean(axis=1)
    tree = cKDTree(centres)
    # The distance of a point that is absurdly far would overflow.
    points = points.clip(-1e150, 1e150)
    within = global_min(mesh.comm, tree.query(points)[0])
    size = np.linalg.norm(corners - centres[:, None], axis=2).max(initial=0)
    rows, faces = _pairs(tree, points, (within + size) * (1 + _FLAT))
    feet = _on_simplices(corners[faces], points[rows])
    away = points[rows] - feet
    # On an edge, the face that looks at the point wins.
    scores = np.linalg.norm(away, axis=1) - 1e-9 * np.einsum("nd,nd->n", away, normals[faces])
    best = _least(mesh, len(points), rows, scores, np.hstack([feet, normals[faces]]))
    feet, normals = np.hsplit(best, 2)
    return Feet(feet, normals, np.linalg.norm(points - feet, axis=1))


def _on_simplices(corners: FloatArray, points: FloatArray) -> FloatArray:
    """The nearest point of each simplex (n, k + 1, dim) to its point (n, dim)."""
    best, least = corners[:, 0].copy(), np.full(len(points), np.inf)
    for size in range(1, corners.shape[1] + 1):
        for chosen in combinations(range(corners.shape[1]), size):
            feet, within = corners[:, chosen[0]], np.ones(len(points), bool)
            if size > 1:
                edges = corners[:, chosen[1:]] - feet[:, None]
                gram = edges @ edges.swapaxes(1, 2)
                weights = np.linalg.solve(gram, edges @ (points - feet)[..., None])
                within = (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
                feet = feet + (weights * edges).sum(axis=1)
            distances = np.where(within, np.linalg.norm(feet - points, axis=1), np.inf)
            best = np.where((distances < least)[:, None], feet, best)
            least = np.minimum(least, distances)
    return best


def bulge(mesh: Mesh, feet: Feet, outwards: bool = True) -> FloatArray:
    """How far the true boundary may be from each foot: outwards, or inwards as around a hole."""
    count = len(feet.points)
    if mesh.dim == 1:
        return np.zeros(count)
    low, high = mesh.bounds()
    size = float(np.linalg.norm(high - low))
    places, normals, beyond, across, angles = _creases(mesh, outwards)

    def planes(points: FloatArray, normals: FloatArray) -> FloatArray:
        return np.column_stack([normals, np.einsum("nd,nd->n", points - low, normals) / size])

    tree = cKDTree(planes(places, normals))

    def over(points: FloatArray, normals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The bulge of the flat stretch at each point, and a face of the next stretch."""
        rows, crease = _pairs(tree, planes(points, normals), _FLAT)
        arms = np.abs(np.einsum("nd,nd->n", points[rows] - places[crease], across[crease]))
        rises = arms * angles[crease]
        least, most = np.full(count, size), np.zeros((count, 2))
        np.minimum.at(least, rows, rises)
        np.maximum.at(most, rows, np.column_stack([arms, angles[crease]]))
        least, most = global_min(mesh.comm, least), global_max(mesh.comm, most).prod(axis=1)
        # Between parallel creases, as on a cylinder, a surface bulges as a curve does.
        turns = np.zeros((count, mesh.dim, mesh.dim))
        np.add.at(turns, rows, across[crease, :, None] * across[crease, None])
        is_curve = np.linalg.eigvalsh(global_sum(mesh.comm, turns))[:, -2] < _FLAT
        height = np.where(
            is_curve, np.dot(_CURVE, [np.minimum(least, most), most]), _SURFACE * most
        )
        return height, _least(mesh, count, rows, -rises, beyond[crease])

    own, neighbour = over(feet.points, feet.normals)
    # A straight side that ends in a fillet has gentle creases too, but a much smaller neighbour.
    other = over(*np.hsplit(np.nan_to_num(neighbour, posinf=0.0), 2))[0]
    # On a surface, a face may by chance be nearly in one plane with all of its neighbours.
    height = own.clip(other * (mesh.dim == 3), _ALIKE * other)
    return np.asarray(np.minimum(height, _LARGEST * size))


def _creases(mesh: Mesh, convex: bool) -> tuple[FloatArray, ...]:
    """Each gentle crease between local faces, once from either face. Rank-local.

    Returns:
        A point on it; the face's normal; the other face's centre and normal, side by side; the
        direction in the face that is perpendicular to the crease; and the angle.
    """
    vertices, corners, normals = _faces(mesh, mesh.n_local)
    ridges = face_vertices(mesh.dim - 1)
    keys = row_keys(np.sort(vertices[:, ridges], axis=2).reshape(-1, mesh.dim - 1))
    order = np.argsort(keys, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(keys[order]) == 0]
    (one, other), (ridge, _) = np.divmod(np.vstack([pairs, pairs[:, ::-1]]).T, mesh.dim)
    places, centres = corners[one, ridges[ridge, 0]], corners[other].mean(axis=1)
    turn = normals[other] - normals[one]
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(turn, axis=1) / 2, 1))
    falls = np.einsum("nd,nd->n", centres - places, normals[one]) < 0
    kept = np.flatnonzero((angles > _FLAT) & (angles < _GENTLE) & (falls == convex))
    one, other, turn = one[kept], other[kept], turn[kept]
    across = turn - np.einsum("nd,nd->n", turn, normals[one])[:, None] * normals[one]
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    beyond = np.hstack([centres[kept], normals[other]])
    return places[kept], normals[one], beyond, across, angles[kept]
