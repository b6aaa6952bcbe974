"""The formats that meshio reads for us."""

import io
import re
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.fields import add_fields
from qopt_mpi.mesh.readers.scan import damaged, load, load_text
from qopt_mpi.mesh.readers.shapes import Shape, unknown_type

_SHAPES = {
    "vertex": Shape.POINT,
    "line|curve": Shape.LINE,
    "triangle": Shape.TRIANGLE,
    "tetra": Shape.TETRAHEDRON,
    "hexahedron": Shape.HEXAHEDRON,
    "quad": Shape.QUADRILATERAL,
    "polygon": Shape.POLYGON,
    "wedge|prism": Shape.PRISM,
    "pyramid": Shape.PYRAMID,
    "polyhedron": Shape.POLYHEDRON,
}
_TEXT = ("avsucd", "obj", "off", "permas", "tecplot")
_BYTES = ("ansys", "mdpa", "ply")
_HDF5 = ("cgns", "h5m", "hmf")


class _Finite(io.FileIO):
    """Several of meshio's readers would wait for ever for the end mark of a file that is cut."""

    misses = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self.misses += count == 0
        if self.misses > 100:
            raise damaged("the file ends too early")
        return count


def read(module: str, title: str, path: Path) -> Draft:
    """Read a file of the format `title` with one of meshio's modules.

    `meshio.read` itself would print and exit.
    """
    try:
        import meshio
    except ImportError:
        raise InputError(
            f'{title} files need meshio. Install it with: pip install "qopt-mpi[formats]"'
        ) from None
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), ExitStack() as stack:
            mesh = _call(getattr(meshio, module), module, path, stack)
    except (InputError, PermissionError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"meshio fails on this {title} file ({detail}). It is truncated or damaged, or of a "
            "kind that meshio does not know: export the mesh as Gmsh, VTU or Abaqus"
        ) from error
    draft = _draft(mesh)
    if module == "ansys" and draft.dimension() < mesh.points.shape[1]:
        raise InputError(
            "this Fluent mesh lists only the faces of its cells, which meshio cannot put together. "
            "Export it as Abaqus or Nastran"
        )
    if module != "medit":
        draft.notes.append(
            f"meshio read this {title} file. Names, node sets and groups of faces may be lost, and "
            "a truncated file may go unnoticed: compare the counts and tags with your mesher's."
        )
    return draft


def _call(package: Any, module: str, path: Path, stack: ExitStack) -> Any:
    if module in _HDF5:
        with hdf5.open_file(path) as file:
            file.visititems(lambda name, item: hdf5.check(item, name))
        return package.read(stack.enter_context(path.open("rb")))
    # A plain copy has no compression or byte order mark. UGRID's name tells its kind.
    folder = Path(stack.enter_context(TemporaryDirectory()))
    plain = folder / re.sub(r"\.gz$", "", path.name.lower())
    plain.write_bytes(load_text(path) if module in _TEXT else load(path))
    if module not in (*_TEXT, *_BYTES, "flac3d"):
        return package.read(str(plain))
    stream = stack.enter_context(io.BufferedReader(_Finite(plain)))
    binary = module in _BYTES or b"\0" in stream.peek(8)[:8]
    source = stream if binary else io.TextIOWrapper(stream, "utf-8", "replace")
    if module == "flac3d":
        return package._flac3d.read_buffer(source, binary)
    return package.read(source)


def _draft(mesh: Any) -> Draft:
    draft = Draft()
    draft.add_nodes(np.asarray(mesh.points), 0)
    for block in mesh.cells:
        shape = next(
            (s for word, s in _SHAPES.items() if re.search(word, block.type.lower())), None
        )
        if shape is None:
            raise unknown_type(block.type)
        nodes = np.zeros((len(block), 0)) if shape == Shape.POLYHEDRON else block.data
        if shape == Shape.POLYGON and nodes.shape[1] in (3, 4):
            shape = Shape.TRIANGLE if nodes.shape[1] == 3 else Shape.QUADRILATERAL
        draft.add_elements(shape, nodes)
    count = draft.n_elements
    fields = {
        name: np.concatenate(parts)
        for name, parts in mesh.cell_data.items()
        if parts and name != "cell_ids"
    }
    add_fields(draft, fields, mesh.point_data, count, np.arange(count))
    # Only FLAC3D's reader has sets, and they count through all blocks.
    for name, parts in mesh.cell_sets.items():
        members = np.concatenate(parts).astype(np.int64)
        draft.add_group(name.split(":")[1].strip("'\" "), None, members[members >= 0])
    return draft
