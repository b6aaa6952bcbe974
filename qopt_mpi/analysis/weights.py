"""The weights that give a point source, or a line in 3D, a finite error. Collective.

They are (D_K / diam Ω)^α, with D_K the largest distance of a vertex of K from the nearest source.
"""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import cKDTree

from qopt_mpi.arrays import FloatArray, compact, first_places
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.quadrature import piece_batches
from qopt_mpi.loads.functionals import Load, PieceLoad
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, together
from qopt_mpi.parallel.nearby import offer
from qopt_mpi.reference import simplex_rule

# α is this much more than the least that makes the energy finite.
_MARGIN = 0.9


def source_weights(form: Form, loads: Iterable[Load]) -> FloatArray | None:
    """The square of each owned cell's weight, or None if the energy is finite."""
    mesh = form.mesh
    singular = [load for load in loads if isinstance(load, PieceLoad) and load.is_singular]
    by_power: dict[float, list[PieceLoad]] = {}
    for load in singular:
        with together(mesh.comm):
            power = _power(form, load)
        if (power := global_max(mesh.comm, power)) > 0:
            by_power.setdefault(power, []).append(load)
    if not by_power:
        return None
    labels, count = compact(mesh.cells.vertices[mesh.owned])
    vertices = mesh.corners.reshape(-1, mesh.dim)[first_places(labels, count)]
    diameter, weights = mesh.diagonal(), np.ones(mesh.n_owned)
    for power, alike in by_power.items():
        distances = _distances(mesh, vertices, _sources(mesh, alike)) / diameter
        weights = np.minimum(weights, (distances ** (2 * power))[labels.T].max(axis=0))
    return weights


def _power(form: Form, load: PieceLoad) -> float:
    """α for this rank's pieces of a load, or 0 if there are none. Rank-local."""
    mesh, pieces = form.mesh, load.pieces
    spanned = pieces.corners.shape[1] - 1
    for batch in piece_batches(pieces[:1], form.basis, simplex_rule(spanned, 0), mesh):
        derivatives = load.density(batch, mesh.points(batch.cells, batch.points)).ndim - 3
        codimension = mesh.dim - spanned
        if mesh.axisymmetric:
            radii = mesh.points(pieces.cells, pieces.corners.swapaxes(0, 1))[0]
            codimension += bool((radii <= 1e-9 * mesh.face_diameters[pieces.cells, 0]).any())
        return float(codimension / 2 + derivatives - form.order + _MARGIN)
    return 0.0


def _sources(mesh: Mesh, loads: list[PieceLoad]) -> FloatArray:
    """The mean place of the pieces in each owned cell that has any, shape (n, dim)."""
    cells = np.concatenate([load.pieces.cells for load in loads])
    sums = np.concatenate([np.einsum("nki->in", load.pieces.corners) for load in loads], axis=1)
    totals = np.array([np.bincount(cells, row, mesh.n_owned) for row in sums])
    cut = np.flatnonzero(totals.sum(axis=0))
    return np.einsum("in,nid->nd", totals[:, cut] / totals[:, cut].sum(axis=0), mesh.corners[cut])


def _distances(mesh: Mesh, places: FloatArray, sources: FloatArray) -> FloatArray:
    """From each place to the nearest source of any rank."""

    def nearest(points: FloatArray) -> FloatArray:
        if not len(points) or not len(places):
            return np.full(len(places), np.inf)
        return np.asarray(cKDTree(points, balanced_tree=False).query(places)[0])

    # One source of every rank tells how far away a nearer one can be.
    found = nearest(np.vstack([sources, *mesh.comm.allgather(sources[:1])]))
    # The bits of their coordinates serve as keys.
    keys = np.ascontiguousarray(sources).view(np.int64)
    others = offer(mesh.comm, places.T, found.max(initial=0.0), sources.T, keys)[1]
    return np.minimum(found, nearest(others.view(float)))
