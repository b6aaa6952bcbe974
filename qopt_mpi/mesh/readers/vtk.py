"""VTK's unstructured grids, legacy and XML: meshio reads them once their headers are checked."""

import re
from pathlib import Path

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import library
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import check_unpacked, damaged, load, refuse_nested_entities


def read_legacy(path: Path) -> Draft:
    """Read a .vtk file, text or binary."""
    data = load(path)
    kind = re.search(rb"(?i)\n\s*DATASET\s+(\w+)", data[:1024])
    if not data.startswith(b"# vtk DataFile") or not kind:
        raise InputError("this is not a VTK file: its header is missing")
    if kind[1].upper() != b"UNSTRUCTURED_GRID":
        raise _not_unstructured(kind[1])
    claims = re.findall(rb"\n(POINTS|CELLS|CELL_TYPES|\w+_DATA) +(\d+)(?: +(\d+))?", data)
    for word, *counts in claims:
        if max(int(count or 0) for count in counts) > len(data):
            raise damaged(f"the header {word.decode()} claims more than the file holds")
    n_cells = [int(count) for word, count, _ in claims if word == b"CELL_TYPES"]
    return _complete(library.read("vtk", path, data), n_cells)


def read_xml(path: Path) -> Draft:
    """Read a .vtu file in any of its encodings."""
    data = load(path)
    markup = data.partition(b"<AppendedData")[0]
    refuse_nested_entities(markup)
    kind = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", markup)
    if not kind:
        raise InputError("this is not a VTU file: it has no VTKFile element")
    if kind[1] != b"UnstructuredGrid":
        raise _not_unstructured(kind[1])
    if b"</VTKFile>" not in data[-1024:]:
        raise damaged("</VTKFile> is missing")
    if b"vtkLZ4" in markup[:1024]:
        raise InputError("LZ4 compression is not supported; save the file with zlib or none")
    if markup.count(b"<Piece") > 1:  # meshio would keep the cells of the last one only
        raise InputError(
            "the grid is split into pieces, which share no nodes. Join them (in ParaView: "
            "Clean to Grid) and save it again"
        )
    claims = re.findall(rb"""NumberOf(Points|Cells)\s*=\s*["']\s*(\d+)""", markup)
    check_unpacked(sum(12 * int(count) for _, count in claims), path)
    n_cells = [int(count) for word, count in claims if word == b"Cells"]
    return _complete(library.read("vtu", path, data), n_cells)


def _not_unstructured(kind: bytes) -> InputError:
    return InputError(
        f"the dataset is {kind.decode()}, not an unstructured grid of triangles or tetrahedra. "
        "Convert it (in ParaView: Tetrahedralize) and save it as .vtu"
    )


def _complete(draft: Draft, n_cells: list[int]) -> Draft:
    """meshio skips the cells whose type it does not know."""
    if n_cells and n_cells[0] != draft.n_elements:
        raise InputError(
            f"only {draft.n_elements} of the {n_cells[0]} cells can be read: the others are "
            "missing, or are strips, voxels or the like. Mesh with triangles or tetrahedra alone"
        )
    return draft
