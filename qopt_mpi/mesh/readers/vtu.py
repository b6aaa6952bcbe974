"""VTK's XML unstructured grids: meshio reads them once their headers are checked."""

import re
from pathlib import Path

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import library
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import check_unpacked, damaged, load, refuse_nested_entities
from qopt_mpi.mesh.readers.vtk import not_unstructured


def read(path: Path) -> Draft:
    """Read a .vtu file in any of its encodings."""
    data = load(path)
    markup = data.partition(b"<AppendedData")[0]
    refuse_nested_entities(markup)
    kind = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", markup)
    if not kind:
        raise InputError("this is not a VTU file: it has no VTKFile element")
    if kind[1] != b"UnstructuredGrid":
        raise not_unstructured(kind[1])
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
    n_cells = sum(int(count) for word, count in claims if word == b"Cells")
    draft = library.read("vtu", path, data)
    if draft.n_elements != n_cells:  # meshio skips the cells whose type it does not know
        raise InputError(
            f"only {draft.n_elements} of the {n_cells} cells can be read: the others are missing, "
            "or are strips, voxels or the like. Mesh with triangles or tetrahedra alone"
        )
    return draft
