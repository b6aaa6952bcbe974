"""Small meshes for tests, built whole on every rank and then shared out."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import compact
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.partition import rcb_partition
from qopt_mpi.mesh.tags import Tags


def share(comm, cells, cell_tags=None, face_tags=None, scatter=False):
    """A mesh of these cells. Scattered, they go to random ranks, and rank 1 of 3+ gets none."""
    if scatter:
        ranks = [r for r in range(comm.size) if r != 1 or comm.size < 3]
        mine = np.random.default_rng(1).choice(ranks, len(cells)) == comm.rank
        owned = cells[np.flatnonzero(mine)]
    else:
        owned = cells[comm.rank :: comm.size]
        owned = owned.send(comm, rcb_partition(comm, owned))[1]
    return Mesh(comm, owned, cell_tags or Tags.disjoint(), face_tags or Tags.disjoint())


def from_arrays(comm, points, vertices, scatter=False):
    """An untagged mesh."""
    vertices = np.sort(np.asarray(vertices, np.int64), axis=1)
    ids = np.arange(len(vertices))
    labels, face_labels = np.zeros(len(ids), np.int32), np.zeros(vertices.shape, np.int32)
    cells = Cells(ids, vertices, np.asarray(points, float)[vertices], labels, face_labels)
    return share(comm, cells, scatter=scatter)


def distorted(comm, dim, n=3, seed=0, scatter=False, amount=0.2):
    """The unit box with its vertices moved and all numbers shuffled.

    The sides keep their tags. For even n the plane x = 1/2 stays flat, between the cell tags
    "left" and "right".
    """
    rng = np.random.default_rng(seed)
    box = box_mesh(MPI.COMM_SELF, [n] * dim)
    vertices, count = compact(box.cells.vertices)
    shift = rng.uniform(-amount, amount, (count, dim))[vertices] / n
    shift[(box.corners == 0) | (box.corners == 1)] = 0
    shift[..., 0][box.corners[..., 0] == 0.5] = 0
    vertices = rng.permutation(count)[vertices]
    order = np.argsort(vertices, axis=1)
    cells = Cells(
        box.ids,
        np.take_along_axis(vertices, order, 1),
        np.take_along_axis(box.corners + shift, order[..., None], 1),
        np.where(box.cells.centres()[:, 0] < 0.5, 1, 2).astype(np.int32),
        np.take_along_axis(box.cells.face_labels, order, 1),
    )
    cells = replace(cells[rng.permutation(len(cells))], ids=np.arange(len(cells)))
    return share(comm, cells, Tags.disjoint(["left", "right"]), box.face_tags, scatter)
