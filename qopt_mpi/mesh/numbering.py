"""Numbers that follow the cells' ids, and so do not depend on the partition."""

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import exchange, offset, slab, slab_owners


def running_sums(mesh: Mesh, cells: IntArray, counts: IntArray) -> IntArray:
    """For some owned cells, the sum of `counts` over those of lower id on all ranks. Collective."""
    comm, ids = mesh.comm, mesh.ids[cells]
    if comm.size == 1:
        return _before(ids, counts, mesh.n_global)
    targets, mine = slab_owners(comm, mesh.n_global, ids), slab(comm, mesh.n_global)
    askers, (ids, counts) = exchange(comm, targets, [ids, counts])
    sums = offset(comm, int(counts.sum())) + _before(
        ids - mine.start, counts, mine.stop - mine.start
    )
    found = np.empty(len(cells), np.int64)
    found[np.argsort(targets, kind="stable")] = exchange(comm, askers, [sums])[1][0]
    return found


def _before(places: IntArray, counts: IntArray, size: int) -> IntArray:
    spread = np.zeros(size, np.int64)
    spread[places] = counts
    return np.asarray(np.cumsum(spread)[places] - counts)
