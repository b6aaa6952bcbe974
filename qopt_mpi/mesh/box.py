"""Boxes cut into simplices, each rank making its own part."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import IntArray, zeros
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.tags import Tags


def box_mesh(
    comm: MPI.Comm,
    counts: Sequence[int],
    lower: Sequence[float] | None = None,
    upper: Sequence[float] | None = None,
) -> Mesh:
    """Kuhn's simplices: one for each path along the axes through a small box. Collective."""
    dim = len(counts)
    start, stop = _block(np.array(counts), comm.rank, comm.size)
    origins = np.indices((stop - start)[::-1].tolist()).reshape(dim, -1)[::-1] + start[:, None]
    orders = np.array(list(permutations(range(dim))))
    paths = np.cumsum(np.insert(np.eye(dim, dtype=np.int64)[orders], 0, 0, axis=1), axis=1)

    shape = (origins.shape[1], len(orders), dim + 1)
    boxes, vertices = zeros(shape[0], np.int64), zeros(shape, np.int64)
    corners, face_labels = np.empty((*shape, dim)), zeros(shape, np.int32)
    for axis in reversed(range(dim)):
        index = origins[axis][:, None, None] + paths[..., axis]
        boxes = boxes * counts[axis] + origins[axis]
        vertices = vertices * (counts[axis] + 1) + index
        low, high = lower[axis] if lower else 0.0, upper[axis] if upper else 1.0
        fraction = np.arange(start[axis], stop[axis] + 1) / counts[axis]
        corners[..., axis] = ((1 - fraction) * low + fraction * high)[index - start[axis]]
        # A path stays on the lower side until its last step, or on the upper after its first.
        for side, end, step, face in ((1, 0, -1, dim), (2, counts[axis] - 1, 0, 0)):
            chosen = np.ix_(origins[axis] == end, orders[:, step] == axis)
            face_labels[..., face][chosen] = 2 * axis + side
    ids = (boxes[:, None] * len(orders) + np.arange(len(orders))).ravel()
    cells = Cells(
        ids,
        vertices.reshape(-1, dim + 1),
        corners.reshape(-1, dim + 1, dim),
        np.zeros(len(ids), np.int32),
        face_labels.reshape(-1, dim + 1),
    )
    sides = [axis + end for axis in "xyz"[:dim] for end in ("min", "max")]
    return Mesh(comm, cells, Tags.disjoint(), Tags.disjoint(sides))


def _block(counts: IntArray, rank: int, size: int) -> tuple[IntArray, IntArray]:
    """The index range of this rank, by halving the ranks and the longest axis in turn."""
    start, stop = np.zeros_like(counts), counts.copy()
    while size > 1:
        axis, half = int((stop - start).argmax()), size // 2
        cut = start[axis] + round((stop[axis] - start[axis]) * half / size)
        if rank < half:
            stop[axis], size = cut, half
        else:
            start[axis], rank, size = cut, rank - half, size - half
    return start, stop
