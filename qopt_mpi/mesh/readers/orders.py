"""The order in which each format lists the nodes of a curved element.

A node is written as the corners that it lies between: "12" is on the edge from corner 1 to
corner 2, and "0123" is the centre of a face. The corners come first, unless a list names them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from qopt_mpi.mesh.readers.scan import damaged
from qopt_mpi.mesh.readers.shapes import CORNERS, Shape, corner_lists

# By shape, or by shape and number of nodes.
Order = Mapping[Shape | tuple[Shape, int], str]

VTK: Order = {
    Shape.LINE: "01",
    Shape.TRIANGLE: "01 12 02",
    Shape.QUADRILATERAL: "01 12 23 03 0123",
    Shape.TETRAHEDRON: "01 12 02 03 13 23",
    Shape.HEXAHEDRON: "01 12 23 03 45 56 67 47 04 15 26 37 0374 1265 0154 2376 0123 4567 01234567",
    Shape.PRISM: "01 12 02 34 45 35 03 14 25 0143 1254 0253",
    Shape.PYRAMID: "01 12 23 03 04 14 24 34 0123",
    (Shape.QUADRILATERAL, 6): "01 23",
    (Shape.PRISM, 12): "01 12 02 34 45 35",
}
ABAQUS: Order = {
    **VTK,
    (Shape.LINE, 3): "0 01 1",
    Shape.HEXAHEDRON: "01 12 23 03 45 56 67 47 04 15 26 37 01234567 0123 4567 0154 1265 2376 0374",
}
EXODUS: Order = {  # also Nastran
    **VTK,
    Shape.HEXAHEDRON: "01 12 23 03 04 15 26 37 45 56 67 47 01234567 0123 4567 0374 1265 0154 2376",
    Shape.PRISM: "01 12 02 03 14 25 34 45 35 0143 1254 0253",
    (Shape.HEXAHEDRON, 16): "01 12 23 03 45 56 67 47",
}
GMSH: Order = {
    **VTK,
    Shape.TETRAHEDRON: "01 12 02 03 23 13",
    Shape.HEXAHEDRON: "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
    Shape.PRISM: "01 02 03 12 14 25 34 35 45 0143 0253 1254",
    Shape.PYRAMID: "01 03 04 12 14 23 24 34 0123",
}
MED: Order = {
    **VTK,
    Shape.HEXAHEDRON: "01 12 23 03 45 56 67 47 04 15 26 37 0123 0154 1265 2376 0374 4567 01234567",
}
NETGEN: Order = {
    Shape.TRIANGLE: "12 02 01",
    Shape.QUADRILATERAL: "01 23 03 12",
    Shape.TETRAHEDRON: "01 02 03 12 13 23",
    Shape.HEXAHEDRON: "01 23 03 12 45 67 47 56 04 15 26 37",
    Shape.PRISM: "01 02 12 03 14 25 34 35 45",
    Shape.PYRAMID: "01 23 03 12 04 14 24 34",
    (Shape.PRISM, 12): "02 01 12 35 34 45",
}
TRIANGLE: Order = {Shape.TRIANGLE: "12 02 01", Shape.TETRAHEDRON: "23 03 01 12 13 02"}
UNV: Order = {
    (Shape.LINE, 3): "0 01 1",
    (Shape.LINE, 4): "0 01 01 1",
    (Shape.TRIANGLE, 6): "0 01 1 12 2 02",
    (Shape.TRIANGLE, 7): "0 01 1 12 2 02",
    (Shape.TRIANGLE, 9): "0 01 01 1 12 12 2 02 02",
    (Shape.QUADRILATERAL, 8): "0 01 1 12 2 23 3 03",
    (Shape.QUADRILATERAL, 9): "0 01 1 12 2 23 3 03 0123",
    (Shape.QUADRILATERAL, 12): "0 01 01 1 12 12 2 23 23 3 03 03",
    (Shape.TETRAHEDRON, 10): "0 01 1 12 2 02 03 13 23 3",
    (Shape.HEXAHEDRON, 20): "0 01 1 12 2 23 3 03 04 15 26 37 4 45 5 56 6 67 7 47",
    (Shape.PRISM, 15): "0 01 1 12 2 02 03 14 25 3 34 4 45 5 35",
    (Shape.PYRAMID, 13): "0 01 1 12 2 23 3 03 04 14 24 34 4",
}


@dataclass(frozen=True, eq=False)
class Layout:
    """Which column of a table of elements holds which node.

    Attributes:
        corners: The column of each corner.
        between: The columns of the evenly spaced nodes on an edge, or of the centre of a face or
            cell, by its ascending corners.
        width: The number of columns that these take.
        unknown: Whether the element has more nodes, but none at a known place.
    """

    shape: Shape
    corners: list[int]
    between: dict[tuple[int, ...], list[int]]
    width: int
    unknown: bool


def find_layout(order: Order, shape: int, count: int, degree: int = 2) -> Layout:
    """The layout of elements with `count` nodes. From degree 3, edges follow as for degree 2."""
    shape = Shape(shape)
    exact = order.get((shape, count))
    return _layout(shape, exact or order.get(shape, ""), count, degree, exact is not None)


@cache
def _layout(shape: Shape, text: str, count: int, degree: int, exact: bool) -> Layout:
    n_corners = int(CORNERS[shape])
    if count < n_corners:
        raise damaged(f"a {shape.name.lower()} has too few nodes")
    nodes = corner_lists(text)
    if not exact and (degree != 2 or count != n_corners + len(nodes)):
        nodes = tuple(node for node in nodes if len(node) == 2 for _ in range(degree - 1))
        nodes = nodes if count >= n_corners + len(nodes) else ()
    if (0,) not in nodes:
        nodes = (*((corner,) for corner in range(n_corners)), *nodes)
    between: dict[tuple[int, ...], list[int]] = {}
    for column, node in enumerate(nodes):
        between.setdefault(tuple(sorted(node)), []).append(column)
    corners = [between.pop((corner,))[0] for corner in range(n_corners)]
    return Layout(shape, corners, between, len(nodes), count > n_corners and not between)
