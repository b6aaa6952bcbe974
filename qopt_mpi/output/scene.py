"""A whole mesh with its fields on one rank, and the triangles of it that a picture shows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.topology import match_sides
from qopt_mpi.output.components import component_names, magnitude
from qopt_mpi.output.digits import Report
from qopt_mpi.output.lagrange import mirrored, point_indices
from qopt_mpi.output.marks import Mark
from qopt_mpi.output.names import field_name
from qopt_mpi.reference import children, face_vertices, lagrange, lattice
from qopt_mpi.wording import shortened, suggestion

# A field in a run of cells, as the grid has it: shape (n, points of a cell or 1, k).
Rows = Callable[[slice], FloatArray]


@dataclass(frozen=True)
class Patches:
    """Triangles in cells: `cells` (n,), and barycentric `corners` (n, 3, dim + 1)."""

    cells: IntArray
    corners: FloatArray

    def __getitem__(self, chosen: BoolArray) -> "Patches":
        return Patches(self.cells[chosen], self.corners[chosen])

    def quartered(self) -> "Patches":
        """Four children for each triangle, one after the other."""
        corners = (lattice(2, 2)[children(2)] / 2) @ self.corners[:, None]
        return Patches(np.repeat(self.cells, 4), corners.reshape(-1, *self.corners.shape[1:]))


def sides_of(cells: IntArray, corners: FloatArray) -> IntArray:
    """The side, cell * (dim + 1) + face, that each simplex lies on; -1 if it lies on none."""
    reach = corners.max(axis=1)
    return np.where(reach.min(axis=1) < 1e-12, cells * reach.shape[1] + reach.argmin(axis=1), -1)


@dataclass(frozen=True)
class Scene:
    """One step of a result, or a mesh alone. `output.sources` makes them. Rank-local.

    Attributes:
        corners, vertices, face_labels: As the mesh has them, in the order of the cells' ids.
        degree: That of the point fields.
        tag_names: The name that belongs to each value of the field "tag".
        face_names: Likewise for the faces' labels.
        title: What to call it, in parts.
    """

    corners: FloatArray
    vertices: IntArray
    face_labels: IntArray
    degree: int
    fields: Mapping[str, Rows]
    tag_names: Mapping[int, str]
    face_names: Sequence[str]
    marks: Sequence[Mark] = ()
    case: Report = field(default_factory=dict)
    report: Report = field(default_factory=dict)
    title: Sequence[str] = ()

    @property
    def count(self) -> int:
        """The number of cells."""
        return len(self.corners)

    @property
    def dim(self) -> int:
        """That of the mesh."""
        return self.corners.shape[2]

    @cached_property
    def bounds(self) -> FloatArray:
        """The lower and the upper corner of the mesh."""
        return np.array([[x.min() for x in self.corners.T], [x.max() for x in self.corners.T]])

    def choose(self, word: str) -> str:
        """The checked name of a field, or of a component as in "flux:x"."""
        if word in self.fields:
            return word
        name, _, component = field_name(word, self.case).partition(":")
        if name not in self.fields:
            listed = shortened(", ".join(sorted(self.fields)), width=600)
            raise InputError(
                f"the result has no field {name!r}.{suggestion(name, self.fields)} "
                f"Its fields are: {listed}"
            )
        known = component_names(self.width(name))
        if component and component.lower() not in known:
            advice = f"Its components are: {', '.join(known)}" if known else "It is a scalar"
            raise InputError(f"the field {name!r} has no component {component!r}. {advice}")
        return f"{name}:{component.lower()}" if component else name

    def width(self, name: str) -> int:
        """The number of a field's components."""
        return self.fields[name](slice(0, 1)).shape[2]

    def is_magnitude(self, chosen: str) -> bool:
        """Whether `scalar` gives one for this name."""
        return chosen in self.fields and self.width(chosen) > 1

    def evaluate(self, name: str, cells: IntArray, points: FloatArray) -> FloatArray:
        """A field at one barycentric point (n, dim + 1) in each of `cells`; shape (n, k)."""
        used = np.zeros(self.count, bool)
        used[cells] = True
        nodal, rows = self._rows(name, used), (np.cumsum(used) - 1)[cells]
        if nodal.shape[1] == 1:
            return nodal[rows, 0]
        corners = self.corners[used]
        negative = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        nodal[negative] = nodal[negative][:, mirrored(self.dim, self.degree)]
        basis = lagrange(self.dim, self.degree)
        same = basis.indices[:, None] == point_indices(self.dim, self.degree)
        nodal = nodal.take(same.all(axis=2).argmax(axis=1), axis=1)
        values = np.empty((len(cells), nodal.shape[2]))
        for part in chunks(len(cells), basis.size):
            table = basis.values(points[part])
            values[part] = np.einsum("ni,nik->nk", table, nodal.take(rows[part], axis=0))
        return values

    def scalar(self, chosen: str, cells: IntArray, points: FloatArray) -> FloatArray:
        """Like `evaluate`, for one component or for the magnitude; shape (n,)."""
        name = chosen if chosen in self.fields else chosen.partition(":")[0]
        return self._scalar(chosen, self.evaluate(name, cells, points).T)

    def on_mesh(self, chosen: str) -> FloatArray:
        """A cell field by cell; any other at the vertices, as the mean of their cells."""
        name, _, component = (chosen, "", "") if chosen in self.fields else chosen.partition(":")
        if self.fields[name](slice(0, 1)).shape[1] == 1:
            values = np.array(self.fields[name](slice(0, self.count))[:, 0])
        else:
            labels, size = compact(self.vertices)[0].ravel(), self.dim + 1
            corners = np.tile(np.eye(size), (self.count, 1))
            columns = self.evaluate(name, np.arange(self.count).repeat(size), corners).T
            values = np.array([np.bincount(labels, c) / np.bincount(labels) for c in columns]).T
        if component or values.shape[1] == 1:
            return self._scalar(chosen, values.T)
        return values[:, : self.dim] if values.shape[1] == 3 else values

    def extremes(self, chosen: str) -> Report:
        """A scalar's `min`, `max`, `at_min` and `at_max`: the report's, or else at the nodes."""
        if chosen in self.report.get("extremes", {}):
            return dict(self.report["extremes"][chosen])
        rows = self.fields[chosen if chosen in self.fields else chosen.partition(":")[0]]
        ends: dict[str, list[tuple[float, int, int]]] = {"min": [], "max": []}
        for part in chunks(self.count, rows(slice(0, 1)).size, 1 << 20):
            values = np.nan_to_num(self._scalar(chosen, rows(part).transpose(2, 0, 1)))
            for end, place in (("min", values.argmin()), ("max", values.argmax())):
                cell, node = divmod(int(place), values.shape[1])
                ends[end].append((float(values[cell, node]), part.start + cell, node))
        found: dict[str, object] = {}
        for end, (value, cell, node) in (("min", min(ends["min"])), ("max", max(ends["max"]))):
            corners = self.corners[cell]
            if np.linalg.det(corners[1:] - corners[0]) < 0:
                node = mirrored(self.dim, self.degree)[node]
            point = point_indices(self.dim, self.degree)[node] / self.degree @ corners
            point = point if values.shape[1] > 1 else corners.mean(axis=0)
            found |= {end: value, f"at_{end}": point.tolist()}
        return found

    def surface(self, chosen: BoolArray) -> Patches:
        """The chosen cells in 2D, and their outer faces in 3D."""
        cells = np.flatnonzero(chosen)
        if self.dim == 2:
            return Patches(cells, np.broadcast_to(np.eye(3), (len(cells), 3, 3)))
        rows, faces = np.nonzero(match_sides(self.vertices[cells])[0] < 0)
        return Patches(cells[rows], np.eye(4)[face_vertices(3)[faces]])

    def inside(self, axis: int, level: float) -> float:
        """A level just inside the mesh's ends, so that the plane of a side shows that side."""
        low, high = self.bounds[:, axis]
        margin = 1e-6 * (high - low)
        near = low - margin <= level <= high + margin
        return float(np.clip(level, low + margin, high - margin)) if near else level

    def section(self, axis: int, level: float) -> Patches:
        """Where a plane cuts the cells of a 3D mesh."""
        heights = self.corners[..., axis] - self.inside(axis, level)
        below = (heights < 0).sum(axis=1)
        if not (below % 4).any():
            name, (low, high) = "xyz"[axis], self.bounds[:, axis]
            raise InputError(
                f"the slice {name}={level:g} misses the mesh, "
                f"whose {name} is from {low:g} to {high:g}"
            )
        cells, corners = [], []
        # The cut edges of each triangle, by the number of vertices below, from the lowest on.
        for count, edges in (
            (1, [(0, 1), (0, 2), (0, 3)]),
            (2, [(0, 2), (0, 3), (1, 3)]),
            (2, [(0, 2), (1, 3), (1, 2)]),
            (3, [(0, 3), (1, 3), (2, 3)]),
        ):
            chosen = np.flatnonzero(below == count)
            ends = np.argsort(heights[chosen], axis=1)[:, edges]
            start, stop = heights[chosen[:, None, None], ends].transpose(2, 0, 1)
            t = (start / (start - stop))[..., None]
            cells.append(chosen)
            corners.append((1 - t) * np.eye(4)[ends[..., 0]] + t * np.eye(4)[ends[..., 1]])
        return Patches(np.concatenate(cells), np.concatenate(corners))

    def _scalar(self, chosen: str, values: FloatArray) -> FloatArray:
        if chosen in self.fields:
            return magnitude(values) if len(values) > 1 else values[0]
        return values[component_names(len(values)).index(chosen.partition(":")[2])]

    def _rows(self, name: str, used: BoolArray) -> FloatArray:
        """The values in the used cells, read in parts."""
        rows = self.fields[name]
        first = rows(slice(0, 1))
        parts = chunks(self.count, first.size, 1 << 20)
        return np.concatenate([first[:0], *(rows(p)[used[p]] for p in parts if used[p].any())])
