"""Tagged points and edges as pieces, for loads and supports. All collective.

Each is shared evenly among its cells. Their `source` numbers run from 0 without gaps, and do not
depend on the partition.
"""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, IntArray, compact, first_places, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.numbering import running_sums
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.tags import Tag, Tags
from qopt_mpi.mesh.topology import edge_vertices
from qopt_mpi.parallel import global_max


def tagged_points(mesh: Mesh, tags: Sequence[Tag], key: str) -> Pieces:
    """The vertices that have one of these point tags. `key` goes into refusals."""
    if mesh.dim == 1:
        chosen = _select(mesh, mesh.face_tags, mesh.cells.face_labels[:, ::-1], tags, "point", key)
    else:
        chosen = _select(mesh, mesh.point_tags, mesh.cells.point_labels, tags, "point", key)
    return _pieces(mesh, chosen, np.arange(mesh.dim + 1)[:, None])


def tagged_edges(mesh: Mesh, tags: Sequence[Tag], key: str) -> Pieces:
    """The edges that have one of these tags: of edges, or of lines of nodes.

    In 2D, face tags count too, and "all" is the whole boundary.
    """
    local = edge_vertices(mesh.dim)
    chosen = np.zeros((mesh.n_local, len(local)), bool)
    for tag in tags:
        if mesh.point_tags.has(tag) and not is_line(mesh, tag):
            raise InputError(
                f"{key}: the nodes of {tag} do not form lines along the edges of the mesh; "
                "tag the edges themselves, or give the line as `points`"
            )
        if _is_boundary(mesh, tag):
            chosen |= mesh.boundary[:, ::-1]
        else:
            chosen |= _select(mesh, *_edge_labels(mesh, tag), [tag], "edge", key)
    return _pieces(mesh, chosen, local)


def tagged_pieces(mesh: Mesh, tags: Sequence[Tag], key: str) -> list[Pieces]:
    """The edges of the tags that are lines, then the points of the others, if there are any."""
    lines = [tag for tag in tags if mesh.dim > 1 and is_line(mesh, tag)]
    points = [tag for tag in tags if tag not in lines]
    kinds = ((mesh.face_tags,) if mesh.dim < 3 else ()) + (mesh.edge_tags, mesh.point_tags)
    for tag in points:
        if not any(kind.has(tag) for kind in kinds):
            names = list(dict.fromkeys(name for kind in kinds for name in kind.names))
            raise Tags.disjoint(names).refusal(tag, "point or edge", key)
    found = [tagged_edges(mesh, lines, key)] if lines else []
    return [*found, tagged_points(mesh, points, key)] if points else found


def is_line(mesh: Mesh, tag: Tag) -> bool:
    """Whether a tag stands for any edges."""
    known, labels = _edge_labels(mesh, tag)
    if labels is None or not known.has(tag):
        return _is_boundary(mesh, tag)
    return bool(global_max(mesh.comm, int(known.select([tag], "", "")[labels].any())))


def _is_boundary(mesh: Mesh, tag: Tag) -> bool:
    own = any(kind.has(tag) for kind in (mesh.face_tags, mesh.edge_tags, mesh.point_tags))
    return mesh.dim == 2 and str(tag).lower() == "all" and not own


def _edge_labels(mesh: Mesh, tag: Tag) -> tuple[Tags, IntArray | None]:
    """The tags among which to look for one, and the edges' labels among those."""
    if mesh.dim == 2 and not mesh.edge_tags.has(tag):
        # A triangle's edges 01, 02 and 12 are its faces 2, 1 and 0.
        return mesh.face_tags, mesh.cells.face_labels[:, ::-1]
    return mesh.edge_tags, mesh.cells.edge_labels


def _select(
    mesh: Mesh, known: Tags, labels: IntArray | None, tags: Sequence[Tag], kind: str, key: str
) -> BoolArray:
    wanted = known.select(tags, kind, key)
    chosen = np.zeros(0, bool) if labels is None else wanted[labels]
    if not global_max(mesh.comm, int(chosen.any())):
        raise InputError(f"{key}: no {kind} of the mesh has the tag {', '.join(map(str, tags))}")
    return chosen


def _pieces(mesh: Mesh, chosen: BoolArray, local: IntArray) -> Pieces:
    """The vertices or edges, with the `local` vertices (m, k), chosen in (n_local, m)."""
    cells, which = np.nonzero(chosen)
    order = np.argsort(mesh.ids[cells], kind="stable")
    cells, which = cells[order], which[order]
    items, count = compact(row_keys(mesh.cells.vertices[cells[:, None], local[which]]))
    shares = 1 / np.bincount(items, minlength=count)[items]
    # Each item is counted by its first cell, which is local if any of its cells is owned.
    first = first_places(items, count)
    counted = np.zeros(chosen.shape, np.int64)
    counted[cells[first], which[first]] = 1
    counting = np.flatnonzero(counted[mesh.owned].any(axis=1))
    starts = np.zeros(mesh.n_local, np.int64)
    starts[counting] = running_sums(mesh, counting, counted[counting].sum(axis=1))
    rows, places = cells[first], which[first]
    before = counted[rows].cumsum(axis=1)[np.arange(count), places] - 1
    sources = (mesh.halo.update(starts)[rows] + before)[items]
    ends = mesh.corners[cells[:, None], local[which]]
    sizes = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) if local.shape[1] == 2 else 1.0
    pieces = Pieces(sources, cells, np.eye(mesh.dim + 1)[local[which]], shares * sizes)
    return pieces[np.flatnonzero(cells < mesh.n_owned)]
