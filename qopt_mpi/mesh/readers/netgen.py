"""Netgen's .vol, in 1 to 3 dimensions."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.orders import NETGEN
from qopt_mpi.mesh.readers.scan import (
    Cursor,
    Rows,
    check_count,
    counted,
    damaged,
    decode,
    load_text,
    numbers,
    rows,
    whole,
)
from qopt_mpi.mesh.readers.shapes import Shape, translate

# Shapes by number of nodes.
_SURFACE = dict.fromkeys((3, 6), Shape.TRIANGLE) | dict.fromkeys((4, 8), Shape.QUADRILATERAL)
_VOLUME = (
    dict.fromkeys((4, 10), Shape.TETRAHEDRON)
    | dict.fromkeys((5, 13), Shape.PYRAMID)
    | dict.fromkeys((6, 12, 15), Shape.PRISM)
    | dict.fromkeys((8, 20), Shape.HEXAHEDRON)
)
_NAMES = (b"materials", b"bcnames", b"cd2names", b"cd3names")  # from the cells down
_NO_CELLS = re.compile(
    rb"(mesh3d|dimension|geomtype|points|surf1|curvedelements)$"
    rb"|identification|singular_|face_|(face|edge)descriptors"
)


def read(path: Path) -> Draft:
    """Materials, boundary conditions, and named edges and points become the groups."""
    text, end, geometry = load_text(path).partition(b"\nendmesh")
    pieces = re.split(rb"\n[ \t]*(?!nan\s|inf\s)([a-z]\w+)[^\n]*", b"\n" + text)
    sections = {
        # In a name, # starts no comment.
        word: body if word in _NAMES else re.sub(rb"#[^\n]*", b"", body)
        for word, body in zip(pieces[1::2], pieces[2::2], strict=True)
    }
    if b"mesh3d" not in sections:
        raise InputError("this is not a Netgen mesh: it has no mesh3d line")
    if b"points" not in sections:
        raise damaged("the points are missing")
    dim = counted(sections.get(b"dimension", b"3"))[0]
    names = {dim - below: _names(sections.get(word)) for below, word in enumerate(_NAMES)}
    draft, unknown = Draft(), []
    draft.add_nodes(_lines(sections[b"points"], "points").first(3), 1)
    for word, body in sections.items():
        if word == b"volumeelements" or word.startswith(b"surfaceelements"):
            # material, n, nodes; or surface, condition (in 2D: material), in, out, n, nodes
            level, tag, size, shapes = (
                (3, 0, 1, _VOLUME) if word == b"volumeelements" else (2, 1, 4, _SURFACE)
            )
            lines = _lines(body, "elements")
            counts = lines.column(size)
            lines.after(size + 1 + counts)
            nodes = Rows(lines.values, lines.starts + size + 1, counts)
            elements = draft.add_elements(translate(counts, shapes), nodes, NETGEN)
            draft.add_tags(elements, lines.column(tag), names.get(level))
        elif word.startswith(b"edgesegments"):
            if dim < 3 or names[1]:
                _add_named(draft, *_segments(word, body, dim), names[1], every=dim < 3)
        elif word == b"pointelements":
            lines = _lines(body, "point elements")
            _add_named(draft, lines.first(1), lines.column(1), names[0], every=dim == 1)
        elif word not in _NAMES and not _NO_CELLS.match(word):
            unknown.append(decode(word))
    draft.note_unknown("sections", unknown)
    if b"curvedelements" in sections or b"\ncurvedelements" in geometry:
        draft.notes.append(
            "Netgen's curved elements were straightened. To keep their shape, save the mesh "
            "after SecondOrder() in place of Curve()."
        )
    if not end:
        draft.note_cut("The file has no endmesh line")
    return draft


def _lines(body: bytes, what: str) -> Rows:
    count, rest = counted(body)
    lines = rows(rest)
    check_count(count, len(lines), what)
    return lines


def _segments(word: bytes, body: bytes, dim: int) -> tuple[FloatArray, IntArray]:
    cursor = Cursor(numbers(body))  # old files take two lines for a segment
    count = cursor.integer()
    width = {b"edgesegments": 4, b"edgesegmentsgi": 6, b"edgesegmentsgi3": 7}.get(word, 12)
    (table,) = cursor.table(count, ("f8", width))
    cursor.finish()
    if word == b"edgesegmentsgi3":  # nodes, ..., edge from 0
        return table[:, :2], whole(table[:, 6] + 1)
    # condition, 0, nodes, two triangles, two surfaces, edge, ...
    return table[:, 2:4], whole(table[:, 8 if dim == 3 and width == 12 else 0])


def _add_named(
    draft: Draft, nodes: FloatArray, tags: IntArray, names: dict[int, str], every: bool
) -> None:
    """Netgen lists all edges and corners of the geometry, which are no groups without a name."""
    kept = every | np.isin(tags, list(names))
    draft.add_tags(draft.add_elements(nodes.shape[1] - 1, nodes[kept]), tags[kept], names)


def _names(body: bytes | None) -> dict[int, str]:
    """Netgen calls whatever has no name "default"; those keep their numbers apart."""
    lines = re.findall(rb"\n[ \t]*(\d+)[ \t]+([^\n]*)", body or b"")
    return {int(number): decode(name) for number, name in lines if name.strip() != b"default"}
