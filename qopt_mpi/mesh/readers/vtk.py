"""Legacy VTK files to version 5.1, text and binary: grids of all kinds and polygonal data."""

import math
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import vtk_data
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.fields import Fields
from qopt_mpi.mesh.readers.scan import (
    Cursor,
    Rows,
    check_count,
    damaged,
    load,
    numbers,
    record_starts,
    unpacked_limit,
    whole,
)
from qopt_mpi.mesh.readers.vtk_data import Dataset

_KINDS = (
    "UNSTRUCTURED_GRID",
    "POLYDATA",
    "STRUCTURED_POINTS",
    "STRUCTURED_GRID",
    "RECTILINEAR_GRID",
)
_POLYDATA = {  # in the order of their fields
    "VERTICES": vtk_data.VERTICES,
    "LINES": vtk_data.POLYLINE,
    "POLYGONS": vtk_data.POLYGON,
    "TRIANGLE_STRIPS": vtk_data.STRIP,
}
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
            if self.position >= len(self.data):
                raise damaged("a field claims more than the file holds")
            if self.binary:
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size], "big")
                self.position += size + length % (1 << (8 * size - 2))
            else:
                self.position = self.data.index(b"\n", self.position) + 1


def read(path: Path) -> Draft:
    """A cell field and a point field become the groups."""
    draft = Draft()
    return vtk_data.add_mesh(draft, parse(path, draft))


def parse(path: Path, draft: Draft | None = None) -> Dataset:
    """All that the file holds. The draft is told of signs that it is cut."""
    text = load(path)
    header = re.match(
        rb"(?i)\s*# vtk[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)[^\n]*\n", text
    )
    if not header:
        raise InputError("this is not a VTK file: its header is missing")
    kind = header[2].decode().upper()
    if kind not in _KINDS:
        raise InputError(f"the dataset is {kind}, and no grid")
    stream = _Stream(text, header.end(), header[1].upper() == b"BINARY")
    data, count, word = Dataset(), 0, ""
    lists: dict[str, Rows] = {}
    lattice = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}
    fields: Fields = {}
    while words := stream.words():
        word = words[0].upper().replace("ASPECT_RATIO", "SPACING")
        if word == "POINTS":
            data.points = stream.array(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif word == "CELLS" or word in _POLYDATA:
            lists[word] = _cells(stream, int(words[1]), int(words[2]))
        elif word == "CELL_TYPES" and "CELLS" in lists:
            data.add_cells(stream.array(int(words[1]), "int"), lists.pop("CELLS"))
        elif word in ("DIMENSIONS", "ORIGIN", "SPACING"):
            lattice[word] = numbers(" ".join(words[1:]).encode())
        elif word.endswith("_COORDINATES") and word[1] == "_":
            lattice[word[0]] = stream.array(int(words[1]), words[2])
        elif word in ("POINT_DATA", "CELL_DATA"):
            count, fields = int(words[1]), data.cell_fields if word[0] == "C" else data.point_fields
        else:
            fields |= _fields(stream, words, count)
    if "CELLS" in lists:
        raise damaged("CELL_TYPES is missing")
    for name in (name for name in _POLYDATA if name in lists):
        data.add_cells(_POLYDATA[name], lists[name])
    if kind in _KINDS[2:]:
        counts = whole(lattice["DIMENSIONS"]).tolist()
        data.add_lattice(counts, unpacked_limit(path))
        if kind == "STRUCTURED_POINTS":
            data.set_axes([np.arange(count) for count in counts])
            data.points = lattice["ORIGIN"] + lattice["SPACING"] * data.points
        elif kind == "RECTILINEAR_GRID":
            data.set_axes([lattice[axis] for axis in "XYZ"])
        check_count(math.prod(counts), len(data.points), "points")
    if draft is not None and word in ("POINT_DATA", "CELL_DATA"):
        draft.note_cut(f"The file ends with {word}, and no field follows")
    if draft is not None and not stream.binary:
        draft.note_open_end(text)
    return data


def _cells(stream: _Stream, count: int, size: int) -> Rows:
    if words := stream.accept("OFFSETS"):  # version 5
        offsets = whole(stream.array(count, words[1]))
        nodes = stream.array(size, stream.words()[1])
        if (np.diff(offsets, prepend=0, append=size) < 0).any():
            raise damaged("the offsets of the cells do not ascend")
        return Rows(nodes, offsets[:-1], np.diff(offsets))
    flat = stream.array(size, "int")  # each cell is its length and its nodes
    starts = record_starts(flat + 1)
    check_count(count, len(starts), "cells")
    return Rows(flat, starts + 1, flat[starts])


def _fields(stream: _Stream, words: list[str], count: int) -> dict[str, NDArray[Any]]:
    """Read one attribute of `count` points or cells; return the arrays that could be tags."""
    word, colour = words[0].upper(), "unsigned_char" if stream.binary else "float"
    if word == "SCALARS":
        if glued := re.fullmatch(r"(int|float|double)(\d)", words[2]):  # FreeFEM writes "int1"
            words = [*words[:2], *glued.groups()]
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
