"""From the groups of a whole mesh to tags and labels. Rank-local.

A node set is a point tag. It also tags the outer faces whose vertices are all in it, and the
edges between its nodes if they form lines.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, first_places, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.readers import Group, RawMesh
from qopt_mpi.mesh.tags import NO_TAGS, Tags, incidence, pairs
from qopt_mpi.mesh.topology import edge_vertices, node_ends
from qopt_mpi.reference import face_vertices


def labelled_cells(raw: RawMesh) -> tuple[Cells, dict[str, Tags], list[str]]:
    """The cells of a whole mesh, its tags by their attribute of `Mesh`, and notes."""
    vertices, dim = np.sort(raw.cells, axis=1).astype(np.int64), raw.points.shape[1]
    cell_tags, labels = Tags.from_members(
        len(vertices), ((group.name, group.number, group.members) for group in raw.cell_groups)
    )
    sets = _NodeSets(raw, vertices)
    face_tags, face_labels, stray = _tag(vertices, face_vertices(dim), sets.face_groups())
    if stray:
        raise InputError(
            f"mesh: the face {_stray(raw, *stray)} is not a face of any cell; embed its curve or "
            "surface in the domain before meshing, or remove it"
        )
    edge_tags, edge_labels, stray = _tag(vertices, edge_vertices(dim), sets.edge_groups())
    notes = []
    if stray:
        notes.append(
            f"the edge {_stray(raw, *stray)} is not an edge of any cell; such edges are left out "
            "of their tags. Embed the curve in the body before meshing, or give it as `points`"
        )
    point_tags, by_point = Tags.from_members(
        len(raw.points), ((g.name, g.number, g.members[:, 0]) for g in raw.point_groups)
    )
    cells = Cells(
        np.arange(len(vertices), dtype=np.int64),
        vertices,
        raw.points[vertices],
        labels,
        np.zeros(vertices.shape, np.int32) if face_labels is None else face_labels,
        by_point[vertices] if raw.point_groups else None,
        edge_labels,
        _offsets(raw, vertices),
    )
    kinds = {"cell": cell_tags, "face": face_tags, "edge": edge_tags, "point": point_tags}
    return cells, {f"{kind}_tags": tags for kind, tags in kinds.items()}, notes


def _offsets(raw: RawMesh, vertices: IntArray) -> FloatArray | None:
    """The column of that name, from the second-order nodes."""
    dim, count = raw.points.shape[1], len(raw.points)
    if raw.middles is None or dim == 1:
        return None
    edges, middles = np.sort(raw.middles[0], axis=1).astype(np.int64), raw.middles[1]
    marked = np.zeros(count, bool)
    marked[edges] = True
    places, rows = among(vertices, node_ends(dim), marked)
    keys, wanted = edges @ [count, 1], rows @ [count, 1]
    order = np.argsort(keys)
    found = order.take(np.searchsorted(keys[order], wanted), mode="clip")
    bent = keys[found] == wanted
    offsets = np.zeros((len(vertices), len(node_ends(dim)), dim))
    offsets.reshape(-1, dim)[places[bent]] = (middles - raw.points[edges].mean(axis=1))[found[bent]]
    return offsets


def among(vertices: IntArray, local: IntArray, marked: BoolArray) -> tuple[IntArray, IntArray]:
    """The faces or edges of cells, with the `local` vertices (m, k), that have only marked ones.

    Returns:
        Their places, cell * m + i, and their vertices.
    """
    cells, which = np.nonzero(marked[vertices][:, local].all(axis=2))
    return cells * len(local) + which, vertices[cells[:, None], local[which]]


def _tag(
    vertices: IntArray, local: IntArray, groups: Sequence[Group]
) -> tuple[Tags, IntArray | None, tuple[Group, IntArray] | None]:
    """Tags of faces or edges, their labels by cell, and a member that no cell has, if any."""
    if not groups:
        return NO_TAGS, None, None
    which, tagged = pairs([group.members for group in groups])
    marked = np.zeros(vertices.max() + 1, bool)
    marked[tagged] = True
    places, rows = among(vertices, local, marked)
    numbers, count = compact(row_keys(np.concatenate([rows, np.sort(tagged, axis=1)])))
    of_cells, of_groups = numbers[: len(rows)], numbers[len(rows) :]
    members = _split(which, of_groups, len(groups))
    tags, by_number = Tags.from_members(
        count, ((g.name, g.number, own) for g, own in zip(groups, members, strict=True))
    )
    labels = np.zeros((len(vertices), len(local)), np.int32)
    labels.ravel()[places] = by_number[of_cells]
    stray = np.flatnonzero(np.bincount(of_cells, minlength=count)[of_groups] == 0)
    return tags, labels, (groups[which[stray[0]]], tagged[stray[0]]) if len(stray) else None


def _stray(raw: RawMesh, group: Group, member: IntArray) -> str:
    centre = format_point(raw.points[member].mean(axis=0))
    return f"at {centre} with the tag {group.name or group.number}"


def _split(which: IntArray, rows: IntArray, count: int) -> list[IntArray]:
    """The rows of each of `count` groups, given the ascending group of each row."""
    bounds = np.searchsorted(which, np.arange(count + 1)).tolist()
    return [rows[bounds[i] : bounds[i + 1]] for i in range(count)]


class _NodeSets:
    """The faces and edges that the node sets of a mesh stand for."""

    def __init__(self, raw: RawMesh, vertices: IntArray) -> None:
        self.raw, self.vertices, self.dim = raw, vertices, raw.points.shape[1]
        self.count = len(raw.point_groups)
        which, nodes = pairs([group.members[:, 0] for group in raw.point_groups])
        self.sizes = np.bincount(which, minlength=self.count)
        self.member = incidence(nodes, which, (len(raw.points), self.count))
        self.outer = self._within(self.member, face_vertices(self.dim), outer=True)

    def face_groups(self) -> list[Group]:
        """The file's groups of faces, and those of the node sets."""
        return self._beside(self.raw.face_groups, *self.outer, self._present(self.outer[0]))

    def edge_groups(self) -> list[Group]:
        """The file's groups of edges, and those of the node sets. In 2D, face tags are too."""
        if not self.count:
            return list(self.raw.edge_groups)
        # Leaving out what cannot be a line spares a sort of all edges for the set of all nodes.
        wanted = (self.sizes > 1) & (self.sizes <= max(len(self.raw.points) // 2, 100))
        are_faces = self._covered(*self.outer)
        sets, edges = self._lines(wanted & ~are_faces)
        if self.dim == 3:
            return self._beside(self.raw.edge_groups, sets, edges, self._present(sets))
        # An empty group keeps a set's few outer faces from passing for all of its lines.
        shown = self._present(sets) | self._present(self.outer[0]) & ~are_faces
        return self._beside(self.raw.face_groups, sets, edges, shown)[len(self.raw.face_groups) :]

    def _within(
        self, member: csr_matrix, local: IntArray, outer: bool = False
    ) -> tuple[IntArray, IntArray]:
        """Pairs, by set, of a set and an edge or triangle with all its vertices in that set."""
        if not member.nnz:
            return np.empty(0, np.int64), np.empty((0, local.shape[1]), np.int64)
        rows = among(self.vertices, local, np.diff(member.indptr) > 0)[1]
        numbers, count = compact(row_keys(rows))
        rows = rows[first_places(numbers, count)]
        if outer:
            rows = rows[np.bincount(numbers, minlength=count) == 1]
        common = member[rows[:, 0]]
        for column in rows.T[1:]:
            common = common.multiply(member[column])
        found = common.T.tocsr().tocoo()
        return found.row.astype(np.int64), rows[found.col]

    def _lines(self, wanted: BoolArray) -> tuple[IntArray, IntArray]:
        """Pairs of a set and an edge, for the wanted sets whose nodes all lie on lines.

        Where a line turns, it may hold all of a triangle, whose longest edge then only cuts the
        corner. A set that holds two triangles side by side is a surface.
        """
        member = self.member.multiply(csr_matrix(wanted)).tocsr()
        sets, edges = self._within(member, edge_vertices(self.dim))
        triangle = face_vertices(3) if self.dim == 3 else np.arange(3)[None]
        owners, triangles = self._within(member, triangle)
        sides = triangles[:, edge_vertices(2)]
        rows = np.column_stack([np.r_[sets, owners.repeat(3)], np.r_[edges, sides.reshape(-1, 2)]])
        numbers, count = compact(row_keys(rows))
        of_edges, of_sides = numbers[: len(sets)], numbers[len(sets) :].reshape(-1, 3)
        shared = np.bincount(of_sides.ravel(), minlength=count)[of_edges] > 1
        chords = of_sides[np.arange(len(sides)), _squares(self.raw.points, sides).argmax(axis=1)]
        keep = ~self._present(sets[shared])[sets] & ~np.isin(of_edges, chords)
        keep &= self._covered(sets[keep], edges[keep])[sets]
        return sets[keep], edges[keep]

    def _present(self, sets: IntArray) -> BoolArray:
        return np.bincount(sets, minlength=self.count) > 0

    def _covered(self, sets: IntArray, rows: IntArray) -> BoolArray:
        """For each set, whether its rows reach all of its nodes."""
        reached = incidence(sets.repeat(rows.shape[1]), rows.ravel(), self.member.shape[::-1])
        return np.asarray(np.diff(reached.indptr) == self.sizes)

    def _beside(
        self, given: Sequence[Group], sets: IntArray, rows: IntArray, shown: BoolArray
    ) -> list[Group]:
        """Add the `shown` sets to the file's groups, which keep their names and numbers."""
        groups, members = list(given), _split(sets, rows, self.count)
        taken = {str(key) for g in given for key in (g.name, g.number) if key is not None}
        for index in np.flatnonzero(shown):
            name, number = self.raw.point_groups[index].name, self.raw.point_groups[index].number
            if str(number) in taken:
                name, number = name or f"nodes {number}", None
            if name not in taken:
                groups.append(Group(name, number, members[index]))
        return groups


def _squares(points: FloatArray, edges: IntArray) -> FloatArray:
    return np.asarray(((points[edges[..., 0]] - points[edges[..., 1]]) ** 2).sum(axis=-1))
