"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass

from qopt_mpi.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Group:
    """A tagged set of cells, faces, edges or vertices. It has a name, a number or both.

    Attributes:
        members: Cell indices, shape (m,), or the vertex indices of faces in any order,
            shape (m, dim). Never empty, and no member is listed twice.
    """

    name: str | None
    number: int | None
    members: IntArray


@dataclass(frozen=True, eq=False)
class RawMesh:
    """A simplex mesh on one rank, with the file's cell order and orientation.

    The pieces of a split cell stand in its place.

    Attributes:
        points: Coordinates of the vertices that cells use, shape (n_vertices, dim).
        cells: Zero-based vertex indices, shape (n_cells, dim + 1).
        cell_groups: Regions, which may overlap. No two have the same name.
        face_groups: Tagged outer or inner faces, likewise.
        notes: What was changed or left out, as sentences for the user.
        point_groups: Node sets and groups of points, with members (m, 1); not in 1D.
        edge_groups: Groups of edges of a 3D mesh, with members (m, 2).
        middles: The edges (m, 2) whose second-order node is off their middle, and those nodes
            (m, dim); None if all edges are straight.
        axisymmetric: Whether the file's elements are those of a body of revolution.
    """

    points: FloatArray
    cells: IntArray
    cell_groups: tuple[Group, ...] = ()
    face_groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()
    point_groups: tuple[Group, ...] = ()
    edge_groups: tuple[Group, ...] = ()
    middles: tuple[IntArray, FloatArray] | None = None
    axisymmetric: bool = False
