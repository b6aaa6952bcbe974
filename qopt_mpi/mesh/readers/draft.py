"""Collect nodes, elements and groups as a file lists them; then make a simplex mesh of them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray, compact, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.raw import Group, RawMesh
from qopt_mpi.mesh.readers.scan import Rows, damaged, ends_in_number, whole
from qopt_mpi.mesh.readers.shapes import DIMENSION, Shape

# A coordinate is constant if it varies by less than this share of the mesh's size.
FLATNESS = 1e-10


class Numbering:
    """Finds items by the numbers that a file gives them."""

    def __init__(self, numbers: IntArray, what: str) -> None:
        self.what = what
        self.order = np.argsort(numbers, kind="stable")
        self.sorted = numbers[self.order]
        steps = np.diff(self.sorted)
        if (steps == 0).any():
            raise InputError(
                f"{what} {self.sorted[1:][steps == 0][0]} is defined twice; renumber the {what}s"
            )
        self.gapless = bool((steps == 1).all())

    def search(self, wanted: IntArray) -> IntArray:
        """The positions of the wanted numbers; -1 where there is none."""
        if not len(self.order):
            return np.full(wanted.shape, -1)
        place = wanted - self.sorted[0] if self.gapless else np.searchsorted(self.sorted, wanted)
        place = place.clip(0, len(self.order) - 1)
        return np.where(self.sorted[place] == wanted, self.order[place], -1)

    def find(self, wanted: IntArray) -> IntArray:
        """The positions of the wanted numbers, which must all exist."""
        found = self.search(wanted)
        if (found < 0).any():
            raise damaged(f"{self.what} {wanted[found < 0][0]} is used but not defined")
        return found


def by_tag(tags: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each distinct tag, with the ascending positions that have it."""
    order = np.argsort(tags, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(tags[order])) + 1):
        if len(part):
            yield int(tags[part[0]]), part


class Draft:
    """A mesh being read. Elements of all dimensions are indexed in the order they are added."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.n_nodes = 0
        self.n_elements = 0
        self._points: list[FloatArray] = []
        self._numbers: list[IntArray] = []
        self._shapes: list[IntArray] = []
        self._corners: list[IntArray] = []
        self._curved = np.zeros(4, np.int64)
        self._groups: dict[tuple[str | None, int | None, int | None], list[IntArray]] = {}
        self._sides: list[tuple[str | None, int | None, IntArray, IntArray]] = []

    def add_nodes(self, points: NDArray[Any], numbers: NDArray[Any] | int) -> None:
        """Add points, shape (n, 1 to 3), with their numbers or the first of consecutive ones."""
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise damaged("nodes must have 1 to 3 coordinates")
        if isinstance(numbers, int):
            numbers = numbers + np.arange(len(points))
        if len(numbers) != len(points):
            raise damaged("the nodes and their numbers differ in count")
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = points
        self.n_nodes += len(points)
        self._points.append(padded)
        self._numbers.append(whole(numbers))

    def add_elements(self, shapes: int | IntArray, nodes: NDArray[Any] | Rows) -> IntArray:
        """Add elements, each a row of node numbers with corners first; return their indices."""
        count = len(nodes)
        if not isinstance(nodes, Rows):
            width = nodes.shape[1]
            nodes = Rows(nodes.ravel(), width * np.arange(count), np.full(count, width))
        kinds = np.broadcast_to(shapes, count).astype(np.int8)
        corners = np.zeros((count, 4), np.int64)
        for dim in range(4):
            chosen = np.flatnonzero(kinds == dim)
            if len(chosen):
                simplices = nodes[chosen]
                if (simplices.counts <= dim).any():
                    raise damaged(f"a {Shape(dim).name.lower()} has too few nodes")
                corners[chosen, : dim + 1] = whole(simplices.first(dim + 1))
                self._curved[dim] += np.count_nonzero(simplices.counts > dim + 1)
        self._shapes.append(kinds)
        self._corners.append(corners)
        self.n_elements += count
        return np.arange(self.n_elements - count, self.n_elements)

    def add_group(
        self, name: str | None, number: int | None, elements: IntArray, dim: int | None = None
    ) -> None:
        """Put elements into a group. With `dim`, only those of that dimension count."""
        self._groups.setdefault((name or None, number, dim), []).append(elements)

    def add_tags(
        self, elements: IntArray, tags: IntArray, names: Mapping[int, str] | None = None
    ) -> None:
        """Group elements by a number each. 0 means no group if no element has another."""
        if len(tags) != len(elements):
            raise damaged("the elements and their tags differ in count")
        if names or tags.any():
            for tag, chosen in by_tag(tags):
                self.add_group((names or {}).get(tag), tag, elements[chosen])

    def add_sides(
        self, name: str | None, number: int | None, elements: IntArray, sides: IntArray
    ) -> None:
        """Add a face group by cells and their sides, numbered from 1 as in Abaqus.

        Side 0 is all that a cell has of the outer boundary, or an element that is itself a face.
        """
        self._sides.append((name or None, number, elements, sides))

    def note_open_end(self, text: bytes) -> None:
        """Warn if a file of a format with no end mark stops in a number."""
        note = "A file ends in a number, with no line end: check that it is not truncated."
        if ends_in_number(text) and note not in self.notes:
            self.notes.append(note)

    def points(self) -> FloatArray:
        """All nodes so far, shape (n, 3)."""
        return np.concatenate(self._points)

    def dimension(self) -> int:
        """The highest dimension of an element so far."""
        return max((int(DIMENSION[part].max(initial=0)) for part in self._shapes), default=0)

    def finish(self) -> RawMesh:
        """Keep the elements of the highest dimension as cells, and the groups that fit them."""
        dim = self.dimension()
        if dim == 0 or not self._points:
            raise InputError(
                f"the file holds no {'nodes' if dim else 'cells'}. If it is not truncated, "
                "generate the mesh before saving it (in Gmsh: -2 or -3, and a Physical Surface "
                "or Physical Volume for the domain)"
            )
        shapes, corners = np.concatenate(self._shapes), np.concatenate(self._corners)
        _require_simplices(shapes, dim)
        nodes = Numbering(np.concatenate(self._numbers), "node")
        cells = nodes.find(corners[shapes == dim, : dim + 1])
        used = np.zeros(len(nodes.order), bool)
        used[cells] = True
        vertex_of = np.where(used, np.cumsum(used) - 1, -1)
        cells = vertex_of[cells]
        points = self.points()[used]
        finite = np.isfinite(points).all(axis=1)
        if not finite.all():
            number = np.concatenate(self._numbers)[used][~finite][0]
            raise InputError(f"node {number} has a coordinate that is not finite; mesh again")
        points = self._flatten(points, dim, len(cells))
        if self._curved[dim]:
            self.notes.append(
                "Cells of second or higher order were straightened: only their corners are used."
            )

        cell_of = np.cumsum(shapes == dim) - 1
        cell_groups, face_groups = [], []
        for (name, number, only), parts in self._groups.items():
            elements = np.concatenate(parts)
            kinds = shapes[elements]
            if only in (None, dim):
                cell_groups.append(Group(name, number, cell_of[elements[kinds == dim]]))
            if only in (None, dim - 1):
                faces = nodes.find(corners[elements[kinds == dim - 1], :dim])
                face_groups.append(Group(name, number, vertex_of[faces]))
        for name, number, elements, sides in self._sides:
            solid, entire = shapes[elements] == dim, sides == 0
            skin = elements[(shapes[elements] == dim - 1) & entire]
            found = [
                _side_vertices(cells[cell_of[elements[solid & ~entire]]], sides[solid & ~entire]),
                vertex_of[nodes.find(corners[skin, :dim])],
                _outer_faces(cells, cell_of[elements[solid & entire]]),
            ]
            face_groups.append(Group(name, number, np.concatenate(found)))
        return RawMesh(points, cells, _tidy(cell_groups), _tidy(face_groups), tuple(self.notes))

    def _flatten(self, points: FloatArray, dim: int, n_cells: int) -> FloatArray:
        """Drop the 3 - dim constant coordinates."""
        extent = np.ptp(points, axis=0)
        rounding = 8 * np.finfo(float).eps * np.abs(points).max(axis=0)
        varies = extent > FLATNESS * extent.max() + rounding
        if dim < 3 and varies.sum() > dim:
            raise InputError(_NO_VOLUME[dim].format(Shape(dim).counted(n_cells)))
        axes = np.flatnonzero(varies) if varies.sum() == dim else np.arange(dim)
        if axes[-1] != dim - 1:
            old = " and ".join("xyz"[axis] for axis in axes)
            new = " and ".join("xyz"[:dim])
            self.notes.append(f"The mesh extends only in {old}, called {new} from here on.")
        return np.ascontiguousarray(points[:, axes])


_NO_VOLUME = {
    1: "the file holds only a curve of {}, with no triangles or tetrahedra. Mesh the area "
    "inside (gmsh -2). Gmsh saves only physical groups if there are any, so a forgotten "
    "Physical Surface has this effect. A 1D mesh must lie along a coordinate axis",
    2: "the file holds only a surface in 3D, of {}, with no volume: there are no tetrahedra. "
    "Mesh the volume inside (gmsh -3). Gmsh saves only physical groups if there are any, so a "
    "forgotten Physical Volume has this effect. A 2D mesh must be flat, with constant z",
}

# The corner that each side leaves out, by dimension.
_OPPOSITE = {1: np.array([1, 0]), 2: np.array([2, 0, 1]), 3: np.array([3, 2, 0, 1])}


def _side_vertices(cells: IntArray, sides: IntArray) -> IntArray:
    """Sides 1, 2, ... are the corners 12, 23, 31 of a triangle; 123, 124, 234, 134 else."""
    dim = cells.shape[1] - 1
    if ((sides < 1) | (sides > dim + 1)).any():
        raise damaged(f"a group names a side that a {Shape(dim).name.lower()} does not have")
    return cells[np.arange(dim + 1) != _OPPOSITE[dim][sides - 1, None]].reshape(-1, dim)


def _outer_faces(cells: IntArray, chosen: IntArray) -> IntArray:
    """The faces of the chosen cells that no other cell has."""
    width = cells.shape[1]
    if len(chosen) == 0:
        return cells[:0, 1:]
    faces = np.stack([np.delete(np.sort(cells, axis=1), k, axis=1) for k in range(width)], axis=1)
    keys = compact(row_keys(faces.reshape(-1, width - 1)))[0]
    outer = (np.bincount(keys)[keys] == 1).reshape(-1, width)
    return faces[chosen][outer[chosen]]


def _require_simplices(shapes: IntArray, dim: int) -> None:
    counts = np.bincount(shapes, minlength=len(Shape)) * (dim == DIMENSION)
    if counts.sum() == counts[dim]:
        return
    present = [shape for shape in Shape if counts[shape]]
    listed = " and ".join(shape.counted(counts[shape]) for shape in present)
    wanted, option = (
        ("triangles", "remove Recombine and Mesh.RecombineAll")
        if dim == 2
        else ("tetrahedra", "remove Recombine from Extrude and from surfaces")
    )
    raise InputError(
        f"the mesh has {'mixed cells: ' if len(present) > 1 else ''}{listed}, but only {wanted} "
        f"are supported in {dim}D. Mesh it again with {wanted} alone (in Gmsh: {option})"
    )


def _tidy(groups: list[Group]) -> tuple[Group, ...]:
    """Join the groups of one name, and drop empty groups and repeated members."""
    alike: dict[str, list[Group]] = {}
    for group in groups:
        if len(group.members):
            alike.setdefault(group.name or str(group.number), []).append(group)
    result = []
    for label, parts in alike.items():
        members = np.concatenate([part.members for part in parts])
        if members.ndim == 1:
            members = np.unique(members)
        elif (members < 0).any():
            raise InputError(
                f"the group {label!r} has faces with nodes that belong to no cell. Remove the "
                "group, or mesh and save the region that it touches (in Gmsh: embed it, or "
                "put that region into a physical group)"
            )
        else:
            first = np.unique(row_keys(np.sort(members, axis=1)), return_index=True)[1]
            members = members[np.sort(first)]
        numbers = {part.number for part in parts} - {None}
        result.append(Group(parts[0].name, numbers.pop() if len(numbers) == 1 else None, members))
    return tuple(result)
