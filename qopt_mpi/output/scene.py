"""The part of a result that a picture shows: its triangles, and the fields on them. Rank-local."""

import re
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.topology import match_sides
from qopt_mpi.output.lagrange import mirrored, point_indices
from qopt_mpi.reference import children, face_vertices, lagrange, lattice

_COMPONENTS = {1: [], 3: ["x", "y", "z"], 6: ["xx", "yy", "zz", "xy", "yz", "xz"]}


@dataclass(frozen=True)
class Patches:
    """Triangles in cells: `cells` (n,), and barycentric `corners` (n, 3, dim + 1)."""

    cells: IntArray
    corners: FloatArray

    def quartered(self) -> "Patches":
        """Four children for each triangle, one after the other."""
        corners = (lattice(2, 2)[children(2)] / 2) @ self.corners[:, None]
        return Patches(np.repeat(self.cells, 4), corners.reshape(-1, *self.corners.shape[1:]))


class Scene:
    """An open result file, given by our group in it."""

    def __init__(self, group: Any) -> None:
        self._mesh, self._grid = group["mesh"], group.file["VTKHDF"]
        self.corners: FloatArray = self._mesh["corners"][()]
        self.count, _, self.dim = self.corners.shape
        size = len(self._grid["Points"]) // self.count
        self.degree = [comb(p + self.dim, p) for p in range(1, size + 1)].index(size) + 1
        self.fields = {**self._grid["CellData"], **self._grid["PointData"]}

    def choose(self, field: str) -> tuple[str, int | None]:
        """The name and component in "name" or "name:x"; None stands for the magnitude."""
        name, _, component = (field, "", "") if field in self.fields else field.partition(":")
        if name not in self.fields:
            listed = ", ".join(sorted(self.fields))
            raise InputError(f"the result has no field {name!r}. Its fields are: {listed}")
        width = self.fields[name].size // len(self.fields[name])
        known = _COMPONENTS.get(width, [str(i) for i in range(width)])
        if not component:
            return name, 0 if width == 1 else None
        if component.lower() not in known:
            advice = f"Its components are: {', '.join(known)}" if known else "It is a scalar"
            raise InputError(f"the field {name!r} has no component {component!r}. {advice}")
        return name, known.index(component.lower())

    def tag_names(self) -> dict[int, str]:
        """The name that belongs to each value of the field "tag"."""
        lines = self._grid["FieldData"].get("tag_names", ())
        pairs = [line.decode().split(": ", 1) for line in lines]
        return {0: "no tag"} | {int(number): name for number, name in pairs}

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

    def scalar(
        self, name: str, component: int | None, cells: IntArray, points: FloatArray
    ) -> FloatArray:
        """Like `evaluate`, for one component or for the magnitude; shape (n,)."""
        values = self.evaluate(name, cells, points)
        if component is not None:
            return values[:, component]
        if values.shape[1] == 6:
            values[:, 3:] *= np.sqrt(2)
        return np.sqrt(np.einsum("nk,nk->n", values, values))

    def surface(self) -> Patches:
        """The cells in 2D, and the boundary faces in 3D."""
        if self.dim == 2:
            return Patches(np.arange(self.count), np.broadcast_to(np.eye(3), (self.count, 3, 3)))
        cells, faces = np.nonzero(match_sides(self._mesh["vertices"][()])[0] < 0)
        return Patches(cells, np.eye(4)[face_vertices(3)[faces]])

    def section(self, plane: str) -> tuple[int, float, Patches]:
        """The axis and level of a plane such as "z=0.5", and where the plane cuts the cells."""
        if self.dim != 3:
            raise InputError(f"a slice needs a 3D result, and this one is {self.dim}D")
        match = re.fullmatch(
            r"([xyz])=([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", "".join(plane.lower().split())
        )
        if not match:
            raise InputError(f"the slice {plane!r} is not an axis and a number, such as z=0.5")
        axis = "xyz".index(match[1])
        coordinates = self.corners[..., axis]
        low, high, level = coordinates.min(), coordinates.max(), float(match[2])
        margin = 1e-6 * (high - low)
        # Just inside the ends, so that the plane of a side shows that side.
        heights = coordinates - np.clip(level, low + margin, high - margin)
        below = (heights < 0).sum(axis=1)
        if not low - margin <= level <= high + margin or not (below % 4).any():
            raise InputError(
                f"the slice {plane} misses the mesh, whose {match[1]} is from {low:g} to {high:g}"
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
        return axis, level, Patches(np.concatenate(cells), np.concatenate(corners))

    def _rows(self, name: str, used: np.ndarray) -> FloatArray:
        """The values in the used cells, shape (n, points of a cell or 1, k), read in parts."""
        dataset = self.fields[name]
        size, width = len(dataset) // self.count, dataset.size // len(dataset)
        parts = [
            dataset[part.start * size : part.stop * size].reshape(-1, size, width)[used[part]]
            for part in chunks(self.count, size * width, 1 << 20)
            if used[part].any()
        ]
        return np.concatenate([np.empty((0, size, width)), *parts])
