"""MFEM's conforming meshes, versions 1.0 to 1.3, straight or with continuous nodes."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, compact, expand_ranges, first_places
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, by_tag
from qopt_mpi.mesh.readers.incidence import find_rows
from qopt_mpi.mesh.readers.middles import middle_weights
from qopt_mpi.mesh.readers.orders import Order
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
)
from qopt_mpi.mesh.readers.shapes import CORNERS, DIMENSION, EDGES, Shape, corner_lists, translate

# By MFEM's number: the shape, and its edges in MFEM's order.
_GEOMETRIES = (
    (Shape.POINT, ""),
    (Shape.LINE, "01"),
    (Shape.TRIANGLE, "01 12 02"),
    (Shape.QUADRILATERAL, "01 12 23 03"),
    (Shape.TETRAHEDRON, "01 02 03 12 13 23"),
    (Shape.HEXAHEDRON, "01 12 23 03 45 56 67 47 04 15 26 37"),
    (Shape.PRISM, "01 12 02 34 45 35 03 14 25"),
    (Shape.PYRAMID, "01 12 23 03 04 14 24 34"),
)
_ORDER: Order = dict(_GEOMETRIES)
_SPACE = re.compile(
    rb"FiniteElementCollection:[ \t]*(\S+)\s+VDim:[ \t]*([123])\s+Ordering:[ \t]*([01])"
)


def read(path: Path) -> Draft:
    """Attributes become the groups, and so do named sets of them."""
    text = load_text(path, b"#", spare=rb'"[^"\n]*"')
    title = text.lstrip().partition(b"\n")[0].strip()
    if not re.fullmatch(rb"MFEM mesh v1\.[023]", title):
        raise InputError(
            f"{decode(title)[:40]!r} is not supported, but only MFEM's conforming meshes. "
            "Save it with Mesh::PrintVTK"
        )
    pieces = re.split(rb"\n[ \t]*(?!nan\s|inf\s)([a-z]\w+)", text)
    sections = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    for word in (b"elements", b"boundary", b"vertices"):
        if word not in sections:
            raise damaged(f"the section {word.decode()} is missing")
    draft = Draft()
    cursor = Cursor(numbers(sections[b"vertices"]))
    n_vertices = cursor.integer()
    shapes, cells, tags = _elements(sections[b"elements"])
    if b"nodes" in sections:
        points, cells = _curved(sections[b"nodes"], n_vertices, shapes, cells)
    else:
        (points,) = cursor.table(n_vertices, ("f8", cursor.integer()))
    cursor.finish()
    draft.add_nodes(points, 0)
    _add(draft, shapes, cells, tags, sections.get(b"attribute_sets", b""))
    _add(draft, *_elements(sections[b"boundary"]), sections.get(b"bdr_attribute_sets", b""))
    if b"communication_groups" in sections:
        draft.notes.append("The file holds only one rank's part of a parallel mesh.")
    draft.note_open_end(text)
    return draft


def _elements(body: bytes) -> tuple[IntArray, Rows, IntArray]:
    count, rest = counted(body)
    lines = rows(rest, np.int64)
    check_count(count, len(lines), "elements")
    shapes = translate(lines.column(1), {k: shape for k, (shape, _) in enumerate(_GEOMETRIES)})
    if (lines.counts != 2 + CORNERS[shapes]).any() or len(np.unique(DIMENSION[shapes])) > 1:
        raise damaged("an element has the wrong dimension, or number of nodes for its type")
    return shapes, lines.after(2), lines.column(0)


def _add(draft: Draft, shapes: IntArray, nodes: Rows, tags: IntArray, sets: bytes) -> None:
    elements = draft.add_elements(shapes, nodes, _ORDER)
    draft.add_tags(elements, tags)
    tagged = {tag: elements[chosen] for tag, chosen in by_tag(tags)} if sets else {}
    for name, listing in re.findall(rb'"([^"\n]*)"([^"]*)', sets):
        for tag in set(numbers(listing, np.int64)[1:].tolist()) & tagged.keys():
            draft.add_group(decode(name), None, tagged[tag])


def _curved(body: bytes, n_vertices: int, shapes: IntArray, cells: Rows) -> tuple[FloatArray, Rows]:
    """The vertices and then the middles of the edges; and the cells with those.

    The file has the vertices first, and then the nodes of each edge as the cells come to it.
    """
    space = _SPACE.search(body)
    if not space:
        raise damaged("the nodes have no FiniteElementSpace")
    lobatto = re.fullmatch(rb"H1_\dD_P(\d\d?)", space[1])
    degree = (
        int(lobatto[1]) if lobatto else {b"Linear": 1, b"Quadratic": 2, b"Cubic": 3}.get(space[1])
    )
    if not degree:
        raise InputError(
            f"MFEM's nodes of type {decode(space[1])} are not supported; periodic meshes have "
            "such. Save the mesh with continuous (H1) nodes"
        )
    values, dim = numbers(body[space.end() :]), int(space[2])
    nodes = values.reshape(-1, dim) if space[3] == b"1" else values.reshape(dim, -1).T
    counts = translate(shapes, {shape: len(edges) for shape, edges in EDGES.items()})
    first = np.cumsum(counts) - counts
    pairs = np.zeros((counts.sum(), 2), np.int64)
    for shape, chosen in by_tag(shapes):
        local = np.array(corner_lists(_ORDER[Shape(shape)]))
        corners = cells[chosen].first(int(CORNERS[shape]))
        pairs[first[chosen, None] + np.arange(len(local))] = corners[:, local]
    if pairs.min() < 0 or pairs.max() >= n_vertices:
        raise damaged("an element has a vertex that is not defined")
    alike, count = compact(find_rows(pairs, pairs))
    edge = compact(first_places(alike, count)[alike])[0]
    if len(nodes) < n_vertices + (degree - 1) * count:
        raise damaged("there are too few nodes for the edges")
    if degree == 1:
        return nodes[:n_vertices], cells
    inner = np.polynomial.Legendre.basis(degree).deriv().roots()
    places = np.r_[0, (inner + 1) / 2, 1] if lobatto else np.linspace(0, 1, degree + 1)
    weights = middle_weights(places)
    along = nodes[n_vertices:][: (degree - 1) * count].reshape(count, degree - 1, dim)
    ends = nodes[pairs[first_places(edge, count)]].sum(axis=1)
    middles = weights[0] * ends + weights[1:-1] @ along
    lengths = cells.counts + counts
    starts, table = np.cumsum(lengths) - lengths, np.zeros(lengths.sum(), np.int64)
    table[expand_ranges(starts, cells.counts)] = cells.values[
        expand_ranges(cells.starts, cells.counts)
    ]
    table[expand_ranges(starts + cells.counts, counts)] = n_vertices + edge
    return np.concatenate([nodes[:n_vertices], middles]), Rows(table, starts, lengths)
