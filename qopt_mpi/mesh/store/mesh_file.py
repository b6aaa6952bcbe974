"""Our mesh format, which any number of ranks write and read without one holding it all."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from qopt_mpi.errors import InputError
from qopt_mpi.files.hdf5 import Writer, writing
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.partition import migrate, rcb_partition
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.columns import Column, write_columns
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.parallel import on_root, slab, together

_ARRAYS = ("vertices", "corners", "labels", "face_labels")
_HEAD_BYTES = 4096


def write_mesh(mesh: Mesh, path: Path) -> None:
    """Write a mesh file. Collective."""
    with writing(mesh.comm, path) as writer:
        archive.stamp(writer, "mesh")
        write_columns(writer, mesh, mesh_columns(writer, mesh))


def mesh_columns(writer: Writer, mesh: Mesh) -> dict[str, Column]:
    """Store the tags, and return the mesh's large datasets for `write_columns`. Rank-local."""
    for name, tags in (("cell_tags", mesh.cell_tags), ("face_tags", mesh.face_tags)):
        labels = [np.flatnonzero(row) for row in tags.table]
        record = {"names": tags.names, "numbers": tags.numbers, "labels": labels}
        archive.put_json(writer, f"mesh/{name}", record)
    arrays = mesh.cells.arrays()
    return {f"{archive.GROUP}/mesh/{name}": Column.of(arrays[name], True) for name in _ARRAYS}


def is_stored_mesh(path: Path) -> bool:
    """Whether a file is a mesh or result of ours, be it damaged or newer. Rank-local."""
    try:
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
    except OSError:
        return False
    if not head.startswith(archive.SIGNATURE):
        return False
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return archive.GROUP in file
    except (OSError, LookupError, ValueError, RuntimeError, OverflowError):
        return archive.GROUP.encode() in head


def stored_size(path: Path) -> tuple[int, int]:
    """The dimension and number of cells that a file really holds. Rank-local."""
    with archive.opened(path) as group:
        count, _, dim = archive.dataset(group, "mesh/corners", "f", (None,) * 3).shape
        if not count or dim not in (1, 2, 3):
            raise ValueError(f"it has {count} cells of dimension {dim}")
        archive.dataset(group, "mesh/corners", "f", (count, dim + 1, dim))
        archive.dataset(group, "mesh/vertices", "i", (count, dim + 1))
        archive.dataset(group, "mesh/labels", "i", (count,))
        archive.dataset(group, "mesh/face_labels", "i", (count, dim + 1))
    return dim, count


def read_stored_mesh(comm: MPI.Comm, path: Path) -> Mesh:
    """Read and partition the mesh of a mesh file or a result. Collective."""
    count, cell_tags, face_tags = on_root(comm, lambda: _header(path))
    part, model = slab(comm, count), Cells.empty(1).arrays()
    arrays = [
        archive.read_slab(comm, path, f"mesh/{name}").astype(model[name].dtype, copy=False)
        for name in _ARRAYS
    ]
    cells = Cells(np.arange(part.start, part.stop, dtype=np.int64), *arrays)
    del arrays
    with together(comm):
        if problem := _fault(cells, cell_tags, face_tags):
            raise archive.damaged(path, problem)
    cells = migrate(comm, cells, rcb_partition(comm, cells))
    try:
        return Mesh(comm, cells, cell_tags, face_tags)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _header(path: Path) -> tuple[int, Tags, Tags]:
    count = stored_size(path)[1]
    with archive.opened(path) as group:
        return count, _tags(group, "mesh/cell_tags"), _tags(group, "mesh/face_tags")


def _tags(group: Any, name: str) -> Tags:
    record = archive.get_json(group, name)
    groups = list(zip(record["names"], record["numbers"], strict=True))
    table = np.zeros((len(record["labels"]), len(groups)), bool)
    for label, included in enumerate(record["labels"]):
        table[label, included] = True
    numbers = tuple(None if number is None else int(number) for _, number in groups)
    return Tags(tuple(str(text) for text, _ in groups), numbers, table)


def _fault(cells: Cells, cell_tags: Tags, face_tags: Tags) -> str | None:
    if not np.isfinite(cells.corners).all():
        return "a coordinate is not finite"
    if (cells.vertices < 0).any():
        return "a vertex number is negative"
    for labels, tags in ((cells.labels, cell_tags), (cells.face_labels, face_tags)):
        if ((labels < 0) | (labels >= len(tags.table))).any():
            return "a label is not among the tags"
    return None
