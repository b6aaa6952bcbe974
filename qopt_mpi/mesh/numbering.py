"""Numbers and choices that do not depend on the partition."""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.geometry import format_point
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


def largest(
    mesh: Mesh, values: FloatArray, places: FloatArray, labels: IntArray | None = None
) -> tuple[float, str, int]:
    """The largest value on any rank, or 0, with its place as text and its label. Collective."""
    best: tuple[float, list[float], int] = (0.0, [], 0)
    if len(values):
        rounded = values.astype(np.float32)
        ties = np.flatnonzero(rounded == rounded.max())
        row = ties[np.lexsort(places[ties].T[::-1])[-1]]
        best = float(rounded[row]), places[row].tolist(), 0 if labels is None else int(labels[row])
    value, place, label = max(mesh.comm.allgather(best))
    return value, format_point(np.array(place)), label
