"""The vertices at which a solution is singular, found from its indicators. Collective.

A vertex is as *high* as the mean logarithm of its cells' indicators. Bisection lowers it at a
rate that the degree gives where the solution is smooth, and that is α for r^α in 2D.
A *peak* is a vertex that stands far above its neighbours, or above them and falls slowly.
"""

import numpy as np

from qopt_mpi.arrays import FloatArray, compact
from qopt_mpi.mesh.mesh import Mesh

SLOWEST = 0.05
# In octaves: how far a peak stands above its neighbours, at first sight and once it falls slowly.
_PROMINENT, _ABOVE = 2.0, 0.3
# As a share of the smooth rate.
_SLOW = 0.65
# At other slow vertices, as along an edge in 3D, local problems miss about this factor.
_EDGE = 1.5


class Singularities:
    """What is known of the vertices of each owned cell. Arrays have the shape (n_owned, dim + 1).

    Args:
        levels: The binary logarithm of each owned cell's indicator.
        smooth: The octaves by which a bisection lowers a smooth solution's.
        before: The `memory` of the last mesh at the same vertices, and NaN at new ones.

    Attributes:
        margins: How far a vertex stands above all its neighbours, if it does.
        rates: Octaves for each bisection, or NaN where that has not been seen.
        ages: The bisections over which it has fallen slowly.
    """

    def __init__(
        self, mesh: Mesh, levels: FloatArray, smooth: float, before: FloatArray | None
    ) -> None:
        self.dim = mesh.dim
        heights, sizes, self.margins = _by_vertex(mesh, levels)
        before = np.full((*heights.shape, 5), np.nan) if before is None else before
        height, size, rates, ages, was_peak = np.moveaxis(before, 2, 0)
        times = size - sizes
        # Fewer bisections than halve a cell show its changing shape more than the rate.
        is_seen = times > mesh.dim - 0.6
        fall = (height - heights) / np.maximum(times, 1)
        self.rates = np.where(is_seen, np.clip(fall, SLOWEST, smooth), rates)
        self.is_slow = self.rates < _SLOW * smooth
        self.ages = np.where(self.is_slow, ages + np.where(is_seen, times, 0), 0)
        self.is_prominent = self.margins > _PROMINENT
        stays = self.is_slow & ((self.margins > _ABOVE) | (was_peak == 1))
        self.is_peak = self.is_prominent | stays
        waits = np.isfinite(times) & ~is_seen
        heights, sizes = np.where(waits, height, heights), np.where(waits, size, sizes)
        self.memory = np.stack([heights, sizes, self.rates, self.ages, self.is_peak], axis=2)

    def unseen(self) -> FloatArray:
        """For each cell, its squared error over what local problems of a conforming U see.

        These see about what halving the cell would gain. Further halvings add a geometric series.
        """
        series = 1 / (1 - np.exp2(-self.dim * self.rates))
        factors = np.where(self.is_peak, series, _EDGE)
        return np.asarray(np.where(self.is_slow, factors, 1.0).max(axis=1))


def _by_vertex(mesh: Mesh, levels: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The height, the mean logarithm of the cells' volumes, and the margin."""
    labels, count = compact(mesh.cells.vertices)
    flat, own = labels.ravel(), labels[mesh.owned]
    counts = np.bincount(flat, minlength=count)
    heights, sizes = (
        (np.bincount(flat, values.repeat(mesh.dim + 1), count) / counts)[own]
        for values in (mesh.halo.extend(levels), np.log2(mesh.volumes))
    )
    leads = heights - np.sort(heights, axis=1)[:, -2:-1]
    margins = np.full(count, np.inf)
    np.minimum.at(margins, flat, mesh.halo.extend(leads).ravel())
    return heights, sizes, np.maximum(margins, 0.0)[own]
