"""Finding points in the true body, whose cells are the images of their quadratic maps.

Such a point may lie a little outside its flat cell. It is not moved: the cell's polynomials are
extended to it. All collective.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.curved import bent_cells
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.search.points import Key, find, key_of, locate
from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.reference import lagrange

# As shares of a cell's height: how far a quadratic map may miss its surface, and what is a tie.
_MISS, _TIE = 0.02, 1e-9
_STEPS = 8


def find_in_body(mesh: Mesh, points: FloatArray) -> tuple[Pieces, IntArray]:
    """As `find`, but by the true boundary and the true interfaces between regions."""
    pieces, counts = find(mesh, points)
    if mesh.cells.offsets is None or not len(points):
        return pieces, counts
    true, depths = _in_bent_cells(mesh, points)
    labels, best = np.full(len(points), -1), np.full(len(points), -np.inf)
    np.maximum.at(labels, pieces.source, mesh.cells.labels[pieces.cells])
    np.maximum.at(best, true.source, depths)
    labels, best = global_max(mesh.comm, labels), global_max(mesh.comm, best)
    crosses = (mesh.cells.labels[true.cells] != labels[true.source]) & (depths > _TIE)
    crosses &= true.corners.min(axis=(1, 2)) < -_TIE
    is_outside = (counts[true.source] == 0) & (depths > -_MISS)
    true = true[np.flatnonzero((crosses | is_outside) & (depths >= best[true.source] - _TIE))]
    found = global_sum(mesh.comm, np.bincount(true.source, minlength=len(points)))
    kept = pieces[np.flatnonzero(found[pieces.source] == 0)]
    return Pieces.concatenate([kept, true], 0, mesh.dim), np.where(found > 0, found, counts)


def locate_in_body(
    mesh: Mesh, points: FloatArray, key: Key, notes: list[str] | None = None
) -> Pieces:
    """As `locate`, likewise. It is for reading values: a load must act within its cell."""
    pieces, counts = find_in_body(mesh, points)
    pieces = replace(pieces, measure=1 / counts[pieces.source])
    if len(missing := np.flatnonzero(counts == 0)) == 0:
        return pieces
    moved = locate(mesh, points[missing], lambda k: key_of(key, missing[k]), notes)
    return Pieces.concatenate([pieces, replace(moved, source=missing[moved.source])], 0, mesh.dim)


def _in_bent_cells(mesh: Mesh, points: FloatArray) -> tuple[Pieces, FloatArray]:
    """Points near owned bent cells, and the least coordinate of their preimages. Rank-local."""
    assert mesh.cells.offsets is not None
    cells = np.flatnonzero(bent_cells(mesh)[mesh.owned])
    centres = mesh.corners[cells].mean(axis=1)
    radii = 1.2 * np.linalg.norm(mesh.corners[cells] - centres[:, None], axis=2).max(axis=1)
    tree = cKDTree(points.clip(-1e150, 1e150))
    near = np.flatnonzero(tree.query(centres)[0] <= radii)
    lists = tree.query_ball_point(centres[near], radii[near])
    cells = cells[near].repeat(list(map(len, lists)))
    source = np.concatenate([[], *lists]).astype(np.int64)

    gradients = mesh.gradients[cells]
    places = np.einsum("nid,nd->ni", gradients, points[source] - mesh.corners[cells, 0])
    places[:, 0] += 1
    shifts = mesh.cells.offsets[cells] @ gradients.swapaxes(1, 2)
    return Pieces(source, cells, places[:, None], np.ones(len(cells))), _depths(places, shifts)


def _depths(places: FloatArray, shifts: FloatArray) -> FloatArray:
    """The least λ of y, where y + shifts(y) = places, by Newton's method; -inf if that fails."""
    dim, y = places.shape[1] - 1, places.clip(0, None)
    basis, y = lagrange(dim, 2), y / y.sum(axis=1, keepdims=True)
    for _ in range(_STEPS):
        misfit = (places - y - np.einsum("nk,nki->ni", basis.values(y), shifts))[:, 1:]
        slopes = np.eye(dim) + np.einsum("jnk,nki->nij", basis.tabulate(y, 1), shifts[..., 1:])
        slopes[np.abs(np.linalg.det(slopes)) < _TIE] = np.eye(dim)
        y[:, 1:] += np.linalg.solve(slopes, misfit[..., None])[..., 0].clip(-0.5, 0.5)
        y[:, 0] = 1 - y[:, 1:].sum(axis=1)
    return np.where(np.abs(misfit).max(axis=1) < _TIE, y.min(axis=1), -np.inf)
