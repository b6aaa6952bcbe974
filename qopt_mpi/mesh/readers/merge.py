"""Find the nodes that coincide."""

from collections.abc import Mapping

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, first_places
from qopt_mpi.mesh.readers.shapes import EDGES, Shape

# Things coincide if they are nearer than this share of the cells' size there.
NEAR = 1e-3


def coincident(points: FloatArray, cells: Mapping[Shape, IntArray]) -> IntArray:
    """For each point, the first corner of a cell that lies at its place, or else itself."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    shortest = np.full(len(points), np.inf)
    for shape, corners in cells.items():
        lengths = np.full(len(corners), np.inf)
        for a, b in EDGES[shape]:
            length = np.linalg.norm(points[corners[:, a]] - points[corners[:, b]], axis=1)
            lengths = np.minimum(lengths, np.where(length > 0, length, np.inf))
        np.minimum.at(shortest, corners, lengths[:, None])
    same, used = np.arange(len(points)), np.flatnonzero(shortest < np.inf)
    if not len(used):
        return same
    # Equal points go first, as any number of them would crowd out the near ones.
    places, at = np.unique(points[used], axis=0, return_inverse=True)
    at = at.ravel()
    reach = np.full(len(places), np.inf)
    np.minimum.at(reach, at, NEAR * shortest[used])
    distances, others = KDTree(places).query(places, 8, distance_upper_bound=reach.max())
    near = distances <= np.minimum(reach[:, None], reach.take(others, mode="clip"))
    links = coo_matrix((near[near], (np.nonzero(near)[0], others[near])), (len(places),) * 2)
    count, cluster = connected_components(links, directed=False)
    same[used] = used[first_places(cluster[at], count)[cluster[at]]]
    return same
