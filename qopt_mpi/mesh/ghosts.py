"""The ghost layer: all cells that share a vertex with an owned cell.

That is the stencil of every smoother. It also puts all cells at a node of an owned cell on this
rank, so nodes are identified, averaged and given an owner without asking other ranks.
"""

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import IntArray, compact
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.parallel import Halo
from qopt_mpi.parallel.exchange import runs
from qopt_mpi.parallel.nearby import offer

_NONE = np.empty(0, np.int64)


def add_ghosts(comm: MPI.Comm, owned: Cells) -> tuple[Cells, Halo]:
    """The owned cells followed by their ghosts, and the pattern that updates those. Collective."""
    if comm.size == 1:
        return owned, Halo(comm, len(owned), _NONE, _NONE, _NONE)
    shared, targets = shared_cells(comm, owned)
    owners, ghosts = owned[shared].send(comm, targets)
    return Cells.concatenate([owned, ghosts]), Halo(comm, len(owned), shared, targets, owners)


def shared_cells(comm: MPI.Comm, owned: Cells) -> tuple[IntArray, IntArray]:
    """Pairs of an owned cell and another rank that has one of its vertices, by rank. Collective.

    Only ranks whose bounding boxes meet exchange anything: the vertices in the common part.
    """
    dim = owned.corners.shape[2]
    local, count = compact(owned.vertices)
    where = np.empty(count, np.int64)
    where[local.ravel()] = np.arange(local.size)
    numbers = owned.vertices.ravel()[where]
    points = np.ascontiguousarray(owned.corners.reshape(-1, dim).take(where, axis=0).T)
    sources, asked = offer(comm, points, 0.0, points, numbers)

    found = np.searchsorted(numbers, asked).clip(max=count - 1)
    common = numbers[found] == asked
    sources, found = sources[common], found[common]

    def touching(vertices: IntArray, cells: IntArray) -> IntArray:
        marked = np.zeros(count, bool)
        marked[vertices] = True
        return np.flatnonzero(marked[cells].any(axis=1))

    rim = touching(found, local)
    targets, cells = _pairs(
        {r: rim[touching(found[run], local[rim])] for r, run in runs(np.bincount(sources)).items()}
    )
    return cells, targets


def _pairs(by_rank: dict[int, IntArray]) -> tuple[IntArray, IntArray]:
    ranks = [np.full(len(items), rank) for rank, items in by_rank.items()]
    return np.concatenate([_NONE, *ranks]), np.concatenate([_NONE, *by_rank.values()])
