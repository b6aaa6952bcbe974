"""Our mesh format, which any number of ranks write and read without one holding it all."""

from itertools import chain, pairwise
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.files.hdf5 import Writer, writing
from qopt_mpi.formula import Scope
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.partition import migrate, rcb_partition
from qopt_mpi.mesh.shapes import Shape
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.columns import Column, write_columns
from qopt_mpi.mesh.tags import Tags, incidence
from qopt_mpi.parallel import on_root, slab, together

# For each kind of tag, the column of its labels.
_LABELS = {"cell": "labels", "face": "face_labels", "edge": "edge_labels", "point": "point_labels"}
# What format 1 lacks, and cannot do without. It can do without "added".
_SECOND_FORMAT = {"edge_labels", "point_labels", "offsets"}
_HEAD_BYTES = 4096


def write_mesh(mesh: Mesh, path: Path) -> None:
    """Write a mesh file. Collective."""
    with writing(mesh.comm, path) as writer:
        archive.stamp(writer, "mesh")
        write_columns(writer, mesh, mesh_columns(writer, mesh))


def mesh_columns(writer: Writer, mesh: Mesh) -> dict[str, Column]:
    """Store the tags, and return the mesh's large datasets for `write_columns`. Rank-local."""
    arrays = mesh.cells.arrays()
    for kind, column in _LABELS.items():
        if column in arrays and writer.comm.rank == 0:
            archive.put_json(writer, f"mesh/{kind}_tags", _record(getattr(mesh, f"{kind}_tags")))
    if mesh.axisymmetric or _SECOND_FORMAT & arrays.keys():
        archive.require(writer, 2)
        # Of a Python function only the offsets can be kept.
        shapes = [_shape_record(shape) for shape in mesh.shapes if not shape.level.functions]
        body = {"axisymmetric": mesh.axisymmetric, "columns": _stored(mesh), "shapes": shapes}
        archive.put_json(writer, "mesh/body", body)
    return {
        f"{archive.GROUP}/mesh/{name}": Column.of(_as_numbers(arrays[name]), True)
        for name in _stored(mesh)
    }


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
        for name in _present(group):
            kind, shape = _layouts(dim)[name]
            archive.dataset(group, f"mesh/{name}", np.dtype(kind).kind, (count, *shape))
    return dim, count


def read_stored_mesh(comm: MPI.Comm, path: Path) -> Mesh:
    """Read and partition the mesh of a mesh file or a result. Collective."""
    dim, count, names, keywords = on_root(comm, lambda: _header(path))
    part = slab(comm, count)
    arrays: dict[str, NDArray[Any]] = {
        name: archive.read_slab(comm, path, f"mesh/{name}").astype(kind, copy=False)
        for name, (kind, _) in _layouts(dim).items()
        if name in names
    }
    if "added" in arrays:
        arrays["added"] = arrays["added"] > 0
    with together(comm):
        if problem := _fault(arrays, keywords):
            raise archive.damaged(path, problem)
    cells = Cells(np.arange(part.start, part.stop, dtype=np.int64), **arrays)
    del arrays
    cells = migrate(comm, cells, rcb_partition(comm, cells))
    try:
        return Mesh(comm, cells, **keywords)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _layouts(dim: int) -> dict[str, tuple[type, tuple[int, ...]]]:
    """The type of each dataset, and the shape of a cell's row."""
    return {
        "vertices": (np.int64, (dim + 1,)),
        "corners": (np.float64, (dim + 1, dim)),
        "labels": (np.int32, ()),
        "face_labels": (np.int32, (dim + 1,)),
        "point_labels": (np.int32, (dim + 1,)),
        "edge_labels": (np.int32, (comb(dim + 1, 2),)),
        "offsets": (np.float64, (comb(dim + 2, 2), dim)),
        "added": (np.uint8, (dim + 1,)),
    }


def _stored(mesh: Mesh) -> list[str]:
    return [name for name in _layouts(mesh.dim) if getattr(mesh.cells, name) is not None]


def _as_numbers(array: NDArray[Any]) -> NDArray[Any]:
    return array.view(np.uint8) if array.dtype == bool else array


def _body(group: Any) -> dict[str, Any]:
    """What format 2 says of the whole mesh."""
    return dict(archive.get_json(group, "mesh/body")) if "mesh/body" in group else {}


def _present(group: Any) -> list[str]:
    """The datasets that a file has, or should have."""
    optional = [name for name in (*sorted(_SECOND_FORMAT), "added") if f"mesh/{name}" in group]
    usual = ["vertices", "corners", "labels", "face_labels"]
    return list(dict.fromkeys([*usual, *optional, *_body(group).get("columns", ())]))


def _header(path: Path) -> tuple[int, int, list[str], dict[str, Any]]:
    """The dimension, the number of cells, the datasets, and the keywords of `Mesh`."""
    dim, count = stored_size(path)
    with archive.opened(path) as group:
        names, body = _present(group), _body(group)
        keywords: dict[str, Any] = {
            f"{kind}_tags": _tags(archive.get_json(group, f"mesh/{kind}_tags"))
            for kind, column in _LABELS.items()
            if column in names
        }
        keywords["axisymmetric"] = bool(body.get("axisymmetric"))
        try:
            keywords["shapes"] = tuple(_shape(path, record) for record in body.get("shapes", ()))
        except InputError as error:
            raise ValueError(str(error)) from None
        if keywords["shapes"] and "offsets" not in names:
            raise ValueError("it has shapes but no offsets")
    return dim, count, names, keywords


def _shape_record(shape: Shape) -> dict[str, Any]:
    return {
        "on": shape.on,
        "outer": shape.outer,
        "level": shape.level.source,
        "parameters": dict(shape.parameters),
        "scale": shape.scale,
    }


def _shape(path: Path, record: Any) -> Shape:
    key, parameters = f"{path}: shape", dict(record["parameters"])
    level = Scope(parameters).value(str(record["level"]), f"{key}.level")
    on, outer = tuple(record["on"]), bool(record["outer"])
    return Shape(key, on, outer, level, parameters, float(record["scale"]))


def _record(tags: Tags) -> dict[str, Any]:
    groups = tags.table.indices.tolist()
    labels = [groups[start:stop] for start, stop in pairwise(tags.table.indptr.tolist())]
    return {"names": tags.names, "numbers": tags.numbers, "labels": labels}


def _tags(record: Any) -> Tags:
    groups, labels = list(zip(record["names"], record["numbers"], strict=True)), record["labels"]
    rows = np.repeat(np.arange(len(labels)), np.fromiter(map(len, labels), np.int64))
    included = np.fromiter(chain.from_iterable(labels), np.int64)
    numbers = tuple(None if number is None else int(number) for _, number in groups)
    table = incidence(rows, included, (len(labels), len(groups)))
    return Tags(tuple(str(text) for text, _ in groups), numbers, table)


def _fault(arrays: dict[str, NDArray[Any]], keywords: dict[str, Any]) -> str | None:
    if not all(np.isfinite(arrays.get(name, 0)).all() for name in ("corners", "offsets")):
        return "a coordinate is not finite"
    if (arrays["vertices"] < 0).any():
        return "a vertex number is negative"
    for kind, column in _LABELS.items():
        if column in arrays:
            labels = arrays[column]
            if ((labels < 0) | (labels >= keywords[f"{kind}_tags"].n_labels)).any():
                return "a label is not among the tags"
    return None
