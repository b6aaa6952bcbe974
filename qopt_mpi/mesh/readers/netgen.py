"""Netgen's .vol, in 1 to 3 dimensions."""

import re
from pathlib import Path

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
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


def read(path: Path) -> Draft:
    """Materials and boundary conditions become the groups, with their names."""
    text, end, _ = load_text(path, b"#").partition(b"\nendmesh")
    pieces = re.split(rb"\n[ \t]*(?!nan\s|inf\s)([a-z]\w+)[^\n]*", b"\n" + text)
    sections = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    if b"mesh3d" not in sections:
        raise InputError("this is not a Netgen mesh: it has no mesh3d line")
    if b"points" not in sections:
        raise damaged("the points are missing")
    dim = counted(sections.get(b"dimension", b"3"))[0]
    names = {dim: _names(sections.get(b"materials")), dim - 1: _names(sections.get(b"bcnames"))}
    draft = Draft()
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
            elements = draft.add_elements(translate(counts, shapes), nodes)
            draft.add_tags(elements, lines.column(tag), names.get(level))
        elif word.startswith(b"edgesegments") and dim < 3:
            _add_segments(draft, word, sections, names.get(1))
        elif word == b"pointelements" and dim == 1:
            lines = _lines(body, "point elements")
            elements = draft.add_elements(Shape.POINT, lines.first(1))
            draft.add_tags(elements, lines.column(1), names[0])
    if not end:
        draft.notes.append("The file has no endmesh line: check that it is not truncated.")
    return draft


def _lines(body: bytes, what: str) -> Rows:
    count, rest = counted(body)
    lines = rows(rest)
    check_count(count, len(lines), what)
    return lines


def _add_segments(
    draft: Draft, word: bytes, sections: dict[bytes, bytes], names: dict[int, str] | None
) -> None:
    cursor = Cursor(numbers(sections[word]))  # old files take two lines for a segment
    count = cursor.integer()
    width = {b"edgesegments": 4, b"edgesegmentsgi": 6, b"edgesegmentsgi3": 7}.get(word, 12)
    (table,) = cursor.table(count, ("f8", width))
    cursor.finish()
    if word == b"edgesegmentsgi3":  # nodes, ..., edge from 0
        nodes, tags = table[:, :2], table[:, 6] + 1
    else:  # condition, 0, nodes, ...
        nodes, tags = table[:, 2:4], table[:, 0]
    draft.add_tags(draft.add_elements(Shape.LINE, nodes), whole(tags), names)


def _names(body: bytes | None) -> dict[int, str]:
    """Netgen calls whatever has no name "default"; those keep their numbers apart."""
    lines = re.findall(rb"\n[ \t]*(\d+)[ \t]+([^\n]*)", body or b"")
    return {int(number): decode(name) for number, name in lines if name.strip() != b"default"}
