"""The XML format of the old FEniCS. meshio's reader loses its markers and trusts its counts."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, Numbering
from qopt_mpi.mesh.readers.scan import check_count, damaged, decode, load_text, numbers
from qopt_mpi.mesh.readers.shapes import CORNERS, Shape, corner_lists, unknown_type

# Shape, and the corners in our order.
_TYPES = {
    b"interval": (Shape.LINE, "01"),
    b"triangle": (Shape.TRIANGLE, "012"),
    b"tetrahedron": (Shape.TETRAHEDRON, "0123"),
    b"quadrilateral": (Shape.QUADRILATERAL, "0132"),
    b"hexahedron": (Shape.HEXAHEDRON, "01324576"),
}
# The parts of a simplex with ascending vertices, by its dimension and theirs.
_PARTS = {(2, 1): "12 02 01", (3, 1): "23 13 12 03 02 01", (3, 2): "123 023 013 012"}


def companions(path: Path) -> list[Path]:
    """The markers that dolfin-convert writes beside the mesh."""
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    names = (
        f"{stem}_{kind}_region.xml{end}" for kind in ("physical", "facet") for end in ("", ".gz")
    )
    return [path.with_name(name) for name in names if path.with_name(name).exists()]


def read(path: Path) -> Draft:
    """Markers in the file, and in its companions, become the groups."""
    text = _load(path)
    kind = re.search(rb"""<mesh\s[^<>]*celltype\s*=\s*["'](\w+)""", text)
    if not kind:
        raise InputError("this FEniCS XML file holds no mesh")
    if kind[1] not in _TYPES:
        raise unknown_type(decode(kind[1]))
    shape, order = _TYPES[kind[1]]
    draft = Draft()
    body, count = _section(text, b"vertices")
    axes = [axis for axis in "xyz" if re.search(rb"\s%b\s*=" % axis.encode(), body[:500])]
    draft.add_nodes(_table(body, axes, count, float), _table(body, ["index"], count)[:, 0])
    body, count = _section(text, b"cells")
    cells = _table(body, [f"v{corner}" for corner in order], count)
    draft.add_elements(shape, cells)
    numbering = Numbering(_table(body, ["index"], count)[:, 0], "cell")
    lost = []
    for source, markers in [(path, text), *((each, _load(each)) for each in companions(path))]:
        if not _add_markers(draft, markers, shape, cells, numbering):
            lost.append(source.name)
    draft.notes.append(
        f"The markers in {' and '.join(lost)} were left out: they go by FEniCS's own numbers of "
        "facets. Save them as a MeshValueCollection, or the mesh as XDMF."
        if lost
        else "FEniCS XML has no names, and markers in other files are lost, unless those are "
        "named as by dolfin-convert (NAME_physical_region.xml, NAME_facet_region.xml)."
    )
    return draft


def _load(path: Path) -> bytes:
    text = load_text(path)
    if b"<dolfin" not in text[:4096]:
        raise InputError(f"{path.name} is not FEniCS XML: it has no dolfin element")
    if b"</dolfin>" not in text[-1024:]:
        raise damaged(f"</dolfin> is missing in {path.name}")
    return text


def _section(text: bytes, word: bytes) -> tuple[bytes, int]:
    found = re.search(rb"""<%b\s[^<>]*?size\s*=\s*["'](\d+)[^<>]*>""" % word, text)
    end = text.find(b"</" + word, found.end()) if found else -1
    if not found or end < 0:
        raise damaged(f"the list of {word.decode()} is missing")
    return text[found.end() : end], int(found[1])


def _table(body: bytes, names: list[str], count: int, dtype: type = np.int64) -> NDArray[Any]:
    """The attributes of that name of all `count` entries, a column each."""
    columns = []
    for name in names:
        pattern = rb"""%b(?<=\s%b)\s*=\s*["']([^"'<]*)""" % (name.encode(), name.encode())
        columns.append(numbers(b" ".join(re.findall(pattern, body)), dtype))
        check_count(count, len(columns[-1]), f"values of {name}")
    return np.column_stack(columns)


def _add_markers(
    draft: Draft, text: bytes, shape: Shape, cells: NDArray[Any], numbering: Numbering
) -> bool:
    """Return whether all could be used."""
    dim, complete = draft.dimension(), True
    pieces = re.split(rb"<(mesh_value_collection|mesh_?function)(\s[^<>]*)>", text)
    for word, options, body in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        if not re.search(rb"type\s*=\s*.(u?int|size_t)", options):
            continue
        level, count = _table(options, ["dim", "size"], 1)[0].tolist()
        body = body.partition(b"</")[0]
        if word == b"mesh_value_collection":
            owners, parts, tags = _table(body, ["cell_index", "local_entity", "value"], count).T
        elif level == dim:
            owners, tags = _table(body, ["index", "value"], count).T
        if level == dim:
            draft.add_tags(numbering.find(owners), tags)
        elif word == b"mesh_value_collection" and CORNERS[shape] == dim + 1:
            table = np.array(corner_lists(_PARTS.get((dim, level), " ".join("0123"[: dim + 1]))))
            marked = (tags != 0) & (tags < 2**32 - 1)  # the largest number means none
            ascending = np.sort(cells[numbering.find(owners[marked])], axis=1)
            corners = np.take_along_axis(ascending, table[parts[marked]], axis=1)
            draft.add_tags(draft.add_elements(level, corners), tags[marked])
        else:
            complete = False
    return complete
