"""Values at the boundary of a material, from linear fits to the values of the cells nearby.

At a vertex inside, the mean over its cells is nearly of second order. At the boundary those all
lie to one side. As in Zienkiewicz and Zhu's patch recovery, a plane is then fitted to the patches
of the vertex and of its neighbours. Each patch is summed up in its normal equations, so that one
layer of ghosts is enough.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray, compact
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.measure import weighted
from qopt_mpi.mesh.nodes import shared_nodes

# A plane is not followed further than this many standard deviations of its points.
_REACH = 6.0


class Fitted(NamedTuple):
    """Values (n, k) at one vertex each of n owned cells."""

    cells: IntArray
    vertices: IntArray
    values: FloatArray


def fitted_at_boundaries(field: Field, regions: IntArray) -> Fitted:
    """The fits at the regions' boundaries, for a field of degree 0 with ghosts. Collective."""
    mesh, dim = field.mesh, field.mesh.dim
    joined = regions[:, None] == mesh.across(regions)
    nodes = shared_nodes(mesh, 1, joined)
    on_rim = nodes.touching(mesh.boundary | ~joined)[nodes.labels]
    first = mesh.halo.update(np.einsum("nv->n", on_rim))
    near = np.zeros(nodes.count, bool)
    near[nodes.labels[first]] = True
    cells = np.flatnonzero(np.einsum("nv->n", near[nodes.labels]))
    labels, count = compact(nodes.labels[cells])
    corners, inner = mesh.corners[cells], first[cells]

    # A value is its cell's mean, and so belongs to the centre of the cell's measure.
    shares = 1 + weighted(mesh, cells, np.eye(dim + 1), np.ones((dim + 1, len(cells)))).T / (
        (dim + 1) * weighted(mesh, cells, centre(dim), np.ones((1, len(cells)))).T
    )
    arms = np.einsum("nv,nvd->nd", shares / (dim + 2), corners)[:, None] - corners
    sums = np.zeros((len(cells), dim + 1, dim + 1 + field.coefficients.shape[1]))
    sums[:, 0, 0], sums[:, 0, dim + 1 :] = 1, field.coefficients[cells, :, 0]
    patches = _at_vertices(sums, arms, labels, count)
    labels, arms, cells = labels[inner], arms[inner], cells[inner]
    sums = np.zeros((mesh.n_local, *sums.shape[1:]))
    sums[cells] = sum(_shifted(patches[labels[:, v]], -arms[:, v]) for v in range(dim + 1))
    wide = _at_vertices(mesh.halo.update(sums)[cells], arms, labels, count)

    rows, vertices = np.nonzero(on_rim[cells] & (cells < mesh.n_owned)[:, None])
    wanted, places = np.unique(labels[rows, vertices], return_inverse=True)
    return Fitted(cells[rows], vertices, _at_origin(wide[wanted])[places])


def _shifted(sums: FloatArray, offsets: FloatArray) -> FloatArray:
    """Sums of (1, x) ⊗ (1, x, values), with x + offsets in the place of x."""
    found, dim = sums.copy(), offsets.shape[1]
    found[:, 1:] += offsets[:, :, None] * found[:, :1]
    found[:, :, 1 : dim + 1] += found[:, :, :1] * offsets[:, None]
    return found


def _at_vertices(sums: FloatArray, arms: FloatArray, labels: IntArray, count: int) -> FloatArray:
    """Add up the sums of cells at their vertices, from which `arms` lead to their origins."""
    n, total = len(sums), np.zeros((count, sums.shape[1] * sums.shape[2]))
    for vertex, own in enumerate(labels.T):
        picks = sparse.csc_matrix((np.ones(n), own, np.arange(n + 1)), (count, n))
        total += picks @ _shifted(sums, arms[:, vertex]).reshape(n, total.shape[1])
    return total.reshape(count, *sums.shape[1:])


def _at_origin(sums: FloatArray) -> FloatArray:
    """The fitted values, or the means where the points do not determine them."""
    dim, sums = sums.shape[1] - 1, sums / sums[:, :1, :1]
    middle, means = sums[:, 0, 1 : dim + 1], sums[:, 0, dim + 1 :]
    spread = _shifted(sums, -middle)[:, 1:, 1:]
    floor = 1e-12 * np.einsum("nii->n", sums[:, 1:, 1 : dim + 1])[:, None, None] * np.eye(dim)
    weights = np.linalg.solve(spread[..., :dim] + floor, middle[..., None])[..., 0]
    weights *= np.einsum("nd,nd->n", weights, middle)[:, None] < _REACH**2
    return np.asarray(means - np.einsum("nd,ndk->nk", weights, spread[..., dim:]))
