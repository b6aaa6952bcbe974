"""Gmsh's MSH files: versions 1, 2.x, 4.0 and 4.1, text and binary, whole or partitioned."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import IntArray, compact, expand_ranges, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.orders import GMSH
from qopt_mpi.mesh.readers.scan import (
    Cursor,
    Rows,
    check_count,
    counted,
    damaged,
    decode,
    listed,
    load,
    numbers,
    rows,
)
from qopt_mpi.mesh.readers.shapes import CORNERS, DIMENSION, Shape, translate, unknown_type

# Element type: number of nodes.
_TYPES = {
    Shape.POINT: {15: 1},
    Shape.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    Shape.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
    | {42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    Shape.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16}
    | {71: 84, 72: 120, 73: 165, 74: 220, 75: 286},
    Shape.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    Shape.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32},
    Shape.PRISM: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    Shape.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_SHAPE = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_NODES = {kind: count for kinds in _TYPES.values() for kind, count in kinds.items()}
_DEGREES = {
    3: (26, 20, 21, 29, 137, 36, 39, 92, 99, 90, 118),
    4: (27, 22, 23, 30, 32, 37, 40, 93, 91, 119),
    5: (28, 24, 25, 31, 33, 38, 41, 94),
} | {degree: (56 + degree, 36 + degree, 65 + degree) for degree in range(6, 11)}
_DEGREE = dict.fromkeys(_NODES, 2) | {kind: p for p, kinds in _DEGREES.items() for kind in kinds}
_OPENING = re.compile(rb"\$(\w+)[ \t]*\r?\n")

Names = list[dict[int, str]]  # by dimension and physical tag
Physicals = dict[tuple[int, int], list[int]]  # by dimension and entity tag


@dataclass(frozen=True)
class _Encoding:
    version: float = 1.0
    binary: bool = False
    order: str = "<"
    size: str = "u8"

    def cursor(self, body: bytes, dtype: type = np.float64) -> Cursor:
        return Cursor(body if self.binary else numbers(body, dtype), self.order)

    @property
    def tag(self) -> str:
        """The binary type of node and element numbers in version 4."""
        return self.size if self.version > 4 else "i4"


def read(path: Path) -> Draft:
    """Physical groups become the groups."""
    sections = list(_sections(load(path)))
    bodies = dict(sections)
    if not bodies.keys() & {"MeshFormat", "NOD"}:
        raise InputError(
            "this is no mesh of Gmsh, which has a $MeshFormat section, nor of FreeFEM or Fluent"
        )
    encoding = _encoding(bodies["MeshFormat"]) if "MeshFormat" in bodies else _Encoding()
    names = _names(bodies.get("PhysicalNames", b""))
    draft = Draft()
    physicals: Physicals = {}
    for title, body in sections:
        if encoding.version < 4:
            if title == "ParametricNodes" and encoding.binary:
                raise InputError(
                    "parametric nodes in binary version 2 are not supported; save the mesh "
                    "with -format msh41, or without -save_parametric"
                )
            if title in ("NOD", "Nodes", "ParametricNodes"):
                _nodes_2(draft, body, encoding)
            elif title in ("ELM", "Elements"):
                _elements_2(draft, body, encoding, names)
        elif title in ("Entities", "PartitionedEntities"):
            physicals |= _entities(draft, body, encoding, partitioned=title != "Entities")
        elif title == "Nodes":
            _nodes_4(draft, body, encoding)
        elif title == "Elements":
            _elements_4(draft, body, encoding, names, physicals, "PartitionedEntities" in bodies)
    return draft


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while opening := _OPENING.search(data, position):
        title = opening[1].decode()
        closing = (b"$END" if title in ("NOD", "ELM") else b"$End") + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise damaged(f"the section ${title} has no end")
        yield title, data[opening.end() : end]
        position = end + len(closing)


def _encoding(body: bytes) -> _Encoding:
    line, _, rest = body.lstrip().partition(b"\n")
    version, binary, size = numbers(line)
    if not (1 <= version < 3 or 4 <= version < 4.2):
        raise InputError(
            f"version {version:g} of Gmsh's format is not supported; save it with -format msh41"
        )
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if binary and (order is None or size not in (4, 8)):
        raise damaged("the binary header is wrong")
    return _Encoding(version, bool(binary), order or "<", "u4" if size == 4 else "u8")


def _names(body: bytes) -> Names:
    names: Names = [{} for _ in range(4)]
    for line in body.strip().splitlines()[1:]:
        if found := re.match(rb"\s*(?:([0-3])\s+)?(-?\d+)\s+(.*)", line):
            # Version 2.0 gives no dimension.
            for dim in [int(found[1])] if found[1] else range(4):
                names[dim][abs(int(found[2]))] = decode(found[3])
        elif line.strip():
            raise damaged("a line of $PhysicalNames cannot be read")
    return names


def _nodes_2(draft: Draft, body: bytes, encoding: _Encoding) -> None:
    count, rest = counted(body)
    if encoding.binary:
        cursor = encoding.cursor(rest)
        tags, points = cursor.table(count, ("i4", 1), ("f8", 3))
        cursor.finish()
        draft.add_nodes(points, tags[:, 0])
    else:
        lines = rows(rest)
        check_count(count, len(lines), "nodes")
        draft.add_nodes(lines.after(1).first(3), lines.column(0))


def _elements_2(draft: Draft, body: bytes, encoding: _Encoding, names: Names) -> None:
    count, rest = counted(body)
    if encoding.binary:
        types, n_tags, records = _binary_records(rest, encoding.order)
    else:
        lines = rows(rest, np.int64)
        types = lines.column(1)
        if encoding.version < 2:  # physical, entity and node count stand where the tags do
            n_tags, records = np.full(len(lines), 3), lines.after(2)
        else:
            n_tags, records = lines.column(2), lines.after(3)
    check_count(count, len(records), "elements")
    shapes, nodes = translate(types, _SHAPE), records.after(n_tags)
    if (nodes.counts != translate(types, _NODES)).any():
        raise damaged("an element has the wrong number of nodes for its type")
    physical = np.where(n_tags > 0, np.abs(records.column(0)), 0)
    original = _originals(shapes, nodes, physical)
    kept = original == np.arange(count)
    elements = draft.add_elements(shapes[kept], nodes[kept], GMSH, translate(types[kept], _DEGREE))
    elements = elements[np.cumsum(kept)[original] - 1]
    for dim in range(4):
        chosen = (DIMENSION[shapes] == dim) & (physical != 0)
        draft.add_tags(elements[chosen], physical[chosen], names[dim])


def _binary_records(body: bytes, order: str) -> tuple[IntArray, IntArray, Rows]:
    """Each element's type, number of tags, and row of tags and nodes."""
    words = np.frombuffer(body, order + "i4", len(body) // 4).astype(np.int64)
    runs, position = [], 0
    while position < len(words):
        header = words[position : position + 3]
        kind, count, n_tags = header.tolist()
        if kind not in _NODES:
            raise unknown_type(kind)
        width = 1 + n_tags + _NODES[kind]
        stride = 3 + count * width
        room = (len(words) - position) // stride if count >= 0 and n_tags >= 0 else 0
        if room == 0:
            raise damaged(f"a header claims more than the file holds ({count} elements)")
        # Gmsh gives each element a header of its own: gallop over the equal ones.
        repeats = 1
        while count == 1 and repeats < room:
            ahead = words[position + repeats * stride : position + min(8 * repeats, room) * stride]
            equal = (ahead.reshape(-1, stride)[:, :3] == header).all(axis=1)
            if not equal.all():
                repeats += int(equal.argmin())
                break
            repeats += len(equal)
        step = stride if count == 1 else width
        runs.append((kind, n_tags, width - 1, position + 4, step, count * repeats))
        position += repeats * stride
    table = np.array(runs, np.int64).reshape(-1, 6)
    types, tags, widths, starts, steps = np.repeat(table[:, :5], table[:, 5], axis=0).T
    within = expand_ranges(np.zeros(len(table), np.int64), table[:, 5])
    return types, tags, Rows(words, starts + within * steps, widths)


def _originals(shapes: IntArray, nodes: Rows, physical: IntArray) -> IntArray:
    """Map a cell that is written again for another group to its first copy.

    The k-th copies within each group are one cell, so a repeat within a group stays.
    """
    original = np.arange(len(shapes))
    dim = int(DIMENSION[shapes].max(initial=0))
    cells = np.flatnonzero(DIMENSION[shapes] == dim)
    if len(cells) == 0 or np.ptp(physical[cells]) == 0:
        return original
    counts = CORNERS[shapes[cells], None]
    corners = nodes.values[nodes.starts[cells, None] + np.arange(counts.max()) % counts]
    keys = compact(row_keys(np.sort(compact(corners)[0], axis=1)))[0]
    repeated = np.bincount(keys)[keys] > 1
    cells, keys = cells[repeated], keys[repeated]
    in_group = row_keys(np.column_stack([keys, physical[cells]]))
    order = np.argsort(in_group, kind="stable")
    copy = np.empty_like(order)
    copy[order] = np.arange(len(order)) - np.searchsorted(in_group[order], in_group[order])
    _, first, inverse = np.unique(
        row_keys(np.column_stack([keys, copy])), return_index=True, return_inverse=True
    )
    original[cells] = cells[first][inverse]
    return original


def _entities(draft: Draft, body: bytes, encoding: _Encoding, partitioned: bool) -> Physicals:
    cursor = encoding.cursor(body)

    def tags() -> list[int]:
        return cursor.few("i4", cursor.integer(encoding.size))

    n_partitions, seen = 0, set()
    if partitioned:
        n_partitions = cursor.integer(encoding.size)
        cursor.take("i4", 2 * cursor.integer(encoding.size))  # ghost entities
    physicals = {}
    for dim, count in enumerate(cursor.take(encoding.size, 4).tolist()):
        for _ in range(count):
            entity, parent_dim = cursor.integer(), dim
            if partitioned:
                parent_dim = cursor.few("i4", 2)[0]
                partitions = tags()
                seen.update(partitions if parent_dim == dim else [])
            cursor.few("f8", 3 if dim == 0 and encoding.version > 4 else 6)
            groups = tags()
            # A cut between partitions carries the groups of the region that it cuts.
            physicals[dim, entity] = [abs(tag) for tag in groups if tag and parent_dim == dim]
            if dim:
                tags()  # the bounding entities
    if len(seen) < n_partitions:
        draft.notes.append(
            f"The file holds only {len(seen)} of the {n_partitions} partitions of its mesh."
        )
    return physicals


def _blocks(cursor: Cursor, encoding: _Encoding, what: str) -> Iterator[tuple[int, int, int, int]]:
    """The dimension, entity, kind and length of each block; the caller takes its data."""
    n_blocks, claimed = cursor.take(encoding.size, 4 if encoding.version > 4 else 2).tolist()[:2]
    found = 0
    for _ in range(n_blocks):
        dim, entity, kind = cursor.few("i4", 3)
        if encoding.version == 4:
            dim, entity = entity, dim
        count = cursor.integer(encoding.size)
        found += count
        yield dim, entity, kind, count
    check_count(claimed, found, what)
    cursor.finish()


def _nodes_4(draft: Draft, body: bytes, encoding: _Encoding) -> None:
    cursor = encoding.cursor(body)
    for dim, _, parametric, count in _blocks(cursor, encoding, "nodes"):
        coordinates = ("f8", 3 + (dim if parametric else 0))
        if encoding.version == 4:
            tags, points = cursor.table(count, ("i4", 1), coordinates)
        else:
            tags, (points,) = cursor.take(encoding.tag, count), cursor.table(count, coordinates)
        draft.add_nodes(points[:, :3], tags.ravel())


def _elements_4(
    draft: Draft,
    body: bytes,
    encoding: _Encoding,
    names: Names,
    physicals: Physicals,
    partitioned: bool,
) -> None:
    cursor, unlisted = encoding.cursor(body, np.int64), []
    for dim, entity, kind, count in _blocks(cursor, encoding, "elements"):
        if kind not in _NODES:
            raise unknown_type(kind)
        (records,) = cursor.table(count, (encoding.tag, 1 + _NODES[kind]))
        elements = draft.add_elements(_SHAPE[kind], records[:, 1:], GMSH, _DEGREE[kind])
        if physicals and (dim, entity) not in physicals:
            unlisted.append(f"{entity} of dimension {dim}")
        for tag in physicals.get((dim, entity), []):
            draft.add_group(names[dim].get(tag), tag, elements)
    if unlisted and any(physicals.values()) and not partitioned:
        draft.notes.append(
            f"Elements have no groups, as $Entities lacks their entity: {listed(unlisted)}."
        )
