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

from qopt_mpi.arrays import IntArray, expand_ranges, row_keys
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.numbering import running_sums
from qopt_mpi.mesh.partition import is_balanced, rcb_partition
from qopt_mpi.mesh.refine.children import Lineage, distinct
from qopt_mpi.mesh.refine.forest import PATH, ROOT, STATE, TIMES, Forest, positions
from qopt_mpi.mesh.refine.marks import ORDERS, depths, descend, first_marks, order_codes, ranks
from qopt_mpi.mesh.refine.snap import snap
from qopt_mpi.parallel import exchange, global_max

# No cell gets smaller than this share of its coordinates, which leaves its shape four digits.
_SMALLEST = 1e-12
# Its square must not underflow either, at the origin.
_TINY = 1e-30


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
        return (
            rows if self.targets is None else exchange(self.coarse.comm, self.targets, [rows])[1][0]
        )

    def inherit(self, rows: NDArray[Any]) -> NDArray[Any]:
        """For each owned cell of `mesh`, its parent's row. Collective."""
        return self.send(rows.take(self.lineage.parents, axis=0))


def bisect(mesh: Mesh, times: IntArray) -> Refinement:
    """Bisect each owned cell so many times, and others as conformity asks. Collective.

    `dim` bisections halve a cell's size. Cells as small as rounding allows are left as they are.
    """
    marks = first_marks(mesh.corners) if mesh.cells.marks is None else mesh.cells.marks
    forest = Forest(mesh, marks, mesh.halo.extend(_possible(mesh, times)))
    forest.close()
    while mesh.comm.size > 1 and _catch_up(mesh, forest):
        forest.close()
    return Refinement(mesh, *_children(mesh, marks, forest))


def rebalance(refinement: Refinement) -> Refinement:
    """Share the children evenly among the ranks, if they are not. Collective."""
    comm, cells = refinement.coarse.comm, refinement.cells
    if is_balanced(comm, len(cells)):
        return refinement
    return replace(refinement, targets=rcb_partition(comm, cells))


def _possible(mesh: Mesh, times: IntArray) -> IntArray:
    times = np.maximum(times[mesh.owned], 0).astype(np.int64)
    cells = np.flatnonzero(times)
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
    sent += np.repeat(expand_ranges(0 * sizes, sizes) - shared << depth, stop - first)
    targets = np.repeat(np.repeat(np.array(list(halo.shared), np.int64), sizes), stop - first)
    owners, (theirs,) = exchange(comm, targets, [sent])
    theirs += mesh.n_owned + np.searchsorted(halo.owners, owners) << depth

    covering = np.searchsorted(keys, theirs, "right") - 1
    behind = rim[covering[keys[covering] != theirs]]
    leaves[behind, TIMES] = 1
    return bool(global_max(comm, len(behind)))


def _children(mesh: Mesh, marks: IntArray, forest: Forest) -> tuple[Cells, Lineage]:
    """Number the leaves and their vertices, and make cells of the owned ones. Collective."""
    dim, leaves = mesh.dim, forest.leaves
    depth = int(depths(leaves[:, PATH].max(initial=1)))
    order = np.argsort(positions(leaves[:, ROOT], leaves[:, PATH], depth), kind="stable")
    leaves = leaves.take(order, axis=0)
    counts = np.bincount(leaves[:, ROOT], minlength=mesh.n_local)
    firsts = running_sums(mesh, np.arange(mesh.n_owned), counts[mesh.owned])
    ids = expand_ranges(mesh.halo.extend(firsts), counts)
    names = _least_places(np.ascontiguousarray(leaves[:, :STATE]), ids, len(forest.points))

    leaves = leaves[: counts[mesh.owned].sum()]
    roots, paths, count = leaves[:, ROOT].copy(), leaves[:, PATH], len(leaves)
    codes = order_codes(names.take(leaves.T[:STATE]))
    ascending = np.argsort(ranks(dim), axis=1)
    vertices = leaves.take(
        ascending.take(codes, axis=0) + leaves.shape[1] * np.arange(count)[:, None]
    )

    routes, examples = distinct(row_keys(np.array([marks.take(roots), paths]).T))
    corners = descend(dim, marks[roots[examples]], paths[examples])
    kinds, examples = distinct(routes * ORDERS + codes)
    lineage = Lineage(roots, kinds, corners[routes[examples, None], ascending[codes[examples]]])
    cells = lineage.children(
        mesh.cells, ids[:count], names.take(vertices), forest.points.take(vertices, axis=0)
    )
    return replace(cells, marks=(ORDERS * leaves[:, STATE] + codes).astype(np.int16)), lineage


def _least_places(vertices: IntArray, ids: IntArray, count: int) -> IntArray:
    """For each vertex the least id * (dim + 1) + place among its cells."""
    width = vertices.shape[1]
    least, labels = np.empty(count, np.int64), vertices.ravel()[::-1]
    places = (width * ids[:, None] + np.arange(width)).ravel()[::-1]
    while len(places):
        least[labels] = places
        lower = np.flatnonzero(places < least[labels])
        labels, places = labels[lower], places[lower]
    return least
