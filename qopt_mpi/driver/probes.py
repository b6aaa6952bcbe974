"""Values at points, on all ranks. Collective."""

from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import global_sum


def sample(mesh: Mesh, found: Pieces, count: int, function: Sampled, shape: tuple[int, ...]) -> Any:
    """The mean over the cells at each of `count` located points, shape (count, *shape)."""
    totals: FloatArray = np.zeros((count, int(np.prod(shape))))
    for part in chunks(len(found), 64):
        pieces = found[part]
        values = function(pieces.cells, pieces.corners.swapaxes(0, 1)).reshape(-1, len(pieces))
        np.add.at(totals, pieces.source, (values * pieces.measure).T)
    return global_sum(mesh.comm, totals).reshape(count, *shape)
