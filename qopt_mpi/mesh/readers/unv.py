"""I-deas universal files, as written by Salome, NX and Gmsh."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, Numbering, joined
from qopt_mpi.mesh.readers.orders import UNV
from qopt_mpi.mesh.readers.scan import (
    Cursor,
    Rows,
    damaged,
    decode,
    listed,
    load_text,
    numbers,
    record_starts,
    rows,
)
from qopt_mpi.mesh.readers.shapes import Shape, translate, unknown_type

_MARK = re.compile(rb"\n {0,4}-1[ \t]*(?=\n|\Z)")
_NODE, _ELEMENT = 7, 8  # the kinds of members of groups
# Datasets of groups, by the number of fields of a member.
_GROUPS = dict.fromkeys((2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
_LAST_BEAM = 35
_SOLIDS = [*range(101, 107), *range(111, 120), 312]
# Shapes by dimension and number of nodes, as 100 * dimension + nodes.
_SHAPES = {
    **dict.fromkeys((102, 103, 104), Shape.LINE),
    **dict.fromkeys((203, 206, 207, 209), Shape.TRIANGLE),
    **dict.fromkeys((204, 208, 212), Shape.QUADRILATERAL),
    **dict.fromkeys((304, 310), Shape.TETRAHEDRON),
    **dict.fromkeys((305, 313), Shape.PYRAMID),
    **dict.fromkeys((306, 315), Shape.PRISM),
    **dict.fromkeys((308, 320), Shape.HEXAHEDRON),
}


def read(path: Path) -> Draft:
    """Permanent groups become the groups; so do property numbers, where there are none."""
    text = load_text(path)
    datasets = list(_datasets(text))
    kinds = {kind for kind, _ in datasets}
    if kinds & {15, 71, 780} and 2412 not in kinds:
        raise InputError("this UNV file has the datasets of 1990; save it with 2411 and 2412")
    draft = Draft()
    labels, indices, properties, systems = [], [], [], set()
    for kind, body in datasets:
        if kind in (781, 2411):
            cursor = Cursor(numbers(body))
            heads, points = cursor.table(len(cursor.data) // 7, ("i8", 4), ("f8", 3))
            cursor.finish()
            draft.add_nodes(points, heads[:, 0])
            systems.update(np.unique(heads[:, 1]).tolist())
        elif kind == 2412:
            heads, elements = _add_elements(draft, body)
            labels.append(heads[:, 0])
            properties.append(heads[:, 2])
            indices.append(elements)
    numbering, elements = Numbering(joined(labels), "element"), joined(indices)
    incomplete = []
    for kind, body in datasets:
        for name, number, members in _groups(body, _GROUPS[kind]) if kind in _GROUPS else ():
            places = numbering.search(members[members[:, 0] == _ELEMENT, 1])
            found = elements[places[places >= 0]]
            if len(found) < len(places):  # Gmsh lists points, but does not write them
                incomplete.append(name or str(number))
            draft.add_group(name, number, found[found >= 0])
            draft.add_node_set(name, number, members[members[:, 0] == _NODE, 1])
    if not draft.labels and len(np.unique(joined(properties)[elements >= 0])) > 1:
        draft.add_tags(elements[elements >= 0], joined(properties)[elements >= 0])
    if incomplete:
        draft.notes.append(f"Groups list elements that the file lacks: {listed(incomplete)}.")
    if len(systems) > 1:
        draft.notes.append(
            "The nodes name several coordinate systems. As the format lays down, their coordinates "
            "were taken as those of the part: check the mesh's picture."
        )
    return draft


def _datasets(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Each stands between two lines of -1, and starts with its number."""
    pieces = _MARK.split(b"\n" + text)
    if len(pieces) < 2:
        raise InputError("this is not a UNV file: it has no datasets")
    if len(pieces) % 2 == 0 or any(piece.strip() for piece in pieces[::2]):
        raise damaged("a dataset has no beginning or no end")
    for piece in pieces[1::2]:
        number = re.match(rb"\s*(\d+)b?(?!\S)[^\n]*", piece)
        if not number:
            raise damaged("a dataset has no number")
        yield int(number[1]), piece[number.end() :]


def _add_elements(draft: Draft, body: bytes) -> tuple[IntArray, IntArray]:
    """The six numbers that start each record; and its element, or -1 for springs and the like."""
    flat = numbers(body, np.int64)
    padded = np.append(flat, np.full(6, len(flat)))
    # A beam has three more numbers before its nodes.
    before = np.where(padded[1 : len(flat) + 1] <= _LAST_BEAM, 9, 6)
    starts = record_starts(before + padded[5:-1])
    heads = flat[starts[:, None] + np.arange(6)]
    kinds, counts = heads[:, 1], heads[:, 5]
    if (counts < 1).any():
        raise damaged("an element has no nodes")
    dims = np.select([kinds <= _LAST_BEAM, kinds < 100, np.isin(kinds, _SOLIDS)], [1, 2, 3])
    dims[np.isin(kinds, (171, 172))] = 1  # axisymmetric shells
    kept = dims > 0
    keys = (100 * dims + counts)[kept]
    strange = ~kept & ((kinds < 121) | (kinds > 299))
    strange[kept] = ~np.isin(keys, list(_SHAPES)) | (counts[kept] > 99)
    if strange.any():
        raise unknown_type(f"{kinds[strange][0]} with {counts[strange][0]} nodes")
    shapes = translate(keys, _SHAPES)
    shapes[(keys == 209) & (kinds[kept] % 10 > 3)] = Shape.QUADRILATERAL
    draft.axisymmetric |= bool(np.isin(kinds, (81, 82, 84, 85)).any())
    elements = np.full(len(starts), -1)
    nodes = Rows(flat, starts + before[starts], counts)[kept]
    elements[kept] = draft.add_elements(shapes, nodes, UNV)
    return heads, elements


def _groups(body: bytes, width: int) -> Iterator[tuple[str | None, int, IntArray]]:
    """A line that ends with the number of members, a line with the name, and the members."""
    lines, start = body.split(b"\n")[1:], 0
    while start < len(lines):
        header = rows(lines[start], np.int64)
        if not len(header):
            start += 1
            continue
        number, count = int(header.values[0]), int(header.values[-1])
        end = start + 2 + -(-count * width // 8)
        if count < 0 or end > len(lines):
            raise damaged("a group claims more members than the file holds")
        cursor = Cursor(numbers(b" ".join(lines[start + 2 : end]), np.int64))
        (members,) = cursor.table(count, ("i8", width))
        cursor.finish()
        yield decode(lines[start + 1]) or None, number, members
        start = end
