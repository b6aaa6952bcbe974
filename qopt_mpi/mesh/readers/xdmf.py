"""XDMF 2 and 3, as written by meshio, DOLFIN, DOLFINx and ParaView."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray, compact, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.fields import tag_field
from qopt_mpi.mesh.readers.scan import (
    Cursor,
    Rows,
    check_count,
    damaged,
    load,
    numbers,
    refuse_nested_entities,
    require_file,
    whole,
)
from qopt_mpi.mesh.readers.shapes import DIMENSION, Shape, unknown_type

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
    36: (Shape.TRIANGLE, 6),
    37: (Shape.QUADRILATERAL, 8),
    38: (Shape.TETRAHEDRON, 10),
    48: (Shape.HEXAHEDRON, 20),
}


@dataclass(frozen=True)
class _Grid:
    points: FloatArray | None  # None if it borrows them
    shapes: IntArray
    nodes: Rows
    tags: IntArray | None

    @property
    def dim(self) -> int:
        return int(DIMENSION[self.shapes].max(initial=0))


def companions(path: Path) -> list[Path]:
    """The files with the heavy data."""
    items = _parse(path).iter("DataItem")
    return [_source(path, item)[0] for item in items if _format(item) in ("hdf", "binary")]


def read(path: Path) -> Draft:
    """The first grid of the highest dimension is the mesh; the others tag its cells or faces."""
    draft = Draft()
    grids = _grids(path, draft.notes)
    mesh = max((g for g in grids if g.points is not None), key=lambda g: g.dim, default=None)
    if mesh is None or mesh.points is None:
        raise InputError("the file has no grid with a topology and a geometry")
    draft.add_nodes(mesh.points, 0)
    elements = draft.add_elements(mesh.shapes, mesh.nodes)
    if mesh.tags is not None:
        draft.add_tags(elements, mesh.tags)
    for grid in grids:
        if grid is not mesh and grid.dim == mesh.dim and (grid.shapes == grid.dim).all():
            cells = _same_cells(mesh, _in_mesh(draft, grid).first(grid.dim + 1))
            if grid.tags is not None:
                draft.add_tags(cells, grid.tags)
    _add_faces(draft, grids)
    return draft


def add_face_tags(draft: Draft, path: Path) -> None:
    """Add the tagged faces of a second file."""
    if not _add_faces(draft, _grids(path, draft.notes)):
        faces = ("points", "lines", "triangles")[draft.dimension() - 1]
        raise InputError(f"the file has no grid of {faces} with a cell attribute of whole numbers")


def _add_faces(draft: Draft, grids: list[_Grid]) -> bool:
    found = False
    for grid in grids:
        if grid.tags is not None and grid.dim == draft.dimension() - 1:
            draft.add_tags(draft.add_elements(grid.shapes, _in_mesh(draft, grid)), grid.tags)
            found = True
    return found


def _in_mesh(draft: Draft, grid: _Grid) -> Rows:
    """The corners of a grid's elements as nodes of the mesh, matched by position if need be."""
    corners = Rows(
        grid.nodes.values, grid.nodes.starts, np.minimum(grid.nodes.counts, grid.dim + 1)
    )
    if grid.points is None:
        return corners
    points = draft.points()
    own = np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1])))
    if np.ptp(points[:, 2]) == 0 and np.ptp(own[:, 2]) == 0:  # one file may have dropped z
        own[:, 2] = points[0, 2]
    if np.array_equal(own, points):
        return corners
    from scipy.spatial import KDTree

    table = corners.first(grid.dim + 1)
    if table.min(initial=0) < 0 or table.max(initial=0) >= len(own):
        raise damaged("an element has a node that is not defined")
    distance, nearest = KDTree(points).query(own[table.ravel()])
    if (distance > 1e-6 * np.ptp(points, axis=0).max()).any():
        raise _other_mesh()
    return Rows(nearest, (grid.dim + 1) * np.arange(len(table)), corners.counts)


def _same_cells(mesh: _Grid, corners: IntArray) -> IntArray:
    """The mesh's elements that have these corners."""
    cells = np.flatnonzero(mesh.shapes == mesh.dim)
    both = np.concatenate([mesh.nodes[cells].first(mesh.dim + 1), corners])
    keys, count = compact(row_keys(np.sort(compact(both)[0], axis=1)))
    owner = np.full(count, -1)
    owner[keys[: len(cells)]] = cells
    found = owner[keys[len(cells) :]]
    if (found < 0).any():
        raise _other_mesh()
    return found


def _other_mesh() -> InputError:
    return InputError(
        "a grid has elements that are not in the mesh. Write the mesh as one grid, "
        "and its tags from that same mesh"
    )


def _parse(path: Path) -> Element:
    data = load(path)
    refuse_nested_entities(data)
    root = ElementTree.fromstring(data.lstrip())
    if root.tag != "Xdmf":
        raise InputError("this is not an XDMF file: it has no Xdmf element")
    return root


def _grids(path: Path, notes: list[str]) -> list[_Grid]:
    """The grids that have a topology; of a time series, only the first."""
    root = _parse(path)
    for series in list(root.iter("Grid")):
        if series.get("CollectionType") == "Temporal":
            for later in series.findall("Grid")[1:]:
                series.remove(later)
    grids = []
    for grid in root.iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or topology.find("DataItem") is None:
            continue
        points = None
        if geometry is not None and geometry.find("DataItem") is not None:
            points = _points(path, root, geometry)
        shapes, nodes = _topology(topology, _values(path, root, topology.findall("DataItem")[0]))
        fields = {
            attribute.get("Name", ""): _values(path, root, item)
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
            for item in attribute.findall("DataItem")[:1]
        }
        grids.append(_Grid(points, shapes, nodes, tag_field(fields, notes)))
    return grids


def _points(path: Path, root: Element, geometry: Element) -> FloatArray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    parts = [_values(path, root, item) for item in geometry.findall("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([part.ravel() for part in parts]).astype(float)
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"the geometry type {kind} is not supported; write XY or XYZ")
    return (
        parts[0].reshape(-1, parts[0].shape[1] if parts[0].ndim == 2 else len(kind)).astype(float)
    )


def _topology(topology: Element, values: NDArray[Any]) -> tuple[IntArray, Rows]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    flat = whole(values.ravel())
    if kind.lower() == "mixed":
        shapes, nodes = _mixed(flat)
    else:
        known = [entry for start, entry in _TYPES.items() if kind.lower().startswith(start)]
        if not known:
            raise unknown_type(kind)
        shape, width = known[0]
        if stated := re.search(r"\d+", kind + " " + topology.get("NodesPerElement", "")):
            width = int(stated[0]) or width
        width = values.shape[1] if values.ndim == 2 else width
        count = len(flat.reshape(-1, width))
        shapes, nodes = (
            np.full(count, shape),
            Rows(flat, width * np.arange(count), np.full(count, width)),
        )
    check_count(int(topology.get("NumberOfElements", len(nodes))), len(nodes), "elements")
    return shapes, Rows(flat - int(topology.get("BaseOffset", 0)), nodes.starts, nodes.counts)


def _mixed(flat: IntArray) -> tuple[IntArray, Rows]:
    """Walk over runs of elements of one type, a thousand elements at a time."""
    runs, position = [np.zeros((3, 0), np.int64)], 0
    while position < len(flat):
        if int(flat[position]) not in _MIXED:
            raise unknown_type(int(flat[position]))
        shape, width = _MIXED[int(flat[position])]
        head = 1 if width else 2
        width = width or int(flat[position + 1])
        if width < 1 or position + head + width > len(flat):
            raise damaged("the last element lacks nodes")
        room = (len(flat) - position) // (head + width)
        starts = position + (head + width) * np.arange(min(room, 1024))
        same = (flat[starts] == flat[position]) & (
            flat[starts + head - 1] == flat[position + head - 1]
        )
        starts = starts[: len(starts) if same.all() else same.argmin()]
        runs.append(np.stack(np.broadcast_arrays(shape, starts + head, width)))
        position = int(starts[-1]) + head + width
    shapes, starts, counts = np.concatenate(runs, axis=1)
    return shapes, Rows(flat, starts, counts)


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


def _values(path: Path, root: Element, item: Element) -> NDArray[Any]:
    if reference := item.get("Reference"):
        target = ((item.text or "") if reference == "XML" else reference).strip()
        item = root.findall("." + target.removeprefix("/Xdmf"))[0]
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
