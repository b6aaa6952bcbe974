"""A mesh from arrays, treated like one from a file. Rank-local."""

from collections.abc import Mapping

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import RawMesh
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.finish import finish
from qopt_mpi.mesh.readers.shapes import Shape

# By dimension and number of nodes, which are in VTK's order.
_SHAPES: list[dict[int, Shape]] = [
    {1: Shape.POINT},
    {2: Shape.LINE},
    dict.fromkeys((3, 6), Shape.TRIANGLE) | dict.fromkeys((4, 8, 9), Shape.QUADRILATERAL),
    dict.fromkeys((4, 10), Shape.TETRAHEDRON)
    | {5: Shape.PYRAMID, 6: Shape.PRISM}
    | dict.fromkeys((8, 20, 27), Shape.HEXAHEDRON),
]


def raw_mesh(
    points: FloatArray,
    cells: IntArray,
    cell_tags: Mapping[str, IntArray],
    face_tags: Mapping[str, IntArray],
    *,
    scale: float = 1.0,
    merge: bool = False,
) -> RawMesh:
    """The mesh of these arrays, whose numbers count from 0 and are in range."""
    dim = _dimension(points, cells)
    draft = Draft()
    draft.add_nodes(points, 0)
    elements = draft.add_elements(_shape("mesh.cells", "cell", cells, dim), cells)
    for name, members in cell_tags.items():
        draft.add_group(*_name_and_number(name), elements[members])
    for name, faces in face_tags.items():
        if faces.size:
            faces = faces.reshape(-1, 1) if dim == 1 else faces
            # Rows too short for faces are edges or points, for supports and line loads.
            spanned = min(dim, faces.shape[1]) - 1
            shape = _shape(f"mesh.face_tags.{name}", "face", faces, spanned)
            draft.add_group(*_name_and_number(name), draft.add_elements(shape, faces))
    try:
        with np.errstate(all="ignore"):
            return finish(draft, scale, merge)
    except InputError as error:
        raise InputError(f"mesh.points and mesh.cells: {error}") from None


def _dimension(points: FloatArray, cells: IntArray) -> int:
    """That of the cells, which may be flat though the points have more coordinates."""
    used = points[np.flatnonzero(np.bincount(cells.ravel()))]
    spans = used - used[0]
    sizes = np.linalg.svd(spans / max(np.abs(spans).max(), np.finfo(float).tiny), compute_uv=False)
    spanned = max(int((sizes > 1e-10 * sizes[0]).sum()), 1)
    if cells.shape[1] > spanned:
        # Triangles along a line are refused later, as flat.
        return max(spanned, min(cells.shape[1] - 1, points.shape[1], 2))
    kind = ("curve", "surface")[cells.shape[1] - 2]
    raise InputError(
        f"mesh.cells have {cells.shape[1]} vertices, but mesh.points span {spanned} dimensions: "
        f"that is a {kind}, and a mesh must fill its space. Give each cell {spanned + 1} vertices"
    )


def _shape(key: str, what: str, rows: IntArray, dim: int) -> Shape:
    if rows.shape[1] not in _SHAPES[dim]:
        widths = ", ".join(map(str, sorted(_SHAPES[dim])))
        raise InputError(
            f"{key} has the shape {rows.shape}, but must have a row for each {what}, of {dim + 1} "
            f"vertices (possible widths: {widths})"
        )
    return _SHAPES[dim][rows.shape[1]]


def _name_and_number(name: str) -> tuple[str | None, int | None]:
    is_number = name.isascii() and name.isdigit() and len(name) < 10 and name == str(int(name))
    return (None, int(name)) if is_number else (name, None)
