"""What VTK's files hold, in either syntax; as a mesh, or as the segments of a line load."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, expand_ranges
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, Numbering, joined
from qopt_mpi.mesh.readers.fields import Fields, add_fields
from qopt_mpi.mesh.readers.scan import Rows, check_count, check_unpacked, damaged, whole
from qopt_mpi.mesh.readers.shapes import CORNERS, Shape, translate

VERTICES, LINE, POLYLINE, STRIP, POLYGON, PIXEL, VOXEL = 2, 3, 4, 6, 7, 8, 11
_TYPES = {
    Shape.POINT: (0, 1, VERTICES),
    Shape.LINE: (LINE, POLYLINE, 21, 35, 68),
    Shape.TRIANGLE: (5, STRIP, 22, 34, 69),
    Shape.TETRAHEDRON: (10, 24, 71),
    Shape.QUADRILATERAL: (PIXEL, 9, 23, 28, 30, 70),
    Shape.POLYGON: (POLYGON, 36),
    Shape.HEXAHEDRON: (VOXEL, 12, 25, 29, 33, 72),
    Shape.PRISM: (13, 26, 31, 32, 73),
    Shape.PYRAMID: (14, 27, 37, 74),
    Shape.POLYHEDRON: (15, 16, 41, 42),
}
SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_LINEAR = (1, LINE, 5, PIXEL, 9, 10, VOXEL, 12, 13, 14)
# The number of nodes of a Lagrange cell of degree p, by type.
_LAGRANGE = {
    35: lambda p: p + 1,
    68: lambda p: p + 1,
    69: lambda p: (p + 1) * (p + 2) // 2,
    70: lambda p: (p + 1) ** 2,
    71: lambda p: (p + 1) * (p + 2) * (p + 3) // 6,
    72: lambda p: (p + 1) ** 3,
    73: lambda p: (p + 1) ** 2 * (p + 2) // 2,
}


@dataclass
class Dataset:
    """Points, and cells in the order of their fields."""

    points: NDArray[Any] = field(default_factory=lambda: np.zeros((0, 3)))
    blocks: list[tuple[IntArray, Rows]] = field(default_factory=list)
    cell_fields: Fields = field(default_factory=dict)
    point_fields: Fields = field(default_factory=dict)

    def add_cells(self, types: int | IntArray, cells: Rows) -> None:
        """Add cells of one type, or with a type each."""
        types = np.full(len(cells), types) if isinstance(types, int) else whole(types)
        check_count(len(types), len(cells), "cells")
        self.blocks.append((types, cells))

    def add_lattice(self, counts: list[int], limit: int) -> None:
        """Add the cells between points that are numbered along x, then y, then z."""
        if len(counts) != 3 or min(counts) < 1:
            raise damaged("a structured grid needs three dimensions")
        check_unpacked(64 * counts[0] * counts[1] * counts[2], limit)
        numbers = np.arange(counts[0] * counts[1] * counts[2]).reshape(counts[::-1]).squeeze()
        ends = product((slice(-1), slice(1, None)), repeat=numbers.ndim)
        corners = np.stack([numbers[end].ravel() for end in ends], axis=1)
        self.add_cells((1, LINE, PIXEL, VOXEL)[numbers.ndim], Rows.of(corners))

    def set_axes(self, axes: list[NDArray[Any]]) -> None:
        """Make the points of a lattice from their coordinates along x, y and z."""
        self.points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=3).reshape(-1, 3)

    def cells(self) -> tuple[IntArray, Rows]:
        """The types and nodes of all cells."""
        offsets = np.cumsum([0, *(len(cells.values) for _, cells in self.blocks)])
        starts = [cells.starts + at for (_, cells), at in zip(self.blocks, offsets, strict=False)]
        values = whole(joined([cells.values for _, cells in self.blocks]))
        counts = joined([cells.counts for _, cells in self.blocks])
        return joined([types for types, _ in self.blocks]), Rows(values, joined(starts), counts)


def join(pieces: list[Dataset]) -> Dataset:
    """One dataset, with the fields that all pieces have."""
    if len(pieces) == 1:
        return pieces[0]
    result, first = Dataset(np.concatenate([piece.points for piece in pieces])), 0
    for piece in pieces:
        types, cells = piece.cells()
        Numbering(np.arange(len(piece.points)), "node").find(cells.values)
        result.add_cells(types, Rows(cells.values + first, cells.starts, cells.counts))
        first += len(piece.points)
    for kind in ("cell_fields", "point_fields"):
        tables = [getattr(piece, kind) for piece in pieces if len(piece.points)]
        for name in (name for name in tables[0] if all(name in table for table in tables)):
            getattr(result, kind)[name] = np.concatenate([table[name] for table in tables])
    return result


def unchain(shapes: IntArray, cells: Rows, chains: BoolArray) -> tuple[Rows, IntArray]:
    """Take polylines, strips and the like apart; also return the cell of each element."""
    widths = np.where(chains, CORNERS[shapes], cells.counts)
    repeats = (cells.counts - widths + 1).clip(0)
    origins = np.repeat(np.arange(len(cells)), repeats)
    return Rows(cells.values, expand_ranges(cells.starts, repeats), widths[origins]), origins


def add_mesh(draft: Draft, data: Dataset) -> Draft:
    """Add the points and cells to an empty draft; one field of each becomes groups."""
    types, cells = data.cells()
    shapes = translate(types, SHAPES)
    polygon = types == POLYGON
    shapes[polygon & (cells.counts == 3)] = Shape.TRIANGLE
    shapes[polygon & (cells.counts == 4)] = Shape.QUADRILATERAL
    # Gmsh gives the type of a straight cell to some curved ones.
    extra = np.isin(types, _LINEAR) * (cells.counts - CORNERS[shapes])
    if ((extra != 0) & (extra < CORNERS[shapes]) | (types <= 1) & (cells.counts > 1)).any():
        raise damaged("a cell has the wrong number of nodes for its type")
    values = cells.values.copy()
    for kind, third in ((PIXEL, 2), (VOXEL, 2), (VOXEL, 6)):  # corners go row by row, not round
        places = cells.starts[types == kind] + third
        values[places], values[places + 1] = values[places + 1], values[places]
    degrees = np.full(len(types), 2)
    for kind in set(_LAGRANGE) & set(np.flatnonzero(np.bincount(types)).tolist()):
        # A cell with another degree along each axis gets one that its nodes cannot fill.
        degrees[(types == kind) & (cells.counts > _LAGRANGE[kind](3) - 1)] = 63
        for degree in range(3, 11):
            degrees[(types == kind) & (cells.counts == _LAGRANGE[kind](degree))] = degree
    kept = types != 0
    if "vtkGhostType" in data.cell_fields:  # copies of another piece's cells, and hidden cells
        check_count(len(types), len(data.cell_fields["vtkGhostType"]), "ghost marks")
        kept &= whole(data.cell_fields["vtkGhostType"]).ravel() & 0b101001 == 0
    chains = np.isin(types, (VERTICES, POLYLINE, STRIP))
    nodes, origins = unchain(shapes, Rows(values, cells.starts, cells.counts), chains)
    nodes, origins = nodes[kept[origins]], origins[kept[origins]]
    draft.add_nodes(data.points, 0)
    draft.add_elements(shapes[origins], nodes, degrees=degrees[origins])
    add_fields(draft, data.cell_fields, data.point_fields, len(types), origins)
    return draft


def segments(data: Dataset) -> tuple[FloatArray, FloatArray | None]:
    """The ends (n, 2, 3) of the lines' segments, and their values from a field named `value`."""
    types, cells = data.cells()
    lines = np.flatnonzero((translate(types, SHAPES) == Shape.LINE) & (cells.counts > 1))
    if not len(lines):
        raise InputError("the file holds no lines")
    counts = cells.counts[lines] - 1
    owners, step = np.repeat(lines, counts), expand_ranges(0 * counts, counts)
    places = np.column_stack([step, step + 1])
    # A curved line lists its two ends first.
    last = cells.counts[owners, None] - 1
    curved = np.where(places == 0, 0, np.where(places == last, 1, places + 1))
    places = np.where(types[owners, None] > POLYLINE, curved, places)
    nodes = cells.values[cells.starts[owners, None] + places]
    ends = data.points[Numbering(np.arange(len(data.points)), "node").find(nodes)].astype(float)
    values = None
    for fields, count, where in (
        (data.point_fields, len(data.points), nodes),
        (data.cell_fields, len(types), owners[:, None]),
    ):
        for name, array in fields.items():
            if name.lower() in ("value", "values"):
                if array.size != count:
                    raise InputError(
                        f"the field {name} must have one number for each line or point"
                    )
                values = array.ravel()[where].mean(axis=1, dtype=float)
    if not np.isfinite(ends).all() or (values is not None and not np.isfinite(values).all()):
        raise InputError("a line has a coordinate or a value that is not finite")
    return ends, values
