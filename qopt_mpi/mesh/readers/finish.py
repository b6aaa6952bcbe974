"""Make a simplex mesh of a draft: scale, merge, split, turn into its plane, and check."""

from collections.abc import Mapping

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.contact import contact_notes
from qopt_mpi.mesh.readers.draft import Draft, Numbering, joined
from qopt_mpi.mesh.readers.groups import Simplices, find_groups
from qopt_mpi.mesh.readers.incidence import are_edges, signed_measures
from qopt_mpi.mesh.readers.merge import coincident
from qopt_mpi.mesh.readers.middles import curved_edges, in_another_order
from qopt_mpi.mesh.readers.orders import Layout
from qopt_mpi.mesh.readers.plane import own_axes
from qopt_mpi.mesh.readers.raw import RawMesh
from qopt_mpi.mesh.readers.shapes import DIMENSION, Shape
from qopt_mpi.mesh.readers.split import Split

# Squares of volumes must not overflow.
LARGEST = 1e50

_NO_VOLUME = {
    1: "the file holds only a curve of {}, with no triangles or tetrahedra. Mesh the area "
    "inside (gmsh -2). Gmsh saves only physical groups if there are any, so a forgotten "
    "Physical Surface has this effect. A 1D mesh must be straight",
    2: "the file holds only a surface in 3D, of {}, with no volume: there are no tetrahedra. "
    "Mesh the volume inside (gmsh -3). Gmsh saves only physical groups if there are any, so a "
    "forgotten Physical Volume has this effect. A 2D mesh must be flat",
}

Block = tuple[Layout, IntArray, IntArray]  # elements, and their nodes from 0; -1 if absent


@np.errstate(all="ignore")  # a collapsed face has no normal
def finish(draft: Draft, scale: float = 1.0, merge: bool = False) -> RawMesh:
    """Keep the elements of the highest dimension as cells, and the groups that fit them."""
    dim, notes = draft.dimension(), draft.notes
    if dim == 0 or not draft.n_nodes:
        raise InputError(
            f"the file holds no {'nodes' if dim else 'cells'}. If it is not truncated, "
            "generate the mesh before saving it (in Gmsh: -2 or -3, and a Physical Surface "
            "or Physical Volume for the domain)"
        )
    nodes, points = Numbering(draft.numbers(), "node"), scale * draft.points()
    blocks = _cell_blocks(draft, nodes)
    in_cells = _used(len(points), [table for _, _, table in blocks])
    _require_finite(points, in_cells, draft)
    elements, corners = _by_shape(blocks)
    same: IntArray = np.arange(len(points))
    if merge or draft.in_pieces:
        same = coincident(points, corners)
        corners = {shape: same[table] for shape, table in corners.items()}
        count = np.count_nonzero(same != np.arange(len(same)))
        reason = "The mesh was stored in pieces" if draft.in_pieces else "As mesh.merge asks"
        notes.append(f"{reason}: {count} nodes were joined to others at the same place.")
    changed = merge or draft.in_pieces or any(layout.between for layout, _, _ in blocks)
    is_corner = _used(len(points), list(corners.values())) if changed else in_cells
    axes = own_axes(points[is_corner], dim, notes)
    if axes is None:
        raise InputError(_NO_VOLUME[dim].format(_counted(corners)))

    split = Split(points, corners)
    parents = joined([elements[shape][rows] for shape, (_, rows) in split.pieces.items()])
    cells = joined([simplices for simplices, _ in split.pieces.values()])
    if (parents[1:] < parents[:-1]).any():
        order = np.argsort(parents, kind="stable")
        parents, cells = parents[order], cells[order]
    if others := {shape: table for shape, table in corners.items() if shape != dim}:
        total = Shape(dim).counted(len(cells))
        notes.append(f"The file has {_counted(others)}, now split: the mesh has {total}.")
    used = _used(len(split.points), [cells]) if others else is_corner
    vertex_of = np.append(np.where(used, np.cumsum(used) - 1, -1), -1)
    cells = cells if used.all() else vertex_of[cells]
    vertices = split.points[used] if dim == 3 else split.points[used] @ axes
    mesh = Simplices(vertices, cells, parents, nodes, same, split, vertex_of, in_cells)
    middles = _middles(mesh, blocks, axes, notes) if dim > 1 else None
    groups = find_groups(draft, mesh)
    notes += contact_notes(vertices, cells)
    if draft.open_ended and not _fills_its_box(mesh):
        draft.note_cut("The file stops in a list of elements that has no count or end mark")
    axisymmetric = draft.axisymmetric and dim == 2
    return RawMesh(
        vertices, cells, notes=tuple(notes), middles=middles, axisymmetric=axisymmetric, **groups
    )


def _cell_blocks(draft: Draft, nodes: Numbering) -> list[Block]:
    blocks, dim = [], draft.dimension()
    for layout, elements, numbers in draft.blocks():
        if DIMENSION[layout.shape] != dim:
            continue
        if layout.shape in (Shape.POLYGON, Shape.POLYHEDRON):
            raise InputError(
                f"the mesh has {layout.shape.counted(len(elements))}, which cannot be split here. "
                "Mesh again, or convert it (in ParaView: Tetrahedralize, or Triangulate)"
            )
        table = nodes.search(numbers)
        if table.min() < 0:
            nodes.find(numbers[:, layout.corners])
            if numbers[table < 0].any():  # 0 leaves a node out on purpose
                draft.note_cut(f"The file lacks node {numbers[table < 0].max()} of a curved cell")
        blocks.append((layout, elements, table))
    return blocks


def _by_shape(blocks: list[Block]) -> tuple[dict[Shape, IntArray], dict[Shape, IntArray]]:
    """The elements and their corners."""
    elements, corners = {}, {}
    for shape in sorted({layout.shape for layout, _, _ in blocks}):
        alike = [block for block in blocks if block[0].shape == shape]
        elements[shape] = joined([indices for _, indices, _ in alike])
        corners[shape] = joined(
            [
                table.take(kind.corners, axis=1) if kind.between else table
                for kind, _, table in alike
            ]
        )
    return elements, corners


def _used(count: int, tables: list[IntArray]) -> BoolArray:
    used = np.zeros(count + 1, bool)
    for table in tables:
        used[table] = True
    return used[:-1]


def _counted(corners: Mapping[Shape, IntArray]) -> str:
    *first, last = (shape.counted(len(table)) for shape, table in corners.items())
    return f"{', '.join(first)} and {last}" if first else last


def _require_finite(points: FloatArray, used: BoolArray, draft: Draft) -> None:
    wrong = used & ~(np.abs(points) < LARGEST).all(axis=1)
    if wrong.any():
        raise InputError(
            f"node {draft.numbers()[wrong][0]} has a coordinate that is not finite, or is over "
            f"{LARGEST:g}; mesh again"
        )


def _middles(
    mesh: Simplices, blocks: list[Block], axes: FloatArray, notes: list[str]
) -> tuple[IntArray, FloatArray] | None:
    found: list[tuple[IntArray, FloatArray]] = []
    points, reason = mesh.split.points, ""
    for layout, _, table in blocks:
        if layout.unknown:
            reason = "the places of their further nodes are not known"
        elif layout.between and in_another_order(layout, table, points):
            reason = "their nodes are not in the order that the format lays down"
        elif layout.between:
            found += curved_edges(layout, table, points)
    if reason:
        notes.append(f"Cells of higher order were straightened, as {reason}.")
    if not any(len(pairs) for pairs, _ in found):
        return None
    if len(mesh.split.centred):
        notes.append(
            f"{len(mesh.split.centred)} faces of thin or warped cells had to be split at their "
            "centres, and keep only the curves of their edges. A finer mesh avoids that."
        )
    pairs, middles = map(np.concatenate, zip(*found, strict=True))
    pairs = np.sort(mesh.vertex_of[mesh.same[pairs]], axis=1)
    first = np.unique(row_keys(pairs), return_index=True)[1]
    first = first[are_edges(mesh.cells, pairs[first])]
    return (pairs[first], middles[first] @ axes) if len(first) else None


def _fills_its_box(mesh: Simplices) -> bool:
    """Whether no further cell could be made of the file's nodes."""
    measure = np.abs(signed_measures(mesh.points, mesh.cells)).sum()
    return bool(mesh.in_cells.all() and measure > (1 - 1e-9) * np.ptp(mesh.points, axis=0).prod())
