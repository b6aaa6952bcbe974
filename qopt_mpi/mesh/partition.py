"""Giving cells to ranks."""

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.topology import match_sides
from qopt_mpi.parallel import global_max, global_min, global_sum

# METIS balances badly, and complains on the terminal, with fewer cells a part.
_LEAST_FOR_METIS = 16
_BISECTION_STEPS = 40
_IMBALANCE = 1.1


def is_balanced(comm: MPI.Comm, count: int) -> bool:
    """Whether no rank has many more cells than the mean. Collective."""
    counts = comm.allgather(count)
    return bool(max(counts) * comm.size <= _IMBALANCE * sum(counts))


def graph_partition(cells: Cells, parts: int) -> IntArray:
    """The part of each cell of a whole mesh, by METIS on the face graph. Rank-local."""
    if parts == 1 or len(cells) < _LEAST_FOR_METIS * parts:
        return np.arange(len(cells)) * parts // max(len(cells), 1)
    import pymetis
    from scipy.sparse import coo_matrix

    opposite, _ = match_sides(cells.vertices)
    cell, face = np.nonzero(opposite >= 0)
    other = opposite[cell, face] // opposite.shape[1]
    # A broken mesh is refused later, by name: METIS must get a valid graph until then.
    edges = cell[cell < other], other[cell < other]
    graph = coo_matrix((np.ones(len(edges[0]), bool), edges), shape=(len(cells),) * 2).tocsr()
    graph = graph + graph.T
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.part_graph(parts, adjacency)[1], np.int64)


def rcb_partition(comm: MPI.Comm, cells: Cells) -> IntArray:
    """The rank of each cell by recursive coordinate bisection, wherever they lie. Collective."""
    centres = cells.centres()
    first, stop = np.zeros(len(cells), np.int64), np.full(len(cells), comm.size)
    for _ in range((comm.size - 1).bit_length()):
        middle = (first + stop) // 2
        key = _along_longest_axis(comm, centres, first, cells.ids)
        share = np.bincount(first, (middle - first) / (stop - first), comm.size).astype(float)
        wanted = np.round(global_sum(comm, share))
        # Keys lie in [0, 1), so one sorted array serves all groups.
        keys, groups = np.sort(first + key), np.arange(comm.size)
        before, cut = np.searchsorted(keys, groups), groups.astype(float)
        for step in 0.5 ** np.arange(1, _BISECTION_STEPS):
            below = global_sum(comm, np.searchsorted(keys, cut + step) - before)
            cut += step * (below <= wanted)
        lower = (first + key < cut[first]) & (middle > first)
        first, stop = np.where(lower, first, middle), np.where(lower, middle, stop)
    return first


def _along_longest_axis(
    comm: MPI.Comm, centres: FloatArray, groups: IntArray, ids: IntArray
) -> FloatArray:
    """Each cell's position in [0, 1) along the longest side of its group's bounding box."""
    low = np.full((comm.size, centres.shape[1]), np.inf)
    high = -low
    order = np.argsort(groups, kind="stable")
    present, starts = np.unique(groups[order], return_index=True)
    if len(present):
        low[present] = np.minimum.reduceat(centres[order], starts)
        high[present] = np.maximum.reduceat(centres[order], starts)
    low, high = global_min(comm, low), global_max(comm, high)
    axis = (high - low).argmax(axis=1)[groups]
    extent = np.maximum((high - low)[groups, axis], np.finfo(float).tiny)
    position = (centres[np.arange(len(centres)), axis] - low[groups, axis]) / extent
    # The cell number splits a layer of a structured mesh whose cells share a coordinate.
    return 0.5 * position + 1e-7 * ids / (global_max(comm, ids.max(initial=0)) + 1)


def migrate(comm: MPI.Comm, cells: Cells, targets: IntArray) -> Cells:
    """Send cells to their ranks, and order them so that neighbours are close. Collective."""
    from scipy.spatial import cKDTree

    if comm.size > 1:
        cells = cells.send(comm, targets)[1]
    if not len(cells):
        return cells
    return cells[cKDTree(cells.centres(), balanced_tree=False, compact_nodes=False).indices]
