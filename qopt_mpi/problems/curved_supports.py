"""Which of a plate's simply supported edges stand for a curve, and so hold only their vertices.

Holding the whole edges would fix the gradient at every corner between two, and polygons would tend
to the wrong limit: Babuška's paradox. Bartels and Tscherner show that vertices are enough.
All collective.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from qopt_mpi.arrays import BoolArray, FloatArray, compact
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.smoothers.vertex_gradients import STRAIGHT, Edges

# Turns up to this angle, as in a regular polygon of 12 sides, suggest a curve.
_GENTLE = 0.55
# Turns below this angle are those of single precision.
_ROUNDING = 1e-5
# An edge that is this many times as long as the next is no chord of the same curve.
_LONG = 4.0

_ADVICE = "Give the curve in [[mesh.shape]], or mesh to second order (gmsh -order 2)"
_GUESSED = (
    "a simply supported edge seems to stand for a curve, so only the mesh file's vertices on it "
    f"are held (Babuška's paradox), and `refine` does not bring it nearer to the curve. {_ADVICE}. "
    "If it is a true polygon, mesh each of its sides with several edges"
)
_POLYGON = (
    "a simply supported edge has several gentle corners, and is held as a polygon. If it stands "
    f"for a curve, that makes the plate too stiff (Babuška's paradox; by 6 % for a disc of 100 "
    f"sides). {_ADVICE}"
)


@dataclass(frozen=True)
class CurvedSupports:
    """The sides that stand for a curve, and the vertices that they hold; both (n_local, 3)."""

    sides: BoolArray
    vertices: BoolArray
    notes: list[str]


def curved_supports(mesh: Mesh, vertices: Nodes, supported: BoolArray) -> CurvedSupports:
    """Those among the `supported` sides: with a shape, or the file's edges between gentle turns."""
    sides, held, notes = supported & mesh.curved, np.zeros(supported.shape, bool), []
    known = Edges(mesh, vertices, sides)
    held[known.cells[:, None], known.ends] = True
    flat = Edges(mesh, vertices, supported & ~sides)
    if _suggest_curve(flat, vertices):
        added = np.zeros(supported.shape, bool) if mesh.cells.added is None else mesh.cells.added
        own = ~added[flat.cells[:, None], flat.ends]
        chords = _chords(flat, own)
        sides[flat.cells, flat.faces] = chords
        rows, ends = np.nonzero(own & chords[:, None])
        held[flat.cells[rows], flat.ends[rows, ends]] = True
        notes += [_GUESSED] if global_max(mesh.comm, int(chords.any())) else []
        rest = Edges(mesh, vertices, supported & ~sides)
        notes += [_POLYGON] if _suggest_curve(rest, vertices) else []
    return CurvedSupports(sides, held, notes)


def _turns(edges: Edges) -> FloatArray:
    """The angle to the next edge at both ends, (n, 2): positive if convex, π if there is none."""
    rows, count = compact(edges.labels)
    away, outward = np.zeros((2, count, 2))
    np.add.at(away, rows, np.stack([edges.tangents, -edges.tangents], axis=1))
    np.add.at(outward, rows, edges.normals[:, None])
    turns = np.copysign(np.linalg.norm(away, axis=1), -np.einsum("nd,nd->n", away, outward))
    return np.where(np.bincount(rows.ravel(), minlength=count) == 2, turns, np.pi)[rows]


def _suggest_curve(edges: Edges, vertices: Nodes) -> bool:
    """Whether these edges meet in several gentle turns."""
    turns = _turns(edges)[edges.cells < edges.mesh.n_owned]
    turns = turns[np.abs(turns) < _GENTLE]
    # Turns that come from rounding cancel; those of a finely cut curve add up.
    slight = np.abs(turns) < STRAIGHT
    count, total = global_sum(edges.mesh.comm, [float((~slight).sum()), turns[slight].sum()]) / 2
    return bool(count >= 3 or abs(total) > _GENTLE)


def _chords(edges: Edges, own: BoolArray) -> BoolArray:
    """The edges that are part of a file's edge which turns gently at one end, and at the other.

    Args:
        own: Which ends are the file's vertices, shape (n, 2).
    """
    x = edges.mesh.corners[edges.cells[:, None], edges.ends]
    box = _over_file_edges(edges, own, np.hstack([x.max(axis=1), -x.min(axis=1)]))
    lengths = np.linalg.norm(box[:, :2] + box[:, 2:], axis=1, keepdims=True)
    rows, count = compact(edges.labels)
    shortest = np.full(count, np.inf)
    np.minimum.at(shortest, rows, lengths)
    turns = np.abs(_turns(edges))
    straight = own & (turns <= _ROUNDING)
    bent = own & ~straight & (turns < _GENTLE) & (lengths < _LONG * shortest[rows])
    found = _over_file_edges(edges, own, np.column_stack([bent.any(axis=1), straight.any(axis=1)]))
    return np.asarray(found[:, 0] > found[:, 1])


def _over_file_edges(edges: Edges, own: BoolArray, values: np.ndarray) -> FloatArray:
    """The largest of values (n, k) among all pieces of each file's edge. Owned rows count."""
    mesh, (rows, count), n = edges.mesh, compact(edges.labels), len(edges.cells)
    links = np.nonzero(~own)[0], n + rows[~own]
    graph = coo_matrix((np.ones(len(links[0])), links), (n + count,) * 2)
    labels = connected_components(graph, directed=False)[1][:n]
    by_side, sides = np.zeros((mesh.n_local, 3, values.shape[1])), (edges.cells, edges.faces)
    while True:
        by_side[sides] = values
        given = mesh.halo.update(by_side)[sides]
        largest = np.full((n + count, values.shape[1]), -np.inf)
        np.maximum.at(largest, labels, given)
        values = largest[labels]
        if not global_max(mesh.comm, int((values != given).any())):
            return values
