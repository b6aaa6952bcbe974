"""The weights that give a point source, or a line in 3D, a finite error. Collective.

They are (D_K / diam Ω)^α, with D_K about the largest distance of cell K from the nearest source.
"""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import cKDTree

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.quadrature import piece_batches
from qopt_mpi.loads.functionals import Load, PieceLoad
from qopt_mpi.parallel import together
from qopt_mpi.reference import simplex_rule

# α is this much more than the least that makes the energy finite.
_MARGIN = 0.9
# The source found may be this share further away than the nearest, which is much faster.
_SLACK = 0.25


def source_weights(form: Form, loads: Iterable[Load]) -> FloatArray | None:
    """The square of each owned cell's weight, or None if the energy is finite."""
    mesh = form.mesh
    singular = [load for load in loads if isinstance(load, PieceLoad) and load.is_singular]
    if not singular:
        return None
    with together(mesh.comm):
        own = np.vstack([_sources(form, load) for load in singular])
    sources = np.unique(np.vstack(mesh.comm.allgather(own)), axis=0)
    if not len(sources):
        return None
    lower, upper = mesh.bounds()
    weights = np.ones(mesh.n_owned)
    for power in np.unique(sources[:, 0]):
        tree = cKDTree(sources[sources[:, 0] == power, 1:])
        for part in chunks(mesh.n_owned, 1):
            distances = tree.query(mesh.points(part, centre(mesh.dim))[:, 0].T, eps=_SLACK)[0]
            distances += mesh.face_diameters[part].max(axis=1) / 2
            weights[part] = np.minimum(
                weights[part], (distances / np.linalg.norm(upper - lower)) ** (2 * power)
            )
    return weights


def _sources(form: Form, load: PieceLoad) -> FloatArray:
    """α and the middle of each of a load's pieces, shape (n, 1 + dim). Rank-local."""
    mesh, spanned = form.mesh, load.pieces.corners.shape[1] - 1
    found = [np.empty((0, 1 + mesh.dim))]
    for batch in piece_batches(load.pieces, form.basis, simplex_rule(spanned, 0)):
        x = mesh.points(batch.cells, batch.points)
        derivatives = load.density(batch, x).ndim - 3
        on_axis = mesh.axisymmetric & (x[0, 0] <= 1e-9 * mesh.face_diameters[batch.cells, 0])
        power = (mesh.dim - spanned + on_axis) / 2 + derivatives - form.order + _MARGIN
        found.append(np.column_stack([power, x[:, 0].T]))
    return np.vstack(found)
