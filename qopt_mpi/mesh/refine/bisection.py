"""Conforming refinement of chosen cells, in parallel.

Each rank bisects its ghosts too, and learns from their owners what it has missed. The result is
the coarsest conforming mesh that has the wanted bisections. That is unique, and its numbers follow
from the parents' ids, so nothing depends on the partition.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray, expand_ranges
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.numbering import running_sums
from qopt_mpi.mesh.partition import is_balanced, rcb_partition
from qopt_mpi.mesh.refine.children import Lineage, distinct
from qopt_mpi.mesh.refine.forest import PATH, ROOT, TIMES, Forest, positions
from qopt_mpi.mesh.refine.marks import (
    MARKS,
    ORDERS,
    depths,
    descend,
    first_marks,
    ranks,
)
from qopt_mpi.mesh.refine.snap import snap
from qopt_mpi.parallel import exchange, global_max

# No cell gets smaller than this share of its coordinates, which leaves its shape four digits.
_SMALLEST = 1e-12
# Its square must not underflow either, at the origin.
_TINY = 1e-30
# Without the kernel, one level of grading takes as long as so many sides.
_PASS = 1000


@dataclass(frozen=True)
class Refinement:
    """The children of a mesh's owned cells, and where they go.

    Attributes:
        cells: The children, on their parents' ranks. A cell that is not cut is its own child.
        lineage: Their parents, and their places in those.
        targets: The rank of each child; None if all stay.
    """

    coarse: Mesh
    cells: Cells
    lineage: Lineage
    targets: IntArray | None = None

    @cached_property
    def mesh(self) -> Mesh:
        """The refined mesh, with its new vertices on their shapes. Collective, the first time."""
        comm, targets = self.coarse.comm, self.targets
        cells = self.cells if targets is None else self.cells.send(comm, targets)[1]
        return snap(self.coarse.like(cells))

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """From a row for each of `cells` to one for each owned cell of `mesh`. Collective."""
        if self.targets is None:
            return rows
        return exchange(self.coarse.comm, self.targets, [rows])[1][0]

    def inherit(self, rows: NDArray[Any]) -> NDArray[Any]:
        """For each owned cell of `mesh`, its parent's row. Collective."""
        return self.send(rows.take(self.lineage.parents, axis=0))

    def inherit_at_vertices(self, rows: FloatArray) -> FloatArray:
        """Likewise for a row at each corner; a new vertex gets NaN. Collective."""
        corners, kinds = self.lineage.corners, self.lineage.kinds
        places = self.lineage.parents[:, None] * rows.shape[1] + corners.argmax(axis=2)[kinds]
        found = rows.reshape(-1, *rows.shape[2:]).take(places, axis=0)
        found[(corners.max(axis=2) < 1)[kinds]] = np.nan
        return self.send(found)


def bisect(mesh: Mesh, times: IntArray, towards: IntArray | None = None) -> Refinement:
    """Bisect each owned cell so many times, and others as conformity asks. Collective.

    `dim` bisections halve a cell's size. Cells as small as rounding allows are left as they are.

    Args:
        towards: Shape (n_owned, dim + 1). The children at the vertex with a cell's largest entry
            are bisected that many times, at most about 24, which grades the mesh.
    """
    marks = first_marks(mesh.corners) if mesh.cells.marks is None else mesh.cells.marks
    towards = np.zeros((mesh.n_owned, 1), np.int64) if towards is None else towards
    times, deep = room_to_bisect(mesh, times), room_to_bisect(mesh, towards.max(axis=1))
    work = mesh.n_sides + _PASS * global_max(mesh.comm, int(deep.max(initial=0)))
    times, *grading = mesh.halo.extend(
        np.column_stack([times, towards.argmax(axis=1), deep])
    ).T.copy()
    forest = Forest(mesh, marks, times, work)
    forest.close()
    forest.grade(*grading)
    while mesh.comm.size > 1 and _catch_up(mesh, forest):
        forest.close()
    return Refinement(mesh, *_children(mesh, marks, forest))


def rebalance(refinement: Refinement) -> Refinement:
    """Share the children evenly among the ranks, if they are not. Collective."""
    comm, cells = refinement.coarse.comm, refinement.cells
    if is_balanced(comm, len(cells)):
        return refinement
    return replace(refinement, targets=rcb_partition(comm, cells))


def room_to_bisect(mesh: Mesh, times: IntArray) -> IntArray:
    """As many of the bisections as leave the cells large enough. Rank-local."""
    times = np.maximum(times[mesh.owned], 0).astype(np.int64)
    extent = max(mesh.corners.max(initial=0), -mesh.corners.min(initial=0))
    small = 2.0 ** times.max(initial=0) * max(_SMALLEST * extent, _TINY) ** mesh.dim
    cells = np.flatnonzero(mesh.volumes[mesh.owned] < 2 * small)
    least = np.maximum(_SMALLEST * np.abs(mesh.corners[cells, 0]).max(axis=1), _TINY)
    room = np.log2(mesh.volumes[cells]) - mesh.dim * np.log2(least)
    times[cells] = np.clip(room, 0, times[cells])
    return times


def _catch_up(mesh: Mesh, forest: Forest) -> bool:
    """Mark the ghosts' leaves that their owners have cut. Whether any rank did. Collective."""
    comm, halo, leaves = mesh.comm, mesh.halo, forest.leaves
    depth = int(depths(np.array(global_max(comm, leaves[:, PATH].max(initial=1)))))
    at_rim = np.zeros(mesh.n_local, bool)
    shared = np.concatenate([np.empty(0, np.int64), *halo.shared.values()])
    at_rim[shared] = at_rim[mesh.n_owned :] = True
    rim = np.flatnonzero(at_rim.take(leaves[:, ROOT]))
    keys = positions(leaves[rim, ROOT], leaves[rim, PATH], depth)
    order = np.argsort(keys)
    rim, keys = rim[order], keys[order]

    # A shared cell is named by its place among those that its owner sends to a rank.
    sizes = np.array([len(cells) for cells in halo.shared.values()], np.int64)
    first, stop = np.searchsorted(keys, np.array([shared, shared + 1]) << depth)
    sent: NDArray[Any] = keys[expand_ranges(first, stop - first)]
    sent += np.repeat((expand_ranges(0 * sizes, sizes) - shared) << depth, stop - first)
    targets = np.repeat(np.repeat(np.array(list(halo.shared), np.int64), sizes), stop - first)
    owners, (theirs,) = exchange(comm, targets, [sent])
    theirs += (mesh.n_owned + np.searchsorted(halo.owners, owners)) << depth

    covering = np.searchsorted(keys, theirs, "right") - 1
    behind = rim[covering[keys[covering] != theirs]]
    leaves[behind, TIMES] = 1
    return bool(global_max(comm, len(behind)))


def _children(mesh: Mesh, marks: IntArray, forest: Forest) -> tuple[Cells, Lineage]:
    """Number the leaves and their vertices, and make cells of the owned ones. Collective."""
    order, counts = forest.order()
    owned, own_counts = np.arange(mesh.n_owned), counts[mesh.owned]
    ids = expand_ranges(mesh.halo.extend(running_sums(mesh, owned, own_counts)), counts)
    parents = owned.repeat(own_counts)
    found = forest.harvest(order, ids, len(parents))

    routes, examples = distinct(found.paths * MARKS + marks.repeat(counts)[: len(parents)])
    corners = descend(mesh.dim, marks[parents[examples]], found.paths[examples])
    codes = found.marks & (ORDERS - 1)
    kinds, examples = distinct(routes * ORDERS + codes)
    ascending = np.argsort(ranks(mesh.dim), axis=1)[codes[examples]]
    lineage = Lineage(parents, kinds, corners[routes[examples, None], ascending])
    cells = lineage.children(mesh.cells, ids[: len(parents)], found.vertices, found.corners)
    return replace(cells, marks=found.marks), lineage
