"""The middles of the curved edges of cells, and of the diagonals that splitting may add."""

from collections.abc import Iterator

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.mesh.readers.orders import Layout
from qopt_mpi.mesh.readers.shapes import EDGES, SIDES, Shape

# An edge is straight if its middle is nearer to it than this share of its length. That is above
# the rounding of text files, and below the bulge of a circle of 70,000 sides.
STRAIGHT = 1e-5


def curved_edges(
    layout: Layout, nodes: IntArray, points: FloatArray
) -> Iterator[tuple[IntArray, FloatArray]]:
    """Pairs of corners (m, 2) and their middles (m, 3), with repeats. Absent nodes are -1."""
    for part in chunks(len(nodes), 4):
        corners = nodes[part][:, layout.corners]
        for (a, b), middles, bent in _middles(layout, nodes[part], points):
            yield corners[bent][:, [a, b]], middles[bent]


def in_another_order(layout: Layout, nodes: IntArray, points: FloatArray) -> bool:
    """Whether most cells have nodes at the middles of other edges than their own."""
    nodes = nodes[:: len(nodes) // 64 + 1]
    edges = [edge for edge in EDGES[layout.shape] if edge in layout.between]
    ends = points[nodes[:, layout.corners]][:, edges]
    middles = np.stack([_edge_middle(layout, edge, nodes, points) for edge in edges], axis=1)
    distances = np.linalg.norm(middles[:, :, None] - ends.mean(axis=2)[:, None], axis=3)
    own = np.einsum("nee->ne", distances)
    lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
    misplaced = (own > 0.3 * lengths) & (distances.min(axis=2) < 0.3 * own)
    return bool(np.mean(misplaced.any(axis=1)) > 0.5)


def middle_weights(places: FloatArray) -> FloatArray:
    """What the values at `places` in [0, 1] add to their interpolating polynomial at 1/2."""
    vandermonde = np.vander(2 * places - 1, increasing=True)
    return np.linalg.solve(vandermonde.T, np.eye(len(places))[0])


def _edge_middle(
    layout: Layout, edge: tuple[int, ...], nodes: IntArray, points: FloatArray
) -> FloatArray:
    columns = [layout.corners[edge[0]], *layout.between.get(edge, []), layout.corners[edge[1]]]
    along = points[nodes[:, columns]]
    straight = (along[:, 0] + along[:, -1]) / 2
    if len(columns) == 3:
        middle = along[:, 1]
    else:
        middle = straight + middle_weights(np.linspace(0, 1, len(columns))) @ (
            along - straight[:, None]
        )
    return np.where((nodes[:, columns] >= 0).all(axis=1)[:, None], middle, straight)


def _middles(
    layout: Layout, nodes: IntArray, points: FloatArray
) -> Iterator[tuple[tuple[int, ...], FloatArray, BoolArray]]:
    """For each edge and diagonal: its corners, its middles, and where those are off it."""
    x = points[nodes[:, layout.corners].T]
    bulges, bent = {}, {}
    for a, b in EDGES[layout.shape]:
        middle = _edge_middle(layout, (a, b), nodes, points)
        bulges[a, b], bent[a, b] = middle - (x[a] + x[b]) / 2, _off_line(x[a], x[b], middle)
        yield (a, b), middle, bent[a, b]

    def centre_of(corners: tuple[int, ...]) -> tuple[FloatArray, BoolArray]:
        """The file's node, or else that of the serendipity map; and whether an edge is bent."""
        edges = [edge for edge in bulges if set(edge) <= set(corners)]
        centre = x[list(corners)].mean(axis=0) + sum(bulges[e] for e in edges) * 2 / len(corners)
        for column in layout.between.get(tuple(sorted(corners)), []):
            centre = np.where(nodes[:, [column]] >= 0, points[nodes[:, column]], centre)
        return centre, np.asarray(np.any([bent[edge] for edge in edges], axis=0))

    faces = ((0, 1, 2, 3),) if layout.shape == Shape.QUADRILATERAL else SIDES[layout.shape]
    for face in (face for face in faces if len(face) == 4):
        centre, curved = centre_of(face)
        normal = np.cross(x[face[2]] - x[face[0]], x[face[3]] - x[face[1]])
        for a, b in (face[::2], face[1::2]):
            # A flat face with straight edges needs no curved diagonal, wherever its centre is.
            height = np.abs(np.einsum("nd,nd->n", centre - x[a], normal))
            domed = height > STRAIGHT * np.linalg.norm(normal, axis=1) ** 1.5
            yield (a, b), centre, (curved | domed) & _off_line(x[a], x[b], centre)
    if layout.shape == Shape.HEXAHEDRON:
        centre, curved = centre_of(tuple(range(8)))
        for a, b in ((0, 6), (1, 7), (2, 4), (3, 5)):
            yield (a, b), centre, curved & _off_line(x[a], x[b], centre)


def _off_line(start: FloatArray, end: FloatArray, middle: FloatArray) -> BoolArray:
    """A node that only slides along its edge, as at the tip of a crack, leaves it straight."""
    along = end - start
    square = np.einsum("nd,nd->n", along, along)
    return (np.linalg.norm(np.cross(along, middle - start), axis=1) > STRAIGHT * square) & (
        square > 0
    )
