"""The least, largest and mean value of each field, over the mesh and over each tag.

A field is first sampled at the nodes of every cell and of every tagged face. Only the few of them
that may hold an extreme are then searched between their nodes.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.mesh.curved import on_true_cells
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.output.components import component_names, magnitude
from qopt_mpi.parallel import global_max, global_min, global_sum, together
from qopt_mpi.reference import Basis, face_vertices, lagrange
from qopt_mpi.reference.peaks import find_peaks

# Values closer than this share of a field's size are equal, and the first cell gives the place.
_TIE = 1e-9
# A plateau or a ridge, such as a held boundary, is searched in about this many of its simplices.
_MOST_SEARCHED = 400
_GOLDEN = (5**0.5 - 1) / 2
# A mesh with more nodes is fine enough to be sampled at the quadratic ones, or a few more.
_MOST_NODES = 500_000


def extremes_report(mesh: Mesh, fields: Mapping[str, tuple[Sampled, int]]) -> dict[str, Any]:
    """The report's `extremes`, for fields with the degree at which to sample them. Collective."""
    sets = [_Simplices(mesh, faces=False)]
    if mesh.face_tags.names:
        sets.append(_Simplices(mesh, faces=True))
    tags, members = _groups(mesh, sets)
    measures = members.T @ np.concatenate([s.totals for s in sets])
    report = {}
    for name, (function, degree) in fields.items():
        scalars = _Scalars(mesh, name, function)
        searches = [_Search(simplices, scalars, degree) for simplices in sets]
        means = (members.T @ np.concatenate([s.integrals for s in searches])).T / measures
        values, places = _winners(mesh, members, searches)
        for row, key in enumerate(scalars.names):
            least = row + len(scalars.names)
            columns = (
                0.0 - values[least],
                values[row] + 0.0,
                places[least],
                places[row],
                means[row],
            )
            whole, *tagged = (
                dict(zip(("min", "max", "at_min", "at_max", "mean"), entry, strict=True))
                for entry in zip(*(column.tolist() for column in columns), strict=True)
            )
            del whole["mean"]
            report[key] = whole | {"by_tag": dict(zip(tags, tagged, strict=True))}
    return report


class _Scalars:
    """A field as numbers with names: itself, or its magnitude and its components. Collective."""

    def __init__(self, mesh: Mesh, name: str, function: Sampled) -> None:
        with together(mesh.comm):
            width = len(function(slice(0, 1), np.eye(mesh.dim + 1))) if mesh.n_owned else 0
        components = component_names(global_max(mesh.comm, width))
        # Out of its plane, a 2D body has only a normal stress.
        self._rows = [
            row
            for row, axes in enumerate(components)
            if not set(axes) & set("xyz"[mesh.dim :])
            or (name, axes, mesh.dim) == ("stress", "zz", 2)
        ]
        self.names = [name, *(f"{name}:{components[row]}" for row in self._rows)]
        self._function = on_true_cells(mesh, function)

    def __call__(self, cells: Selection, points: FloatArray) -> FloatArray:
        values = self._function(cells, points)
        return (
            np.concatenate([magnitude(values)[None], values[self._rows]]) if self._rows else values
        )


class _Simplices:
    """This rank's cells, or the sides of them that have a tag. Collective.

    Attributes:
        corners: In the cell's barycentric coordinates, for each side; a cell has one "side".
        keys: Numbers that do not depend on the partition.
        totals: The measure of each label, on all ranks together.
    """

    def __init__(self, mesh: Mesh, faces: bool) -> None:
        self.mesh, self.dim, unit = mesh, mesh.dim - faces, np.eye(mesh.dim + 1)
        self.places = on_true_cells(mesh, mesh.points)
        self.tags = mesh.face_tags if faces else mesh.cell_tags
        self.count = self.tags.table.shape[0]
        if faces:
            self.corners, labels = unit[face_vertices(mesh.dim)], mesh.cells.face_labels[mesh.owned]
            self.sides, self.cells = np.nonzero(labels.T)
            self.labels = labels[self.cells, self.sides]
            # An inner face comes twice, once for the values on each side.
            shares = np.where(mesh.boundary[self.cells, self.sides], 1.0, 0.5)
            self.measures = mesh.areas[self.cells, self.sides] * shares
        else:
            self.corners, self.cells = unit[None], np.arange(mesh.n_owned)
            self.sides = np.zeros(mesh.n_owned, np.int8)
            self.labels, self.measures = mesh.cells.labels[mesh.owned], mesh.volumes[mesh.owned]
        self.keys = (mesh.ids[self.cells] + faces * mesh.n_global) * (mesh.dim + 1) + self.sides
        self.radii = None
        if mesh.axisymmetric:
            radii = np.einsum(
                "nij,nj->in", self.corners[self.sides], mesh.corners[self.cells, :, 0]
            )
            # The mean over the axis itself is that over its length.
            self.radii = radii + 1e-100
        weights = self.measures * (1 if self.radii is None else self.radii.mean(axis=0))
        self.totals = global_sum(mesh.comm, self.sum(weights[None])[:, 0])
        self._order = np.argsort(self.labels, kind="stable")
        ordered = self.labels[self._order]
        self._starts = np.flatnonzero(np.diff(ordered, prepend=-1))
        self._present = ordered[self._starts]

    def batches(self, width: int) -> Iterator[tuple[slice, Selection, FloatArray]]:
        """Runs of these simplices with the same corners, their cells, and those corners."""
        ends = np.searchsorted(self.sides, np.arange(len(self.corners) + 1))
        for corners, start, stop in zip(self.corners, ends, ends[1:], strict=False):
            for part in chunks(stop - start, width):
                run = slice(start + part.start, start + part.stop)
                yield run, run if self.dim == self.mesh.dim else self.cells[run], corners

    def sum(self, values: FloatArray) -> FloatArray:
        """This rank's sums of values (k, n) by label, shape (labels, k)."""
        return np.array([np.bincount(self.labels, row, self.count) for row in values], float).T

    def largest(self, values: FloatArray) -> FloatArray:
        """The maxima of values (k, n) by label, shape (k, labels). Collective."""
        found = np.full((len(values), self.count), -np.inf)
        if len(self.labels):
            ordered = values.take(self._order, axis=1) if len(self._present) > 1 else values
            found[:, self._present] = np.maximum.reduceat(ordered, self._starts, axis=1)
        return global_max(self.mesh.comm, found)


class _Search:
    """The search for the extremes of k scalars on some simplices. Collective.

    Row i stands for the maximum of scalar i, and row k + i for the maximum of its negative.

    Attributes:
        integrals: Over each label, shape (labels, k).
        rows, items, values, places: The candidates: each one's row, simplex, value and point.
    """

    def __init__(self, simplices: _Simplices, scalars: _Scalars, degree: int) -> None:
        self.simplices, self._scalars, self._count = simplices, scalars, len(scalars.names)
        comm, degree = simplices.mesh.comm, degree if simplices.dim else 1
        # With fewer nodes, the highest one says too little of where the peak is.
        self._basis = lagrange(simplices.dim, max(degree, 4) if degree > 1 else 1)
        if simplices.mesh.n_global * lagrange(simplices.dim, degree).size > _MOST_NODES:
            degree = min(degree, max(2, degree - simplices.dim + 1))
        with together(comm):
            highest, integrals = self._sample(lagrange(simplices.dim, degree))
        self.integrals = global_sum(comm, simplices.sum(integrals))
        self.best = simplices.largest(highest)
        self.tie = _TIE * float(self.best.max(initial=0.0))
        reach = highest
        if self._basis.degree > 1:
            # Between its nodes, a field rises by only a part of what it varies over them.
            reach = highest + (highest + np.roll(highest, self._count, axis=0)) / degree
        floor = self.best.take(simplices.labels, axis=1) if simplices.count > 1 else self.best
        rows, items = np.nonzero(reach >= floor - self.tie)
        floor = self.best[rows, simplices.labels[items]]
        groups, keys = rows * simplices.count + simplices.labels[items], simplices.keys[items]
        tied = np.flatnonzero(highest[rows, items] >= floor - self.tie)
        first = tied[_least(groups[tied], keys[tied])]
        rising = np.flatnonzero(reach[rows, items] > floor + self.tie)
        crowds = global_sum(comm, np.bincount(groups[rising], minlength=self.best.size))
        lots = keys[rising] * _GOLDEN % 1
        rising = rising[lots * crowds[groups[rising]] < _MOST_SEARCHED]
        with together(comm):
            found = [self._at_nodes(rows[first], items[first], floor[first])]
            for part in chunks(len(rising), self._basis.size, 1 << 18):
                chosen = rising[part]
                found.append(self._between_nodes(rows[chosen], items[chosen], floor[chosen]))
        self.rows, self.items, self.values, self.places = map(
            np.concatenate, zip(*found, strict=True)
        )

    def _sample(self, basis: Basis) -> tuple[FloatArray, FloatArray]:
        """On each simplex, the highest nodal value of each row and the integral of each scalar."""
        simplices, count = self.simplices, self._count
        highest, means = (np.empty((k, len(simplices.cells))) for k in (2 * count, count))
        for run, cells, corners in simplices.batches(count * basis.size):
            values = self._scalars(cells, basis.nodes @ corners)
            highest[:count, run], highest[count:, run] = values.max(axis=1), -values.min(axis=1)
            if simplices.radii is None:
                means[:, run] = basis.mass.sum(axis=0) @ values
            else:
                weights = basis.mass @ basis.nodes @ simplices.radii[:, run]
                means[:, run] = np.einsum("kqn,qn->kn", values, weights)
        means *= simplices.measures
        return highest, means

    def _signed(self, rows: IntArray, cells: IntArray, points: FloatArray) -> FloatArray:
        """Each cell's own row at the points, shape (n, q)."""
        values = self._scalars(cells, points)[rows % self._count, :, np.arange(len(rows))]
        return values * np.where(rows < self._count, 1.0, -1.0)[:, None]

    def _nodal(self, rows: IntArray, items: IntArray) -> FloatArray:
        simplices, nodes = self.simplices, self._basis.nodes
        values = np.empty((len(rows), len(nodes)))
        for side, corners in enumerate(simplices.corners):
            chosen = np.flatnonzero(simplices.sides[items] == side)
            for part in chunks(len(chosen), self._count * len(nodes)):
                some = chosen[part]
                values[some] = self._signed(
                    rows[some], simplices.cells[items[some]], nodes @ corners
                )
        return values

    def _in_cells(self, items: IntArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
        corners = self.simplices.corners[self.simplices.sides[items]]
        return self.simplices.cells[items], np.einsum("ni,nij->nj", points, corners)[None]

    def _at_nodes(self, rows: IntArray, items: IntArray, best: FloatArray) -> tuple[Any, ...]:
        nodal = self._nodal(rows, items)
        nodes = (nodal >= nodal.max(axis=1, keepdims=True) - self.tie).argmax(axis=1)
        cells, points = self._in_cells(items, self._basis.nodes[nodes])
        return rows, items, best, self.simplices.places(cells, points)[:, 0].T

    def _between_nodes(self, rows: IntArray, items: IntArray, best: FloatArray) -> tuple[Any, ...]:
        higher, peaks = find_peaks(self._basis, self._nodal(rows, items), best + self.tie, self.tie)
        rows, items = rows[higher], items[higher]
        cells, points = self._in_cells(items, peaks)
        # The search saw only an interpolant, which a magnitude is not.
        values = self._signed(rows, cells, points)[:, 0] if len(rows) else np.empty(0)
        return rows, items, values, self.simplices.places(cells, points)[:, 0].T


def _least(groups: IntArray, keys: np.ndarray) -> IntArray:
    """The position of the least key in each group that occurs."""
    order = np.lexsort((keys, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]


def _groups(mesh: Mesh, sets: list[_Simplices]) -> tuple[list[str], Any]:
    """The tags in use, and which labels belong to the whole mesh and to each of them."""
    names: dict[str, int] = {}
    labels, groups, offset = [], [], 0
    for simplices in sets:
        tags, present = simplices.tags, np.flatnonzero(simplices.totals)
        label, tag = sparse.csr_matrix(tags.table)[present].nonzero()
        numbers, taken = np.zeros(len(tags.names), np.int64), set(names)
        for used in np.unique(tag).tolist():
            name = tags.names[used] + " (faces)" * (tags.names[used] in taken)
            numbers[used] = names.setdefault(name, len(names) + 1)
        labels += [offset + present, offset + present[label]]
        groups += [np.zeros_like(present), numbers[tag]]
        offset += simplices.count
    pairs = np.concatenate(labels), np.concatenate(groups)
    members = sparse.csr_matrix((np.ones(len(pairs[0])), pairs), (offset, len(names) + 1))
    members.data[:] = 1
    return list(names), members


def _winners(mesh: Mesh, members: Any, searches: list[_Search]) -> tuple[FloatArray, FloatArray]:
    """Each row's maximum in each group, and its place; shapes (rows, groups) and (..., dim)."""
    offsets = np.cumsum([0, *(s.simplices.count for s in searches)])
    candidates = [
        (
            s.rows,
            s.values,
            s.places,
            s.simplices.keys[s.items],
            s.simplices.labels[s.items] + offset,
        )
        for s, offset in zip(searches, offsets, strict=False)
    ]
    rows, values, places, keys, labels = map(np.concatenate, zip(*candidates, strict=True))
    which, groups = members[labels].nonzero()
    shape = len(searches[0].best), members.shape[1]
    slots, size = rows[which] * shape[1] + groups, shape[0] * shape[1]
    best, first = np.full(size, -np.inf), np.full(size, np.iinfo(np.int64).max)
    top = _least(slots, -values[which])
    best[slots[top]] = values[which[top]]
    best = global_max(mesh.comm, best)
    tied = values[which] >= best[slots] - 10 * searches[0].tie
    which, slots = which[tied], slots[tied]
    top = _least(slots, keys[which])
    which, slots = which[top], slots[top]
    first[slots] = keys[which]
    mine = global_min(mesh.comm, first)[slots] == keys[which]
    found = np.zeros((size, mesh.dim))
    found[slots[mine]] = places[which[mine]]
    return best.reshape(shape), global_sum(mesh.comm, found).reshape(*shape, mesh.dim)
