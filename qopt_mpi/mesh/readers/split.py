"""Split quadrilaterals, hexahedra, prisms and pyramids into simplices that match and never fold.

A quadrilateral is cut from its lowest vertex, unless that folds it or leaves a sliver. Both of
its cells see the same four vertices, and so cut it alike. A solid is then the cone over its
triangles from one point: its lowest vertex or, if it is warped, the best corner or inner point.
If no point sees all the triangles, as in a thin twisted cell, its faces get centres too:

    3-----2      3-----2
    |   / |      | \\ / |
    | /   |      | / \\ |
    0-----1      0-----1
"""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.incidence import are_edges, find_rows
from qopt_mpi.mesh.readers.scan import place
from qopt_mpi.mesh.readers.shapes import DIMENSION, EDGES, SIDES, Shape

# The quality of a split is its smallest piece over its mean piece.
GOOD, POOR, FLAT = 0.1, 0.01, 1e-10
# The other diagonal is taken if the first has less than this share of its quality. The number is
# not round, so that no rounding error decides for one cell of a face and against the other.
OTHER_DIAGONAL = 0.2371
# Face centres spread from cell to cell. After so many rounds, all faces get them at once.
MAX_ROUNDS = 16


class Split:
    """The simplices of cells given by shape, as rows of corners in `points` (n, 3).

    Attributes:
        points: The given points, and then the new centres.
        pieces: By shape, the simplices and the row that each came from.
        centred: The quadrilaterals (m, 4) that were cut at their centres, which are the m points
            after the given ones.
    """

    def __init__(self, points: FloatArray, cells: Mapping[Shape, IntArray]) -> None:
        self.points = points
        self.centred: IntArray = np.zeros((0, 4), np.int64)
        self._first_centre = len(points)
        self.pieces: dict[Shape, tuple[IntArray, IntArray]] = {}
        self._forced = _shared_diagonals(cells, len(points))
        solids: dict[Shape, IntArray] = {}
        for shape, corners in cells.items():
            if shape == DIMENSION[shape]:
                self.pieces[shape] = corners, np.arange(len(corners))
            elif shape == Shape.QUADRILATERAL:
                self._split_flat(corners)
            else:
                solids[shape] = corners
        if solids:
            self._split_solids(solids)

    def triangles(self, quadrilaterals: IntArray) -> tuple[IntArray, IntArray]:
        """The triangles of faces, and the row that each came from."""
        triangles = self._cut(quadrilaterals)
        proper = _distinct(triangles)
        return triangles[proper], np.nonzero(proper)[0]

    def _cut(self, quadrilaterals: IntArray) -> IntArray:
        """Shape (n, 2 or 4, 3), in the same sense. Triangles that repeat a vertex do not count."""
        turn = quadrilaterals.argmin(axis=1)[:, None] + np.arange(4)
        ring = np.take_along_axis(quadrilaterals, turn % 4, axis=1)
        first, other = _diagonal_qualities(self.points, ring)
        flipped = first < OTHER_DIAGONAL * other
        if len(self._forced):
            flipped = (flipped | self._is_forced(ring[:, 1::2])) & ~self._is_forced(ring[:, ::2])
        ring[flipped] = np.roll(ring[flipped], 1, axis=1)
        if not len(self.centred):
            return ring[:, [[0, 1, 2], [0, 2, 3]]]
        found = find_rows(self.centred, ring)
        # A fan from the first corner is the cut along the diagonal.
        hub = np.where(found >= 0, self._first_centre + found, ring[:, 0])
        return np.stack(np.broadcast_arrays(hub[:, None], ring, np.roll(ring, -1, axis=1)), axis=2)

    def _is_forced(self, diagonals: IntArray) -> BoolArray:
        return find_rows(self._forced, diagonals) >= 0

    def _split_flat(self, corners: IntArray) -> None:
        triangles, rows = self.pieces[Shape.QUADRILATERAL] = self.triangles(corners)
        a, b, c = self.points[triangles.T]
        normals = np.cross(b - a, c - a)
        whole: FloatArray = np.stack(
            [np.bincount(rows, part, len(corners)) for part in normals.T], axis=1
        )
        sound = np.bincount(rows, minlength=len(corners)) > 0
        sound[rows[~(_dot(normals, whole[rows]) > FLAT * _dot(whole, whole)[rows])]] = False
        self._require(sound, Shape.QUADRILATERAL, corners)

    def _split_solids(self, solids: Mapping[Shape, IntArray]) -> None:
        quality = {shape: np.zeros(len(corners)) for shape, corners in solids.items()}
        pieces: dict[Shape, list[tuple[IntArray, IntArray]]] = {shape: [] for shape in solids}
        changed = np.ones(len(self.points), bool)
        for round_ in range(MAX_ROUNDS + 2):
            faces = []
            for shape, corners in solids.items():
                again = changed[corners].sum(axis=1) >= 4
                kept = [(tets[~again[rows]], rows[~again[rows]]) for tets, rows in pieces[shape]]
                rows = np.flatnonzero(again)
                # Each chunk pays for the length of the tables that it looks into.
                for part in chunks(len(rows), 1, 4096 + len(self.centred) + len(self._forced)):
                    tets, which, quality[shape][rows[part]] = self._cone(shape, corners[rows[part]])
                    kept.append((tets, rows[part][which]))
                pieces[shape] = kept
                poor = corners[(quality[shape] < POOR) | (round_ == MAX_ROUNDS)]
                faces.append(poor[:, _sides(shape, 4)].reshape(-1, 4))
            changed[:] = False
            changed[self._add_centres(np.concatenate(faces))] = True
            if not changed.any():
                break
        for shape, corners in solids.items():
            self._require(quality[shape] > FLAT, shape, corners)
            tets, rows = map(np.concatenate, zip(*pieces[shape], strict=True))
            central = tets[:, 0] < 0
            cells, first, index = np.unique(rows[central], return_index=True, return_inverse=True)
            inner = self._inner_points(corners[cells], tets[central, 0][first])
            tets[central, 0] = len(self.points) + index
            self.points = np.concatenate([self.points, inner])
            self.pieces[shape] = tets, rows

    def _add_centres(self, faces: IntArray) -> IntArray:
        """Give centres to those of the faces that are convex and have none; return those."""
        convex = np.minimum(*_diagonal_qualities(self.points, faces)) > FLAT
        convex &= ~self._is_forced(faces[:, ::2]) & ~self._is_forced(faces[:, 1::2])
        faces = faces[convex & _distinct(faces) & (find_rows(self.centred, faces) < 0)]
        faces = faces[find_rows(faces, faces) == np.arange(len(faces))]
        self.centred = np.concatenate([self.centred, faces])
        self.points = np.concatenate([self.points, self.points[faces].mean(axis=1)])
        return faces

    def _cone(self, shape: Shape, corners: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """The tetrahedra, with negative codes for inner points; their rows; each row's quality."""
        count = len(corners)
        cut = self._cut(corners[:, _sides(shape, 4)].reshape(-1, 4)).reshape(count, -1, 3)
        triangles = np.concatenate([corners[:, _sides(shape, 3)], cut], axis=1)
        proper = _distinct(triangles)
        a, b, c = self.points.take(triangles.transpose(2, 0, 1), axis=0)
        normals = np.cross(b - a, c - a)

        def rate(rows: IntArray | slice, apex: IntArray) -> tuple[BoolArray, FloatArray]:
            at = self.points[apex] if apex[0] >= 0 else self._inner_points(corners[rows], apex)
            seen = proper[rows] & (triangles[rows] != apex[:, None, None]).all(axis=2)
            volumes = _dot(normals[rows], a[rows] - at[:, None]) * seen
            shares = np.where(seen, volumes / volumes.sum(axis=1, keepdims=True), np.inf)
            return seen, np.nan_to_num(shares.min(axis=1) * seen.sum(axis=1), nan=-1, posinf=-1)

        apexes = corners.min(axis=1)
        seen, quality = rate(slice(None), apexes)
        warped = np.flatnonzero(quality < GOOD)
        codes = np.full((len(warped), 1), -1) - np.arange(5 if shape == Shape.HEXAHEDRON else 1)
        for apex in [*corners[warped].T, *codes.T] if len(warped) else ():
            sees, rating = rate(warped, apex)
            better = rating > quality[warped]
            rows = warped[better]
            apexes[rows], seen[rows], quality[rows] = apex[better], sees[better], rating[better]
        rows = np.nonzero(seen)[0]
        return np.column_stack([apexes[rows], triangles[seen]]), rows, quality

    def _inner_points(self, corners: IntArray, codes: IntArray) -> FloatArray:
        """The code -1 is the centre, and -2 to -5 are the middles of a hexahedron's diagonals."""
        points = self.points[corners].mean(axis=1)
        rows = np.flatnonzero(codes < -1)
        ends = corners[rows[:, None], np.array([[0, 6], [1, 7], [2, 4], [3, 5]])[-2 - codes[rows]]]
        points[rows] = self.points[ends].mean(axis=1)
        return points

    def _require(self, sound: BoolArray, shape: Shape, corners: IntArray) -> None:
        if not sound.all():
            centre = self.points[corners[sound.argmin()]].mean(axis=0)
            raise InputError(
                f"the {shape.name.lower()} at {place(centre)} is flat or crosses itself, "
                "so it cannot be split. Check the order of its nodes, or mesh again"
            )


def _shared_diagonals(cells: Mapping[Shape, IntArray], n_points: int) -> IntArray:
    """Where a quadrilateral meets two triangles of other cells, those have chosen its diagonal."""
    found = [np.zeros((0, 2), np.int64)]
    for shape, other in permutations(cells, 2):
        if len(_sides(other, 3)):
            marked = np.zeros(n_points, bool)
            marked[cells[other]] = True
            near = cells[shape][marked[cells[shape]].sum(axis=1) >= 4]
            diagonals = near[:, _sides(shape, 4)[:, [0, 2, 1, 3]]].reshape(-1, 2)
            diagonals = diagonals[marked[diagonals].all(axis=1)]
            found.append(diagonals[are_edges(cells[other], diagonals, EDGES[other])])
    return np.concatenate(found)


def _sides(shape: Shape, count: int) -> IntArray:
    return np.array([side for side in SIDES[shape] if len(side) == count], int).reshape(-1, count)


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("...d,...d->...", a, b))


def _distinct(polygons: IntArray) -> BoolArray:
    """Whether no side has collapsed. Some programs write a triangle as a quadrilateral so."""
    return np.asarray((polygons != np.roll(polygons, 1, axis=-1)).all(axis=-1))


def _diagonal_qualities(points: FloatArray, rings: IntArray) -> tuple[FloatArray, FloatArray]:
    """The smaller triangle's share of the area, for the diagonals from corner 0 and corner 1."""
    corners = points.take(rings.T, axis=0)
    a, b, c = corners[1:] - corners[0]
    normal = np.cross(b, c - a)
    normal /= _dot(normal, normal)[:, None]
    first, other = _dot(np.cross(a, b), normal), _dot(np.cross(a, c), normal)
    return np.minimum(first, 1 - first), np.minimum(other, 1 - other)
