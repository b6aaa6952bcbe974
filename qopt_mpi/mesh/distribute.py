"""From a mesh file that one rank reads to a distributed mesh."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import IntArray, compact, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.partition import graph_partition, migrate
from qopt_mpi.mesh.readers import RawMesh, read_mesh
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.mesh.topology import face_rows
from qopt_mpi.parallel import together


def distribute_file(
    comm: MPI.Comm, path: Path, face_tags_file: Path | None = None
) -> tuple[Mesh, tuple[str, ...]]:
    """Read on rank 0, partition and send out; also return the reader's notes. Collective."""
    header = None
    with together(comm):
        if comm.rank == 0:
            raw = read_mesh(path, face_tags_file)
            cells, cell_tags, face_tags = to_cells(raw)
            targets = graph_partition(cells, comm.size)
            header = raw.points.shape[1], cell_tags, face_tags, raw.notes
            del raw
    dim, cell_tags, face_tags, notes = comm.bcast(header)
    if comm.rank:
        cells, targets = Cells.empty(dim), np.empty(0, np.int64)
    cells = migrate(comm, cells, targets)
    mesh = Mesh(comm, cells, cell_tags, face_tags)
    _refuse_folds(mesh)
    return mesh, notes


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


def to_cells(raw: RawMesh) -> tuple[Cells, Tags, Tags]:
    """The cells of a whole mesh, with its cell tags and face tags. Rank-local."""
    vertices = np.sort(raw.cells, axis=1).astype(np.int64)
    cell_tags, labels = Tags.from_members(
        len(vertices), ((group.name, group.number, group.members) for group in raw.cell_groups)
    )
    face_tags, face_labels = _tag_faces(raw, vertices)
    ids = np.arange(len(vertices), dtype=np.int64)
    return Cells(ids, vertices, raw.points[vertices], labels, face_labels), cell_tags, face_tags


def _tag_faces(raw: RawMesh, vertices: IntArray) -> tuple[Tags, IntArray]:
    labels = np.zeros(vertices.size, np.int32)
    if not raw.face_groups:
        return Tags.disjoint(), labels.reshape(vertices.shape)
    tagged = np.sort(np.concatenate([group.members for group in raw.face_groups]), axis=1)
    marked = np.zeros(len(raw.points), bool)
    marked[tagged] = True
    rows = face_rows(vertices)
    sides = np.flatnonzero(marked[rows].all(axis=1))
    faces, count = compact(row_keys(np.concatenate([rows[sides], tagged])))
    exists = np.zeros(count, bool)
    exists[faces[: len(sides)]] = True
    ends = np.cumsum([len(group.members) for group in raw.face_groups])
    members = np.split(faces[len(sides) :], ends[:-1])
    groups = []
    for group, chosen in zip(raw.face_groups, members, strict=True):
        if not exists[chosen].all():
            centre = raw.points[group.members[exists[chosen].argmin()]].mean(axis=0)
            raise InputError(
                f"mesh: the face at {format_point(centre)} with the tag "
                f"{group.name or group.number} is not a face of any cell; embed its curve or "
                "surface in the domain before meshing, or remove it"
            )
        groups.append((group.name, group.number, chosen))
    tags, by_face = Tags.from_members(count, groups)
    labels[sides] = by_face[faces[: len(sides)]]
    return tags, labels.reshape(vertices.shape)
