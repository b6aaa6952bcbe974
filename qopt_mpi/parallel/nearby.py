"""Finding neighbouring ranks by their bounding boxes."""

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.parallel.exchange import exchange


def offer(
    comm: MPI.Comm, region: FloatArray, reach: float, points: FloatArray, keys: IntArray
) -> tuple[IntArray, IntArray]:
    """Send keys to the other ranks whose `region` has their points within reach of its box.

    Collective. Both sets of points have the shape (dim, n).

    Returns:
        The senders of the keys that this rank gets, and those keys.
    """
    own = _bounds(region)
    boxes = np.empty((comm.size, *own.shape))
    comm.Allgather(own + np.array([[-reach], [reach]]), boxes)
    least, most = own if points is region else _bounds(points)
    meets = ((boxes[:, 0] <= most) & (boxes[:, 1] >= least)).all(axis=1)
    meets[comm.rank] = False
    ranks, rows = np.flatnonzero(meets), [np.empty(0, np.intp)]
    for low, high in boxes[ranks, :, :, None]:
        rows.append(np.flatnonzero(((points >= low) & (points <= high)).all(axis=0)))
    targets = np.repeat(ranks, [len(each) for each in rows[1:]]) if len(ranks) else rows[0]
    sources, (received,) = exchange(comm, targets, [keys[np.concatenate(rows)]])
    return sources, received


def _bounds(points: FloatArray) -> FloatArray:
    return np.array([points.min(axis=1, initial=np.inf), points.max(axis=1, initial=-np.inf)])
