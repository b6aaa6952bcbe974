"""VTK's XML files: grids of all kinds and polygonal data, in one piece or several."""

import binascii
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import vtk_data
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.fields import may_matter
from qopt_mpi.mesh.readers.scan import (
    Rows,
    check_count,
    check_unpacked,
    damaged,
    load,
    numbers,
    refuse_nested_entities,
    unpacked_limit,
    whole,
)
from qopt_mpi.mesh.readers.vtk_data import Dataset

_KINDS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_POLYDATA = {
    "Verts": vtk_data.VERTICES,
    "Lines": vtk_data.POLYLINE,
    "Polys": vtk_data.POLYGON,
    "Strips": vtk_data.STRIP,
}


class _File:
    """The markup of a file, and the arrays that it describes."""

    def __init__(self, path: Path) -> None:
        data = load(path)
        markup, found, rest = data.partition(b"<AppendedData")
        refuse_nested_entities(markup)
        if b"<VTKFile" not in markup:
            raise InputError("this is not one of VTK's XML files: it has no VTKFile element")
        if b"</VTKFile>" not in data[-1024:]:
            raise damaged("</VTKFile> is missing")
        options, _, self.appended = rest.partition(b"_")
        self.raw = b"raw" in options
        self.root = ElementTree.fromstring(markup.lstrip() + (b"</VTKFile>" if found else b""))
        self.kind = self.root.get("type", "")
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = self._dtype(self.root.get("header_type", "UInt32"))
        self.compressor = self.root.get("compressor", "")
        self.limit, self.unpacked = unpacked_limit(path), 0
        if self.compressor not in ("", "vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise InputError(f"{self.compressor} is not supported; save the file with zlib or none")

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.order == ">" else "<")

    def array(self, item: Element | None, count: int | None, what: str) -> NDArray[Any]:
        """The values of a DataArray, shape (count, components)."""
        if item is None:
            raise damaged(f"the {what} are missing")
        dtype, text = self._dtype(item.get("type", "")), (item.text or "").encode()
        if item.get("format", "ascii") == "ascii":
            values = numbers(text, np.float64 if dtype.kind == "f" else np.int64)
        elif item.get("format") == "appended":
            start = int(item.get("offset", ""))
            values = np.frombuffer(self._unpack(self.appended, start, self.raw), dtype)
        else:
            values = np.frombuffer(self._unpack(b"".join(text.split()), 0, raw=False), dtype)
        values = values.reshape(-1, int(item.get("NumberOfComponents") or 1))
        check_count(len(values) if count is None else count, len(values), what)
        return values

    def _unpack(self, data: bytes, start: int, raw: bool) -> bytes:
        """A length and the bytes; or if compressed, a table of blocks and those."""

        def take(start: int, size: int) -> tuple[bytes, int]:
            end = start + (size if raw else -(-size // 3) * 4)
            if not 0 <= start <= end <= len(data):
                raise damaged("an array claims more than the file holds")
            part = data[start:end] if raw else binascii.a2b_base64(data[start:end])
            return part[:size], end

        width = self.header.itemsize
        first, end = take(start, width)
        count = int(np.frombuffer(first, self.header)[0])
        if self.compressor:
            table, end = take(start, (3 + count) * width)
            _, size, last, *lengths = np.frombuffer(table, self.header).tolist()
            sizes = [size] * (count - 1) + [last or size] * min(count, 1)
        else:
            sizes = [count]
        self.unpacked += sum(sizes)
        check_unpacked(self.unpacked, self.limit)
        if not self.compressor:
            # Some writers encode the length and the bytes together, and some apart.
            apart = data[end - 1 : end] == b"=" and not raw
            body = take(end, count)[0] if apart else take(start, width + count)[0][width:]
        else:
            packed, ends = take(end, sum(lengths))[0], np.cumsum(lengths).tolist()
            unpacker = lzma.LZMADecompressor if "LZMA" in self.compressor else zlib.decompressobj
            body = b"".join(
                unpacker().decompress(packed[stop - length : stop], size + 1)
                for stop, length, size in zip(ends, lengths, sizes, strict=True)
            )
        check_count(sum(sizes), len(body), "bytes")
        return body

    def pieces(self) -> list[Dataset]:
        """Each piece, with points of its own."""
        grid = self.root.find(self.kind) if self.kind in _KINDS else None
        if grid is None:
            raise InputError(
                f"the file holds VTK's {self.kind or 'unknown data'}, and no single grid. Save the "
                "grid as .vtu (in ParaView: Merge Blocks)"
            )
        return [self._piece(grid, piece) for piece in grid.findall("Piece")]

    def _piece(self, grid: Element, piece: Element) -> Dataset:
        data = Dataset()
        if self.kind == "UnstructuredGrid":
            count = int(piece.get("NumberOfCells", ""))
            if count:
                types = self.array(piece.find("Cells/*[@Name='types']"), count, "cell types")
                data.add_cells(types.ravel(), self._cells(piece, "Cells", count))
        elif self.kind == "PolyData":
            for word, cell_type in _POLYDATA.items():
                if count := int(piece.get(f"NumberOf{word}", 0)):
                    data.add_cells(cell_type, self._cells(piece, word, count))
        if self.kind in _KINDS[:2]:
            n_points = int(piece.get("NumberOfPoints", ""))
        else:
            low, high = _attribute(piece, "Extent", "").astype(int).reshape(3, 2).T
            data.add_lattice((high - low + 1).tolist(), self.limit)
            n_points = int(np.prod(high - low + 1))
        if self.kind == "ImageData":
            data.set_axes([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])
            turn = _attribute(grid, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
            steps = data.points * _attribute(grid, "Spacing", "1 1 1")
            data.points = _attribute(grid, "Origin", "0 0 0") + steps @ turn.T
        elif self.kind == "RectilinearGrid":
            axes = zip(piece.findall("Coordinates/DataArray"), high - low + 1, strict=True)
            data.set_axes([self.array(axis, count, "coordinates")[:, 0] for axis, count in axes])
        elif n_points:
            data.points = self.array(piece.find("Points/DataArray"), n_points, "points")
        n_cells = sum(len(types) for types, _ in data.blocks)
        for word, fields, count in (
            ("CellData", data.cell_fields, n_cells),
            ("PointData", data.point_fields, n_points),
        ):
            for item in piece.findall(f"{word}/DataArray"):
                name, kind = item.get("Name", ""), item.get("type", "")
                if re.match("U?Int|Float", kind) and may_matter(name, "Int" in kind):
                    fields[name] = self.array(item, count, f"values of {name}")
        return data

    def _cells(self, piece: Element, word: str, count: int) -> Rows:
        nodes = self.array(piece.find(f"{word}/*[@Name='connectivity']"), None, "cells").ravel()
        ends = whole(self.array(piece.find(f"{word}/*[@Name='offsets']"), count, "cells").ravel())
        counts = np.diff(ends, prepend=0)
        if (counts < 0).any() or ends[-1] != len(nodes):
            raise damaged("the offsets of the cells do not fit their nodes")
        return Rows(nodes, ends - counts, counts)


def _attribute(element: Element, name: str, default: str) -> NDArray[Any]:
    return numbers(element.get(name, default).encode())


def companions(path: Path) -> list[Path]:
    """The files of the pieces, if this is the index of a parallel file."""
    if not path.name.lower().removesuffix(".gz").endswith((".pvtu", ".pvtp")):
        return []
    sources = [piece.get("Source", "") for piece in _File(path).root.iter("Piece")]
    if not sources or len(set(sources)) < len(sources):
        raise damaged("the list of pieces is empty, or repeats one")
    return [path.parent / source for source in sources]


def _pieces(path: Path) -> list[Dataset]:
    return [piece for file in companions(path) or [path] for piece in _File(file).pieces()]


def parse(path: Path) -> Dataset:
    """All that the file holds."""
    return vtk_data.join(_pieces(path))


def read(path: Path) -> Draft:
    """A cell field and a point field become the groups."""
    draft, pieces = Draft(), _pieces(path)
    draft.in_pieces = len(pieces) > 1
    return vtk_data.add_mesh(draft, vtk_data.join(pieces))
