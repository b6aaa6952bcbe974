"""Turn the groups of a file's elements into groups of cells, faces, edges and vertices."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, expand_ranges, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import NONE, Draft, Numbering, joined
from qopt_mpi.mesh.readers.incidence import are_edges, outer_faces
from qopt_mpi.mesh.readers.raw import Group
from qopt_mpi.mesh.readers.scan import listed
from qopt_mpi.mesh.readers.shapes import DIMENSION, Shape
from qopt_mpi.mesh.readers.split import Split

Pairs = tuple[IntArray, IntArray]  # group indices, and one member for each


@dataclass(frozen=True)
class Simplices:
    """A mesh, and how it came from a draft.

    Attributes:
        parents: The element of each cell, ascending.
        same: For each node, the one that it was merged with.
        vertex_of: The vertex of each point of `split`, or -1; one more -1 comes last.
        in_cells: Whether a node belongs to a cell, if only as a second-order node.
    """

    points: FloatArray
    cells: IntArray
    parents: IntArray
    nodes: Numbering
    same: IntArray
    split: Split
    vertex_of: IntArray
    in_cells: BoolArray


def find_groups(draft: Draft, mesh: Simplices) -> dict[str, tuple[Group, ...]]:
    """The groups by their attribute of `RawMesh`. What had to be left out goes into a note."""
    dim = mesh.points.shape[1]
    labels = list(draft.labels)
    groups, elements = (joined([pair[k] for pair in draft.members]) for k in range(2))
    found: list[list[Pairs]] = [[] for _ in range(dim)]
    blocks = [block for block in draft.blocks() if DIMENSION[block[0].shape] < dim]
    block_of, row_of = np.full(draft.n_elements, -1, np.int16), np.empty(draft.n_elements, np.int64)
    for number, (_, indices, _) in enumerate(blocks):
        block_of[indices], row_of[indices] = number, np.arange(len(indices))
    lower = np.flatnonzero(block_of[elements] >= 0)
    lost = [NONE]
    for number, (layout, _, table) in enumerate(blocks):
        chosen = lower[block_of[elements[lower]] == number]
        owners, corners = groups[chosen], table[row_of[elements[chosen]]][:, layout.corners]
        level = int(DIMENSION[layout.shape])
        if layout.shape == Shape.POLYGON:
            lost.append(owners)
        elif level == dim - 1 and level:
            found[level].append(_faces(mesh, owners, corners, labels))
        else:
            nodes = mesh.nodes.search(corners)
            vertices = mesh.vertex_of[np.where(nodes < 0, -1, mesh.same[nodes])]
            kept = are_edges(mesh.cells, vertices) if level else vertices[:, 0] >= 0
            found[level].append((owners[kept], vertices[kept]))
            # A set of a face's nodes has the second-order ones too, and loses nothing with them.
            spare = (level == 0) & (nodes[:, 0] >= 0) & mesh.in_cells[nodes[:, 0]]
            lost.append(owners[~kept & ~(spare & np.isin(owners, owners[kept]))])
    if names := [_label(labels[group]) for group in np.unique(joined(lost)).tolist()]:
        draft.notes.append(
            f"Points or edges that are no vertices or edges of cells were left out of the "
            f"{'groups' if len(names) > 1 else 'group'} {listed(names)}. To use them, embed them "
            "in the domain before meshing, or give their coordinates in the case."
        )
    if draft.skins:
        found[dim - 1].append(_skins(draft, mesh))
    if len(mesh.split.centred) and found[0]:
        found[0].append(_centres(mesh, *map(np.concatenate, zip(*found[0], strict=True))))
    starts, counts = _ranges(mesh.parents, draft.n_elements, elements)
    cells = np.repeat(groups, counts), expand_ranges(starts, counts)
    return {
        "cell_groups": _tidy([cells], labels),
        "face_groups": _tidy(found[dim - 1], labels),
        "edge_groups": _tidy(found[1], labels) if dim == 3 else (),
        "point_groups": _tidy(found[0], labels) if dim > 1 else (),
    }


def _label(label: tuple[str | None, int | None]) -> str:
    return label[0] or str(label[1])


def _ranges(ascending: IntArray, size: int, wanted: IntArray) -> tuple[IntArray, IntArray]:
    """Where each wanted value, which is below `size`, starts in a sorted array, and how often."""
    counts = np.bincount(ascending, minlength=size)
    return (np.cumsum(counts) - counts)[wanted], counts[wanted]


def _faces(
    mesh: Simplices,
    owners: IntArray,
    corners: IntArray,
    labels: list[tuple[str | None, int | None]],
) -> Pairs:
    nodes = mesh.same[mesh.nodes.find(corners)]
    outside = (mesh.vertex_of[nodes] < 0).any(axis=1)
    if outside.any():
        raise InputError(
            f"the group {_label(labels[owners[outside][0]])!r} has faces with nodes that belong to "
            "no cell. Remove the group, or mesh and save the region that it touches (in Gmsh: "
            "embed it, or put that region into a physical group)"
        )
    if nodes.shape[1] == 4:
        nodes, rows = mesh.split.triangles(nodes)
    else:  # the side of a collapsed cell may have collapsed too
        rows = np.flatnonzero((nodes != np.roll(nodes, 1, axis=1)).all(axis=1))
        nodes = nodes[rows]
    return owners[rows], mesh.vertex_of[nodes]


def _skins(draft: Draft, mesh: Simplices) -> Pairs:
    groups, elements = map(np.concatenate, zip(*draft.skins, strict=True))
    faces, cells = outer_faces(mesh.points, mesh.cells)
    starts, counts = _ranges(mesh.parents[cells], draft.n_elements, elements)
    return np.repeat(groups, counts), faces[expand_ranges(starts, counts)]


def _centres(mesh: Simplices, groups: IntArray, vertices: IntArray) -> Pairs:
    """The new centre of a face is in the node sets that have all its corners."""
    corners, count = mesh.vertex_of[mesh.split.centred], len(mesh.points)
    order = np.argsort(vertices[:, 0])
    starts, counts = _ranges(vertices[order, 0], count, corners[:, 0])
    owners = groups[order[expand_ranges(starts, counts)]]
    faces = np.repeat(np.arange(len(corners)), counts)
    inside = np.isin(owners[:, None] * count + corners[faces], groups * count + vertices[:, 0])
    chosen = inside.all(axis=1)
    return owners[chosen], mesh.vertex_of[len(mesh.same) + faces[chosen], None]


def _tidy(parts: list[Pairs], labels: list[tuple[str | None, int | None]]) -> tuple[Group, ...]:
    """Join the groups of one name, and drop repeated members."""
    if not sum(len(groups) for groups, _ in parts):
        return ()
    groups, members = (joined([part[k] for part in parts]) for k in range(2))
    numbers: dict[str | int | None, list[int | None]] = {}
    places: dict[str | int | None, int] = {}
    merged = np.zeros(len(labels), np.int64)
    for group in np.flatnonzero(np.bincount(groups)).tolist():
        name, number = labels[group]
        merged[group] = places.setdefault(name or number, len(places))
        numbers.setdefault(name or number, []).extend([] if number is None else [number])
    groups = merged[groups]
    rows = members[:, None] if members.ndim == 1 else np.sort(members, axis=1)
    keys = row_keys(np.column_stack([groups, rows]))
    if (keys[1:] <= keys[:-1]).any():
        first = np.unique(keys, return_index=True)[1]
        groups, members = groups[first], members[first]
    ends = np.cumsum(np.bincount(groups)).tolist()
    spelled = Counter(map(str, places))
    result = []
    for (key, own), start, end in zip(numbers.items(), [0, *ends], ends, strict=False):
        # A group without a name must not pass for one whose name is its number.
        name = key if isinstance(key, str) else f"number {key}" if spelled[str(key)] > 1 else None
        result.append(Group(name, own[0] if len(own) == 1 else None, members[start:end]))
    return tuple(result)
