"""The syntax of XDMF: grids, and the arrays that they hold or refer to."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.fields import Fields, may_matter, tag_field
from qopt_mpi.mesh.readers.scan import (
    Cursor,
    Rows,
    check_count,
    listed,
    load,
    numbers,
    record_starts,
    refuse_nested_entities,
    require_file,
    whole,
)
from qopt_mpi.mesh.readers.shapes import DIMENSION, Shape, translate, unknown_type
from qopt_mpi.mesh.readers.vtk_data import unchain

Finder = Callable[[str], list[Element]]

_TYPES = {  # the start of a topology's name: shape and number of corners
    "polyv": (Shape.POINT, 1),
    "polyl": (Shape.LINE, 2),
    "edge": (Shape.LINE, 2),
    "tri": (Shape.TRIANGLE, 3),
    "tet": (Shape.TETRAHEDRON, 4),
    "quad": (Shape.QUADRILATERAL, 4),
    "polyg": (Shape.POLYGON, 3),
    "hex": (Shape.HEXAHEDRON, 8),
    "wedge": (Shape.PRISM, 6),
    "pyr": (Shape.PYRAMID, 5),
}
_MIXED = {  # code: shape and number of nodes; 0 if that number follows the code
    1: (Shape.POINT, 0),
    2: (Shape.LINE, 0),
    3: (Shape.POLYGON, 0),
    4: (Shape.TRIANGLE, 3),
    5: (Shape.QUADRILATERAL, 4),
    6: (Shape.TETRAHEDRON, 4),
    7: (Shape.PYRAMID, 5),
    8: (Shape.PRISM, 6),
    9: (Shape.HEXAHEDRON, 8),
    34: (Shape.LINE, 3),
    35: (Shape.QUADRILATERAL, 9),
    36: (Shape.TRIANGLE, 6),
    37: (Shape.QUADRILATERAL, 8),
    38: (Shape.TETRAHEDRON, 10),
    39: (Shape.PYRAMID, 13),
    40: (Shape.PRISM, 15),
    41: (Shape.PRISM, 18),
    48: (Shape.HEXAHEDRON, 20),
    49: (Shape.HEXAHEDRON, 24),
    50: (Shape.HEXAHEDRON, 27),
}


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid with a topology.

    Attributes:
        points: None if it borrows them, from the grid `lender` if it names one.
        sets: The name, the kind (node or cell) and the members of each.
        collection: The spatial collection that it is a piece of.
    """

    name: str
    points: FloatArray | None
    lender: str | None
    shapes: IntArray
    nodes: Rows
    tags: IntArray | None
    point_fields: Fields
    sets: list[tuple[str, str, IntArray]]
    collection: Element | None

    @cached_property
    def dim(self) -> int:
        """That of its highest element."""
        return int(DIMENSION[self.shapes].max(initial=0))


def companions(path: Path) -> list[Path]:
    """The files with the heavy data."""
    items = _parse(path).iter("DataItem")
    return [_source(path, item)[0] for item in items if _format(item) in ("hdf", "binary")]


def _parse(path: Path) -> Element:
    data = load(path)
    refuse_nested_entities(data)
    root = ElementTree.fromstring(data.lstrip())
    if root.tag != "Xdmf":
        raise InputError("this is not an XDMF file: it has no Xdmf element")
    return root


def read_grids(path: Path, notes: list[str]) -> list[Grid]:
    """The grids that have a topology; of a time series, only the first."""
    root = _parse(path)
    find = cache(root.findall)
    collections: dict[Element, Element] = {}
    for parent in list(root.iter("Grid")):
        if parent.get("CollectionType") == "Temporal":
            parent[:] = [*parent.findall("Grid")[:1], *(e for e in parent if e.tag != "Grid")]
    for parent in root.iter("Grid"):
        if parent.get("CollectionType") != "Temporal":
            for grid in parent.iter("Grid"):
                if grid is not parent:
                    collections.setdefault(grid, parent)
    grids, skipped = [], []
    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        if topology is None or topology.find("DataItem") is None:
            continue
        points, lender = None, None
        for part in grid:
            if part.tag == "Geometry" and part.find("DataItem") is not None:
                points = _points(path, find, part)
            link = " ".join([*part.attrib.values(), part.text or ""])
            if found := re.search(r"""@Name=["']([^"']*)["']\]/Geometry""", link):
                lender = found[1]
        shapes, nodes, origins = _topology(
            topology, _values(path, find, topology.findall("DataItem")[0])
        )
        fields: dict[str | None, Fields] = {"Cell": {}, "Node": {}}
        for attribute in grid.findall("Attribute"):
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
            if centre == "Cell" or (centre == "Node" and may_matter(name, integer=False)):
                for item in attribute.findall("DataItem")[:1]:
                    fields[centre][name] = _values(path, find, item)
        tags = tag_field(fields["Cell"], notes)
        if tags is not None:
            check_count(int(origins.max(initial=-1)) + 1, len(tags), "cell tags")
        sets = []
        for each in grid.findall("Set"):
            name, kind = each.get("Name", ""), each.get("SetType", each.get("Type", "Node")).lower()
            items = each.findall("DataItem")
            if name and len(items) == 1 and (kind == "node" or kind == "cell"):
                members = whole(_values(path, find, items[0]).ravel())
                if kind == "cell" and len(origins) and origins[-1] + 1 != len(origins):
                    members = np.flatnonzero(np.isin(origins, members))
                sets.append((name, kind, members))
            else:
                skipped.append(name or "one without a name")
        name = grid.get("Name") or next(iter(fields["Cell"]), "")
        tags = None if tags is None else tags[origins]
        grids.append(
            Grid(
                name,
                points,
                lender,
                shapes,
                nodes,
                tags,
                fields["Node"],
                sets,
                collections.get(grid),
            )
        )
    if skipped:
        notes.append(f"Left out, as they are no lists of nodes or cells: {listed(skipped)}.")
    return grids


def _points(path: Path, find: Finder, geometry: Element) -> FloatArray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    parts = [_values(path, find, item) for item in geometry.findall("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([part.ravel() for part in parts]).astype(float)
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"the geometry type {kind} is not supported; write XY or XYZ")
    return (
        parts[0].reshape(-1, parts[0].shape[1] if parts[0].ndim == 2 else len(kind)).astype(float)
    )


def _topology(topology: Element, values: NDArray[Any]) -> tuple[IntArray, Rows, IntArray]:
    """The shapes and nodes of the elements, and the cell that each is or is a link of."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    flat = whole(values.ravel())
    if kind.lower() == "mixed":
        shapes, nodes, chains = _mixed(flat)
    else:
        known = [entry for start, entry in _TYPES.items() if kind.lower().startswith(start)]
        if not known:
            raise unknown_type(kind)
        shape, width = known[0]
        if stated := re.search(r"\d+", kind + " " + topology.get("NodesPerElement", "")):
            width = int(stated[0]) or width
        nodes = Rows.of(values if values.ndim == 2 else flat.reshape(-1, width))
        shapes = np.full(len(nodes), shape)
        chains = np.full(len(nodes), kind.lower() in ("polyvertex", "polyline"))
    check_count(int(topology.get("NumberOfElements", len(nodes))), len(nodes), "elements")
    for count, shape in ((3, Shape.TRIANGLE), (4, Shape.QUADRILATERAL)):
        shapes[(shapes == Shape.POLYGON) & (nodes.counts == count)] = shape
    nodes = Rows(flat - int(topology.get("BaseOffset", 0)), nodes.starts, nodes.counts)
    nodes, origins = unchain(shapes, nodes, chains)
    return shapes[origins], nodes, origins


def _mixed(flat: IntArray) -> tuple[IntArray, Rows, np.ndarray]:
    """Each element is its code, for some codes the number of its nodes, and its nodes."""
    widths = np.full(max(_MIXED) + 2, -1)
    widths[list(_MIXED)] = [width for _, width in _MIXED.values()]
    widths = widths.take(flat, mode="clip")
    # An unknown code ends the walk, and is named below.
    lengths = np.where(widths == 0, 2 + np.append(flat[1:], 0), 1 + widths.clip(0))
    starts = record_starts(np.where(widths < 0, len(flat) - np.arange(len(flat)), lengths))
    shapes = translate(flat[starts], {code: shape for code, (shape, _) in _MIXED.items()})
    heads = 1 + (widths[starts] == 0)
    return shapes, Rows(flat, starts, lengths[starts]).after(heads), flat[starts] <= 2


def _format(item: Element) -> str:
    return "reference" if item.get("Reference") else item.get("Format", "XML").lower()


def _source(path: Path, item: Element) -> tuple[Path, str]:
    """The file that holds an item, and the dataset within it."""
    name, dataset = (item.text or "").strip(), ""
    if _format(item) == "hdf":
        name, _, dataset = name.rpartition(":")
    source = path.parent / name
    beside = path.parent / Path(name.replace("\\", "/")).name  # the pair may have been moved
    return beside if beside.is_file() and not source.exists() else source, dataset


def _values(path: Path, find: Finder, item: Element) -> NDArray[Any]:
    if reference := item.get("Reference"):
        target = ((item.text or "") if reference == "XML" else reference).strip()
        item = find("." + target.removeprefix("/Xdmf"))[0]
    if item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(
            f"data of type {item.get('ItemType')} is not supported; write plain arrays"
        )
    shape = [int(length) for length in item.get("Dimensions", "").split()]
    number = item.get("NumberType", item.get("DataType", "Float")).lower()
    if _format(item) == "hdf":
        source, dataset = _source(path, item)
        with hdf5.open_file(source) as file:
            values = hdf5.array(file, dataset)
    elif _format(item) == "binary":
        source = _source(path, item)[0]
        require_file(source)
        kind = {"float": "f", "int": "i", "char": "i"}.get(number, "u")
        size = "1" if number.endswith("char") else item.get("Precision", "4")
        data = source.read_bytes()[int(item.get("Seek", 0)) :]
        cursor = Cursor(data, ">" if item.get("Endian") == "Big" else "<")
        values = cursor.take(kind + size, math.prod(shape))
    else:
        # Writers leave out the type of whole numbers, although the default is Float.
        text = (item.text or "").encode()
        stated = item.attrib.keys() & {"NumberType", "DataType"}
        real = number == "float" if stated else re.search(rb"[^-\d\s]", text)
        values = numbers(text, np.float64 if real else np.int64)
    if not shape:
        return values
    check_count(math.prod(shape), values.size, "values")
    return values.reshape(shape)
