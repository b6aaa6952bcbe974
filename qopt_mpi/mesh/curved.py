"""The true surfaces that curved sides stand for."""

from collections.abc import Callable

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.mesh.geometry import cofactors
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.numbering import largest
from qopt_mpi.mesh.shapes import distances, project
from qopt_mpi.reference import lagrange, on_face

# A vertex that is nearer to its shape than this share of a cell's size gets no note.
_NEAR = 0.01
# Offsets below this share of a cell's size are rounding.
_ROUNDING = 1e-11

_Sampled = Callable[[Selection, FloatArray], FloatArray]


def bent_cells(mesh: Mesh) -> BoolArray:
    """The local cells whose true shape is not their flat one. Rank-local."""
    if mesh.cells.offsets is None:
        return np.zeros(mesh.n_local, bool)
    squares = np.einsum("nkd,nkd->n", mesh.cells.offsets, mesh.cells.offsets)
    return np.asarray(squares > (_ROUNDING * mesh.face_diameters[:, 0]) ** 2)


def on_true_cells(mesh: Mesh, function: _Sampled) -> _Sampled:
    """A function of points in cells, at their images under the cells' quadratic maps. Rank-local.

    So a flat face that cuts through a hole shows the values on the rim, and not those in the hole.
    """
    if (offsets := mesh.cells.offsets) is None:
        return function
    bent, basis = bent_cells(mesh), lagrange(mesh.dim, 2)

    def sample(cells: Selection, points: FloatArray) -> FloatArray:
        values, rows = function(cells, points), np.flatnonzero(bent[cells])
        if len(rows):
            chosen = rows + cells.start if isinstance(cells, slice) else cells[rows]
            own = points[None] if points.ndim == 2 else points[:, rows].swapaxes(0, 1)
            shifts = basis.values(own) @ offsets[chosen] @ mesh.gradients[chosen].swapaxes(1, 2)
            values[..., rows] = function(chosen, (own + shifts).swapaxes(0, 1))
        return values

    return sample


def to_shape(
    mesh: Mesh, cells: IntArray, face: int, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The true points and their outward unit normals, both (dim, q, n), for one face of n cells.

    A side that is not curved gives its own. Rank-local; a formula may raise InputError.

    Args:
        points: Barycentric coordinates in the face, (q, dim), or in the cell, (q, dim + 1).
    """
    dim = mesh.dim
    points = on_face(points, face) if points.shape[1] == dim else points
    x = mesh.points(cells, points)
    normals = np.repeat(mesh.normals(cells, face)[:, None], len(points), axis=1)
    chosen = np.flatnonzero(mesh.curved[cells, face])
    if not len(chosen):
        return x, normals
    assert mesh.cells.offsets is not None
    basis, cells = lagrange(dim, 2), cells[chosen]
    offsets = mesh.cells.offsets[cells].T
    x[..., chosen] += basis.values(points) @ offsets
    slopes = basis.tabulate(points, 1)[:, None] @ offsets
    jacobians = np.einsum("kiqn,kjn->ijqn", slopes, mesh.inverse_jacobians(cells))
    minors = cofactors(jacobians + np.eye(dim)[..., None, None])
    mapped = np.einsum("ijqn,jqn->iqn", minors, normals[..., chosen])

    given = np.flatnonzero(mesh.side_shapes[cells, face] >= 0)
    which = mesh.side_shapes[cells[given], face].repeat(len(points))
    sizes = mesh.face_diameters[cells[given], face].repeat(len(points))
    start = x[..., chosen[given]].T.reshape(-1, dim)
    found = project(mesh.shapes, (np.arange(len(start)), which), start, sizes)[0]
    x[..., chosen[given]] = found.reshape(-1, len(points), dim).T
    exact = distances(mesh.shapes, which, found, sizes)[1].reshape(-1, len(points), dim).T
    mapped[..., given] = np.where(exact.any(axis=0), exact, mapped[..., given])

    # A level may have either sign outside, so the side says which way is out.
    lengths = np.copysign(
        np.linalg.norm(mapped, axis=0), (mapped * normals[..., chosen]).sum(axis=0)
    )
    normals[..., chosen] = np.divide(mapped, lengths, normals[..., chosen], where=lengths != 0)
    return x, normals


def lag_notes(mesh: Mesh) -> list[str]:
    """A note if refinement could not put a vertex on its shape. Collective."""
    if mesh.cells.offsets is None:
        return []
    lags = np.linalg.norm(mesh.cells.offsets[:, lagrange(mesh.dim, 2).vertex_nodes], axis=2)
    lags /= mesh.face_diameters.max(axis=1, keepdims=True)
    lag, place, _ = largest(mesh, lags.ravel(), mesh.corners.reshape(-1, mesh.dim))
    note = (
        f"the vertex at {place} stays off its curved surface by {lag:.0%} of a cell's size, since "
        "it would fold a cell; use more faces along the curve there, or thicker cells"
    )
    return [note] if lag > _NEAR else []
