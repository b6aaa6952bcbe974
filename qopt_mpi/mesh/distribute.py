"""From a mesh that one rank holds to a distributed mesh."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.groups import labelled_cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.partition import graph_partition, migrate
from qopt_mpi.mesh.readers import RawMesh, read_mesh
from qopt_mpi.parallel import together


def distribute(comm: MPI.Comm, read: Callable[[], RawMesh]) -> tuple[Mesh, tuple[str, ...]]:
    """Call `read` on rank 0, partition and send out; also return the notes. Collective."""
    header = None
    with together(comm):
        if comm.rank == 0:
            raw = read()
            cells, tags, notes = labelled_cells(raw)
            targets = graph_partition(cells, comm.size)
            header = cells[:0], tags, raw.axisymmetric, (*raw.notes, *notes)
            del raw
    none, tags, axisymmetric, notes = comm.bcast(header)
    if comm.rank:
        cells, targets = none, np.empty(0, np.int64)
    cells = migrate(comm, cells, targets)
    mesh = Mesh(comm, cells, **tags, axisymmetric=axisymmetric)
    _refuse_folds(mesh)
    return mesh, tuple(notes)


def distribute_file(
    comm: MPI.Comm, path: Path, face_tags_file: Path | None = None
) -> tuple[Mesh, tuple[str, ...]]:
    """The mesh of another program's file, and the reader's notes. Collective."""
    return distribute(comm, lambda: read_mesh(path, face_tags_file))


def _refuse_folds(mesh: Mesh) -> None:
    """The two cells of a face must lie on its two sides. Collective."""
    with together(mesh.comm):
        for face in range(mesh.dim + 1):
            cells = np.flatnonzero(mesh.opposite[mesh.owned, face] >= 0)
            beyond = mesh.gradients[np.divmod(mesh.opposite[cells, face], mesh.dim + 1)]
            folded = cells[np.einsum("nd,nd->n", mesh.gradients[cells, face], beyond) > 0]
            if len(folded):
                centre = format_point(np.delete(mesh.corners[folded[0]], face, 0).mean(axis=0))
                raise InputError(
                    f"mesh: the two cells of the face at {centre} lie on the same side of it, so "
                    "they overlap; untangle the mesh, or mesh again"
                )
