"""Evaluating a function on one mesh at points that each rank has from another."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.points import containing
from qopt_mpi.parallel import exchange

_boxes: WeakKeyDictionary[Mesh, FloatArray] = WeakKeyDictionary()


def evaluate_at(
    mesh: Mesh, function: Callable[[IntArray, FloatArray], FloatArray], points: FloatArray
) -> FloatArray:
    """A scalar function at this rank's own points (n, dim); nan outside the mesh. Collective.

    Args:
        function: Its values at barycentric points (1, k, dim + 1) of k owned cells.
    """
    comm = mesh.comm
    if mesh not in _boxes:
        corners = mesh.corners[mesh.owned].reshape(-1, mesh.dim)
        low, high = corners.min(axis=0, initial=1e300), corners.max(axis=0, initial=-1e300)
        margin = 1e-3 * np.maximum(high - low, 0)
        _boxes[mesh] = np.array(comm.allgather([low - margin, high + margin]))
    lows, highs = _boxes[mesh].swapaxes(0, 1)
    least, most = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    ranks = np.flatnonzero(((lows <= most) & (highs >= least)).all(axis=1))
    rows = [np.flatnonzero(((points >= lows[r]) & (points <= highs[r])).all(axis=1)) for r in ranks]
    asked = np.concatenate([np.empty(0, np.int64), *rows])
    targets = np.repeat(ranks, np.array([len(each) for each in rows], np.int64))
    senders, (places, asked) = exchange(comm, targets, [points[asked], asked])

    # The search is collective, so a rank that was asked nothing takes part with one point.
    pieces = containing(mesh, np.vstack([places, np.zeros(mesh.dim)]), loose=True)
    pieces = pieces[np.flatnonzero(pieces.source < len(places))]
    values = np.empty(len(pieces))
    for part in chunks(len(pieces), 16):
        values[part] = function(pieces.cells[part], pieces.corners[part].swapaxes(0, 1)).ravel()
    answered, values = exchange(comm, senders[pieces.source], [asked[pieces.source], values])[1]
    sums, counts = (np.bincount(answered, w, len(points)) for w in (values, None))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
