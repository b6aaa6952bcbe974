"""XDMF 2 and 3, as written by meshio, DOLFIN, DOLFINx and ParaView."""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, Numbering, by_tag
from qopt_mpi.mesh.readers.fields import add_node_field
from qopt_mpi.mesh.readers.incidence import find_rows
from qopt_mpi.mesh.readers.scan import Rows, damaged, listed
from qopt_mpi.mesh.readers.shapes import CORNERS
from qopt_mpi.mesh.readers.xdmf_grids import Grid, read_grids

Placed = list[tuple[Grid, IntArray]]  # grids, with their elements in the draft


class _Nodes:
    """Finds the nodes of other grids in the mesh, by position if need be."""

    def __init__(self, points: FloatArray) -> None:
        self.points = points
        self.extent = np.ptp(points, axis=0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def corners(self, grid: Grid) -> IntArray | None:
        """A row for each element, which a short one fills by going round again."""
        counts = CORNERS[grid.shapes, None].clip(1)
        grid.nodes.after(counts[:, 0])
        places = grid.nodes.starts[:, None] + np.arange(counts.max(initial=1)) % counts
        table = grid.nodes.values[places]
        if grid.points is None:
            return table
        own = np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1])))
        if self.extent[2] == 0 and np.ptp(own[:, 2]) == 0:  # one file may have dropped z
            own[:, 2] = self.points[0, 2]
        if np.array_equal(own, self.points):
            return table
        if table.min(initial=0) < 0 or table.max(initial=0) >= len(own):
            raise damaged("an element has a node that is not defined")
        distance, nearest = self._tree.query(own[table])
        return None if (distance > 1e-6 * self.extent.max()).any() else nearest


def read(path: Path, name: str | None = None) -> Draft:
    """The named grid, or the first of the highest dimension, is the mesh; others tag its parts."""
    draft = Draft()
    grids = read_grids(path, draft.notes)
    meshes = sorted((g for g in grids if g.points is not None), key=lambda g: -g.dim)
    if not meshes:
        raise InputError("the file has no grid with a topology and a geometry")
    mesh = meshes[0 if name is None else draft.choose([g.name for g in meshes], name)]
    strangers = {g.name for g in meshes} - {mesh.name}
    grids = [g for g in grids if g is not mesh and g.lender not in strangers]
    placed = [(mesh, _add_piece(draft, mesh))]
    add_node_field(draft, mesh.point_fields)
    alike, others = [g for g in grids if g.dim == mesh.dim], [mesh.name]
    pieces = list(placed)
    for grid, cells in zip(alike, _same_cells(draft, mesh, alike), strict=True):
        if cells is not None:
            placed.append((grid, cells))
        elif grid.points is None:
            raise _other_mesh()
        elif name is None and grid.collection is mesh.collection is not None:
            pieces.append((grid, _add_piece(draft, grid)))
        else:
            others.append(grid.name)
    if name is None:
        draft.choose(others, None)
    draft.in_pieces = len(pieces) > 1
    for grid, cells in pieces if draft.in_pieces else ():
        if grid.name:
            draft.add_group(grid.name, None, cells)
    _add_tags(draft, placed + pieces[1:], [grid for grid, _ in pieces])
    lower = [grid for grid in grids if grid.dim < mesh.dim]
    _add_tags(draft, _add_lower(draft, lower, strict=len(others) == 1), [])
    return draft


def add_face_tags(draft: Draft, path: Path) -> None:
    """Add the tagged faces, edges and points of a second file."""
    dim = draft.dimension()
    grids = [g for g in read_grids(path, draft.notes) if g.dim < dim and g.tags is not None]
    if not any(grid.dim == dim - 1 for grid in grids):
        faces = ("points", "lines", "triangles or quadrilaterals")[dim - 1]
        raise InputError(f"the file has no grid of {faces} with a cell attribute of whole numbers")
    _add_tags(draft, _add_lower(draft, grids, strict=True), [])


def _add_piece(draft: Draft, grid: Grid) -> IntArray:
    assert grid.points is not None
    first, nodes = draft.n_nodes, grid.nodes
    draft.add_nodes(grid.points, first)
    for label, kind, members in grid.sets:
        if kind == "node":
            draft.add_node_set(label, None, first + members)
    # A number outside the piece must not hit a node of another.
    values = np.where(
        (nodes.values < 0) | (nodes.values >= len(grid.points)), -1, first + nodes.values
    )
    return draft.add_elements(grid.shapes, Rows(values, nodes.starts, nodes.counts))


def _same_cells(draft: Draft, mesh: Grid, grids: list[Grid]) -> list[IntArray | None]:
    """For each grid, the mesh's elements that it repeats; None if it has others."""
    if not grids:
        return []
    nodes = _Nodes(draft.points())
    own, *tables = (nodes.corners(grid) for grid in [mesh, *grids])
    assert own is not None
    first = draft.n_elements - len(own) + np.arange(len(own))
    width = own.shape[1]
    rows = [
        np.full((1, width), -1)
        if table is None or table.shape[1] > width
        else np.take_along_axis(table, np.arange(width) % CORNERS[grid.shapes, None].clip(1), 1)
        for grid, table in zip(grids, tables, strict=True)
    ]
    found = find_rows(own, np.concatenate(rows))
    parts = np.split(found, np.cumsum([len(part) for part in rows])[:-1])
    return [None if (part < 0).any() else first[part] for part in parts]


def _add_lower(draft: Draft, grids: list[Grid], strict: bool) -> Placed:
    """Add grids of faces, edges and points. With `strict`, faces must be those of the mesh."""
    nodes, placed, apart = _Nodes(draft.points()), [], []
    for grid in grids:
        if grid.tags is None and not grid.name and not grid.sets:
            continue
        table = nodes.corners(grid)
        if table is not None:
            rows = Rows(table.ravel(), Rows.of(table).starts, CORNERS[grid.shapes].astype(int))
            placed.append((grid, draft.add_elements(grid.shapes, rows)))
            if grid.tags is None and not grid.sets:
                draft.add_group(grid.name, None, placed[-1][1])
        elif strict and grid.tags is not None and grid.dim == draft.dimension() - 1:
            raise _other_mesh()
        else:
            apart.append(grid.name)
    if apart and strict:
        draft.notes.append(f"Grids that are not part of the mesh were left out: {listed(apart)}.")
    return placed


def _add_tags(draft: Draft, placed: Placed, pieces: list[Grid]) -> None:
    """Where grids give one number to different things, their names tell those apart."""
    one_mesh = set(pieces)
    groups = [
        (grid, tag, elements[chosen])
        for grid, elements in placed
        if grid.tags is not None and grid.tags.any()
        for tag, chosen in by_tag(grid.tags)
    ]
    sizes = Counter(grid for grid, _, _ in groups)
    meanings: dict[tuple[int, int], set[bytes]] = {}
    for grid, tag, elements in groups:
        meaning = b"" if len(pieces) > 1 and grid in one_mesh else np.sort(elements).tobytes()
        meanings.setdefault((grid.dim, tag), set()).add(meaning)
    for grid, tag, elements in groups:
        shared = len(meanings[grid.dim, tag]) > 1 and grid.name
        name = grid.name if sizes[grid] == 1 else f"{grid.name}.{tag}"
        draft.add_group(name if shared else None, tag, elements)
    for grid, elements in placed:
        for label, kind, members in grid.sets:
            if kind == "cell":
                found = Numbering(np.arange(len(elements)), "cell").find(members)
                draft.add_group(label, None, elements[found])


def _other_mesh() -> InputError:
    return InputError(
        "a grid has elements that are not in the mesh. Write the mesh as one grid, "
        "and its tags from that same mesh"
    )
