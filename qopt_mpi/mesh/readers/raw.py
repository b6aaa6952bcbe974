"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass

from qopt_mpi.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Group:
    """A tagged set of cells or faces. It has a name, a number or both.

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

    Attributes:
        points: Coordinates of the vertices that cells use, shape (n_vertices, dim).
        cells: Zero-based vertex indices, shape (n_cells, dim + 1).
        cell_groups: Regions, which may overlap. No two have the same name.
        face_groups: Tagged outer or inner faces, likewise.
        notes: What was changed or left out, as sentences for the user.
    """

    points: FloatArray
    cells: IntArray
    cell_groups: tuple[Group, ...] = ()
    face_groups: tuple[Group, ...] = ()
    notes: tuple[str, ...] = ()
