"""Legacy VTK files to version 5.1, text and binary: unstructured grids and polygonal data."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.fields import tag_field
from qopt_mpi.mesh.readers.scan import Cursor, Rows, check_count, damaged, load, numbers, whole
from qopt_mpi.mesh.readers.shapes import Shape, translate

_TYPES = {
    Shape.POINT: (0, 1, 2),
    Shape.LINE: (3, 21, 35, 68),
    Shape.TRIANGLE: (5, 22, 34, 69),
    Shape.TETRAHEDRON: (10, 24, 71),
    Shape.QUADRILATERAL: (8, 9, 23, 28, 30, 70),
    Shape.POLYGON: (7, 36),
    Shape.HEXAHEDRON: (11, 12, 25, 29, 33, 72),
    Shape.PRISM: (13, 15, 16, 26, 31, 32, 73),
    Shape.PYRAMID: (14, 27, 37, 74),
    Shape.POLYHEDRON: (41, 42),
}
SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds} | {4: Shape.LINE}
_POLYLINE = 4
_POLYDATA = {"VERTICES": 2, "LINES": _POLYLINE, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
_BINARY = {"float": "f4", "double": "f8", "vtkidtype": "i4"} | {
    f"{prefix}{name}": f"{sign}{size}"
    for size, names in {1: "char", 2: "short", 4: "int", 8: "long"}.items()
    for prefix, name, sign in (
        ("", names, "i"),
        ("signed_", names, "i"),
        ("unsigned_", names, "u"),
        ("vtktypeint", 8 * size, "i"),
        ("vtktypeuint", 8 * size, "u"),
    )
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_NO_NUMBERS = re.compile(rb"\n[ \t]*(?!(?i:nan|inf)\s)[^\s\d.+-]")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


class _Stream:
    """Header lines, each followed by an array in text or in big-endian binary."""

    def __init__(self, data: bytes, position: int, binary: bool) -> None:
        self.data, self.position, self.binary = data, position, binary

    def words(self) -> list[str]:
        """The next header, past any metadata; empty at the end of the file."""
        while line := _LINE.match(self.data, self.position):
            self.position = line.end()
            if line[1].strip().upper() != b"METADATA":
                return line[1].decode(errors="replace").split()
            self.position = next(_BLANK_LINE.finditer(self.data, self.position - 1)).end()
        return []

    def accept(self, word: str) -> list[str]:
        """The next header if it starts with `word`, else nothing."""
        if re.match(rb"(?i)\s*" + word.encode(), self.data[self.position : self.position + 64]):
            return self.words()
        return []

    def array(self, count: int, kind: str) -> NDArray[Any]:
        """The next `count` numbers."""
        binary_type = _BINARY[kind.lower()]
        if self.binary:
            cursor = Cursor(self.data, ">")
            cursor.position = self.position
            values = cursor.take(binary_type, count)
            self.position = cursor.position
            return values
        header = _NO_NUMBERS.search(self.data, self.position - 1)
        end = header.start() if header else len(self.data)
        real = binary_type[0] == "f"
        values = numbers(self.data[self.position : end], np.float64 if real else np.int64)
        check_count(count, len(values), "values")
        self.position = end
        return values

    def skip_strings(self, count: int) -> None:
        """Text has one a line. In binary, two bits say how many bytes give the length."""
        for _ in range(count):
            if self.binary:
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size], "big")
                self.position += size + length % (1 << (8 * size - 2))
            else:
                self.position = self.data.index(b"\n", self.position) + 1


def read(path: Path) -> Draft:
    """A cell field becomes the groups."""
    data = load(path)
    header = re.match(
        rb"(?i)\s*# vtk[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)[^\n]*\n", data
    )
    if not header:
        raise InputError("this is not a VTK file: its header is missing")
    if header[2].upper() not in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
        raise not_unstructured(header[2])
    stream = _Stream(data, header.end(), header[1].upper() == b"BINARY")
    draft = Draft()
    cells, count = None, 0
    cell_fields: dict[str, NDArray[Any]] = {}
    fields: dict[str, NDArray[Any]] = {}
    while words := stream.words():
        word = words[0].upper()
        if word == "POINTS":
            draft.add_nodes(stream.array(3 * int(words[1]), words[2]).reshape(-1, 3), 0)
        elif word == "CELLS":
            cells = _cells(stream, int(words[1]), int(words[2]))
        elif word == "CELL_TYPES" and cells is not None:
            _add_cells(draft, stream.array(int(words[1]), "int"), cells)
        elif word in _POLYDATA:
            cells = _cells(stream, int(words[1]), int(words[2]))
            _add_cells(draft, np.full(len(cells), _POLYDATA[word]), cells)
        elif word in ("POINT_DATA", "CELL_DATA"):
            count, fields = int(words[1]), cell_fields if word == "CELL_DATA" else {}
        else:
            fields |= _fields(stream, words, count)
    tags = tag_field(cell_fields, draft.notes)
    if tags is not None:
        draft.add_tags(np.arange(draft.n_elements), tags)
    return draft


def not_unstructured(kind: bytes) -> InputError:
    """The error for a dataset of another kind."""
    return InputError(
        f"the dataset is {kind.decode()}, not an unstructured grid of triangles or tetrahedra. "
        "Convert it (in ParaView: Tetrahedralize) and save it as .vtu"
    )


def _cells(stream: _Stream, count: int, size: int) -> Rows:
    if words := stream.accept("OFFSETS"):  # version 5
        offsets = whole(stream.array(count, words[1]))
        nodes = stream.array(size, stream.words()[1])
        if (np.diff(offsets, prepend=0, append=size) < 0).any():
            raise damaged("the offsets of the cells do not ascend")
        return Rows(nodes, offsets[:-1], np.diff(offsets))
    # Each cell is its length and its nodes: walk over runs of one length.
    flat, runs, position = stream.array(size, "int"), [np.zeros(0, np.int64)], 0
    while position < size:
        stride = int(flat[position]) + 1
        if not 0 < stride <= size - position:
            raise damaged("a cell claims more nodes than the file holds")
        starts = position + stride * np.arange(min((size - position) // stride, 1024))
        same = flat[starts] == stride - 1
        runs.append(starts if same.all() else starts[: same.argmin()].copy())
        position += stride * len(runs[-1])
    starts = np.concatenate(runs)
    check_count(count, len(starts), "cells")
    return Rows(flat, starts + 1, flat[starts])


def _add_cells(draft: Draft, types: IntArray, cells: Rows) -> None:
    check_count(len(types), len(cells), "cells")
    shapes = translate(types, SHAPES)
    polygon = shapes == Shape.POLYGON
    shapes[polygon & (cells.counts == 3)] = Shape.TRIANGLE
    shapes[polygon & (cells.counts == 4)] = Shape.QUADRILATERAL
    shapes[(types == _POLYLINE) & (cells.counts != 2)] = Shape.POINT  # neither cell nor face
    draft.add_elements(shapes, cells)


def _fields(stream: _Stream, words: list[str], count: int) -> dict[str, NDArray[Any]]:
    """Read one attribute of `count` points or cells; return the arrays that could be tags."""
    word, colour = words[0].upper(), "unsigned_char" if stream.binary else "float"
    if word == "SCALARS":
        width = int(words[3]) if len(words) > 3 else 1
        stream.accept("LOOKUP_TABLE")
        return {unquote(words[1]): stream.array(count * width, words[2]).reshape(count, width)}
    found = {}
    if word == "FIELD":
        for _ in range(int(words[2])):
            name, width_text, length, kind = stream.words()
            size = int(width_text) * int(length)
            if kind.lower().endswith("string"):
                stream.skip_strings(size)
            else:
                found[unquote(name)] = stream.array(size, kind).reshape(
                    int(length), int(width_text)
                )
    elif word in (*_COMPONENTS, "GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"):
        stream.array(count * _COMPONENTS.get(word, 1), words[2])
    elif word == "TEXTURE_COORDINATES":
        stream.array(count * int(words[2]), words[3])
    elif word == "COLOR_SCALARS":
        stream.array(count * int(words[2]), colour)
    elif word == "LOOKUP_TABLE":
        stream.array(4 * int(words[2]), colour)
    else:
        raise damaged(f"found {words[0][:24]!r} where a section should begin")
    return found
