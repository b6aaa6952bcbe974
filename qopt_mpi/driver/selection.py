"""Finding on the mesh what a case names: cells, faces, points and edges. All collective.

What the user should know is appended to `notes`, alike on all ranks.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.case import BoundarySpec, Case, LoadSpec, SupportSpec
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.lines import cut_segments
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.search.points import locate
from qopt_mpi.mesh.tagged import tagged_pieces
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.parallel import global_max, global_sum, together
from qopt_mpi.reference import face_vertices

Notes = list[str] | None

_outer: WeakKeyDictionary[Mesh, tuple[IntArray, FloatArray]] = WeakKeyDictionary()
# The outer and the tagged sides, their labels, and which are inner: no entry looks at the others.
_nameable: WeakKeyDictionary[Mesh, tuple[IntArray, IntArray, BoolArray]] = WeakKeyDictionary()


def add_note(notes: Notes, note: str) -> None:
    """Append a note, if notes are wanted. Rank-local."""
    if notes is not None and note not in notes[-100:]:
        notes.append(note)


def anywhere(mesh: Mesh, chosen: BoolArray) -> bool:
    """Whether any rank has chosen anything."""
    return bool(global_max(mesh.comm, int(chosen.any())))


def _named(
    known: Tags, tags: tuple[str | int, ...], whole: str, notes: Notes
) -> tuple[list[str | int], bool]:
    """The mesh's own tags among these, and whether another is "all", in any letter case."""
    named = [tag for tag in tags if str(tag).lower() != "all" or known.has(tag)]
    for tag in named:
        if str(tag).lower() == "all":
            other = "ALL" if tag == "all" else "all"
            advice = "" if known.has(other) else f', which is "{other}"'
            add_note(notes, f'"{tag}" is a tag of this mesh: it means that, not {whole}{advice}')
    return named, len(named) < len(tags)


def select_cells(
    mesh: Mesh, tags: tuple[str | int, ...], key: str, notes: Notes = None
) -> BoolArray:
    """The local cells with one of these tags, or all for "all"."""
    named, everything = _named(mesh.cell_tags, tags, "the whole body", notes)
    chosen = mesh.cell_tags.select(named, "cell", key)[mesh.cells.labels] | everything
    if not anywhere(mesh, chosen):
        raise InputError(f"{key}: no cell has the tag {', '.join(map(str, tags))}")
    return np.asarray(chosen)


def select_sides(
    mesh: Mesh, spec: BoundarySpec | LoadSpec, outer: bool, notes: Notes = None
) -> IntArray:
    """The sides that `on` or `where` selects, as cell * (dim + 1) + face, in ascending order.

    Args:
        outer: Refuse a tag with inner faces.
    """
    if spec.where is not None:
        return np.flatnonzero(_where(mesh, spec))
    key = f"{spec.key}.on"
    named, everything = _named(mesh.face_tags, spec.on or (), "the whole boundary", notes)
    if mesh not in _nameable:
        found = np.flatnonzero(mesh.boundary | (mesh.cells.face_labels != 0))
        _nameable[mesh] = found, mesh.cells.face_labels.flat[found], ~mesh.boundary.flat[found]
    sides, labels, inner = _nameable[mesh]
    chosen = mesh.face_tags.select(named, "face", key)[labels]
    if outer and anywhere(mesh, chosen & inner):
        tag = next(
            t
            for t in named
            if anywhere(mesh, mesh.face_tags.select([t], "face", key)[labels[inner]])
        )
        raise InputError(
            f"{key}: the tag {tag} has faces inside the domain, but this entry acts on the "
            "boundary only; select its outer faces with `where`"
        )
    if everything:
        chosen |= ~inner
    if not anywhere(mesh, chosen):
        raise InputError(f"{key}: no face has the tag {', '.join(map(str, named))}")
    return sides[chosen]


def _corners(mesh: Mesh, sides: IntArray) -> FloatArray:
    """Of sides numbered cell * (dim + 1) + face; shape (n, dim vertices, dim)."""
    cells, faces = np.divmod(sides, mesh.dim + 1)
    return mesh.corners[cells[:, None], face_vertices(mesh.dim)[faces]]


def _takes_inner(spec: BoundarySpec | LoadSpec) -> bool:
    return spec.inner and not (isinstance(spec, LoadSpec) and spec.pressure)


def _matches(mesh: Mesh, spec: BoundarySpec | LoadSpec, inner: bool) -> BoolArray:
    """The sides at whose midpoints `where` holds."""
    assert spec.where is not None
    chosen = np.zeros(mesh.boundary.shape, bool)
    with together(mesh.comm):
        if inner:
            middles = (1 - np.eye(mesh.dim + 1)) / mesh.dim
            for part in chunks(mesh.n_local, middles.size):
                chosen[part] = spec.where(mesh.points(part, middles)).T != 0
        else:
            if mesh not in _outer:
                sides = np.flatnonzero(mesh.boundary)
                _outer[mesh] = sides, _corners(mesh, sides).mean(axis=1).T
            chosen.reshape(-1)[_outer[mesh][0]] = spec.where(_outer[mesh][1]) != 0
    # Rounding may differ between the two sides of a face, and between ranks.
    if inner:
        other = mesh.opposite[chosen]
        chosen.reshape(-1)[other[other >= 0]] = True
    return np.asarray(mesh.halo.update(chosen))


def _where(mesh: Mesh, spec: BoundarySpec | LoadSpec) -> BoolArray:
    inner = _takes_inner(spec)
    chosen = _matches(mesh, spec, inner)
    if anywhere(mesh, chosen):
        return chosen
    start = f"{spec.key}.where selects no {'' if inner else 'boundary '}face"
    if not inner and anywhere(mesh, _matches(mesh, spec, True)):
        advice = "this entry acts on the boundary only"
        if spec.type == "dirichlet":
            advice = "to hold those, add inner = true"
        raise InputError(f"{start}, only faces inside the domain; {advice}")
    low, high = (format_point(corner) for corner in mesh.bounds())
    raise InputError(
        f"{start}. It is tested at face midpoints, and the mesh reaches from {low} to {high}; "
        "compare with a tolerance, as in abs(x - 1) < 1e-9"
    )


def where_report(case: Case, mesh: Mesh) -> dict[str, dict[str, Any]]:
    """For each entry with `where`: its faces, how many are inner, their measure and their box."""
    report = {}
    entries: tuple[BoundarySpec | LoadSpec, ...] = (*case.boundaries, *case.loads)
    for spec in entries:
        if spec.where is None:
            continue
        sides = np.flatnonzero(_where(mesh, spec)[mesh.owned])
        cells, faces = np.divmod(sides, mesh.dim + 1)
        share = np.where(mesh.boundary[cells, faces], 1.0, 0.5)
        slopes = np.linalg.norm(mesh.gradients[cells, faces], axis=1)
        areas = mesh.dim * mesh.volumes[cells] * slopes
        sums = global_sum(mesh.comm, [share.sum(), share[share < 1].sum(), share @ areas])
        corners = _corners(mesh, sides).reshape(-1, mesh.dim)
        box = global_max(mesh.comm, np.stack([-corners, corners]).max(axis=1, initial=-np.inf))
        report[spec.key] = {
            "faces": int(sums[0]),
            "inner": int(sums[1]),
            "measure": float(sums[2]),
            "lower": (0.0 - box[0]).tolist(),
            "upper": box[1].tolist(),
        }
    return report


def support_pieces(mesh: Mesh, spec: SupportSpec, notes: Notes = None) -> tuple[Pieces, int]:
    """A support's points or segments in the owned cells, and the number of their sources."""
    if spec.at is not None:
        return locate(mesh, spec.at, f"{spec.key}.at", notes), len(spec.at)
    if spec.points is not None:
        segments = np.stack([spec.points[:-1], spec.points[1:]], axis=1)
        return cut_segments(mesh, segments, spec.key, notes), len(segments)
    pieces, *others = tagged_pieces(mesh, spec.on or (), f"{spec.key}.on")
    if others:
        raise InputError(f"{spec.key}.on names both points and lines; give each its own support")
    return pieces, global_max(mesh.comm, int(pieces.source.max(initial=-1))) + 1
