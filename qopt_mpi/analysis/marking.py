"""How often to bisect each cell, so that the error falls by a given factor. Collective.

A bisection divides a cell's indicator by 2^s. Where the solution is smooth, the degree gives that
rate s; elsewhere it is measured against the cell's parent. Each cell is bisected until it is
expected below one threshold, which spreads the error evenly. The threshold comes from whole
counts in a histogram, and so does not depend on the partition.

Around a singular vertex the mesh is graded at once: only the children that touch it are bisected
again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, floor, log

import numpy as np

from qopt_mpi.analysis.singularities import SLOWEST, Singularities
from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.refine import Refinement, room_to_bisect
from qopt_mpi.parallel import global_max, global_sum

# The histogram: bins to a factor of two, their number, and classes to a unit of the rate.
_PER_OCTAVE, _BINS, _PER_RATE = 16, 2048, 4
# The most bisections of a whole cell in one step, by dimension, and of the cells at a peak.
_MOST, _DEEPEST = {1: 4, 2: 4, 3: 3}, 24
# The scatter of an indicator, in octaves.
_SCATTER = 1.0
# A peak that does not stand out may be a layer not yet resolved: so many bisections for each seen.
_TRUST = 2
# A peak goes this many octaves below the threshold: that costs little, and its indicators are low.
_DEEPER = 2.0
# All peaks together keep at most this share of the error.
_PEAKS = 0.1


@dataclass(frozen=True)
class Marks:
    """The arguments of `bisect`, for the owned cells."""

    times: IntArray
    towards: IntArray


@dataclass(frozen=True)
class Ancestry:
    """The indicator, volume and rate of each owned cell's parent, all as powers of two.

    Attributes:
        vertices: The `memory` of the singularities.
    """

    levels: FloatArray
    sizes: FloatArray
    rates: FloatArray
    vertices: FloatArray


class Marking:
    """The indicators of a mesh, with the rates at which bisection will reduce them.

    Args:
        indicators: Each owned cell's share of a squared norm, or of a product of two norms.
        order: That of the norms in h, for a smooth solution.
        is_conforming: Whether no jumps tell of the error at singularities.

    Attributes:
        unseen: The factor by which the indicators' sum falls short, for that reason.
        stuck: The share of the indicators in cells that are too small to be cut.
    """

    def __init__(
        self,
        mesh: Mesh,
        indicators: FloatArray,
        order: int,
        parents: Ancestry | None = None,
        is_conforming: bool = False,
    ) -> None:
        self.mesh, self._smooth = mesh, 1 + 2 * order / mesh.dim
        top = global_max(mesh.comm, indicators.max(initial=np.finfo(float).tiny))
        self._top = ceil(np.log2(top)) + 4 + 1 / 3  # Exact powers of two are at no bin's edge.
        with np.errstate(divide="ignore"):
            self._seen = np.maximum(np.log2(indicators), self._top - _BINS / _PER_OCTAVE + 1)
        self._sizes = np.log2(mesh.volumes[mesh.owned])
        vertices = None if parents is None else parents.vertices
        self._found = found = Singularities(mesh, self._seen, self._smooth, vertices)
        factors = found.unseen() if is_conforming else np.ones(mesh.n_owned)
        self._levels = self._seen + np.log2(factors)
        self._rates = self._measure_rates(parents)
        self._room = room_to_bisect(mesh, np.full(mesh.n_owned, _DEEPEST)) > 0
        # Grading leaves rings of smooth cells, each about as accurate as that around the peak.
        at_peak = found.is_peak.any(axis=1)
        self._peak_cells = global_sum(mesh.comm, int(at_peak.sum()))
        height = at_peak * ((found.margins * found.is_peak).max(axis=1) + np.log2(factors))
        classes = np.maximum(np.rint(_PER_RATE * self._rates), 1).astype(np.int64) * self._room
        bins = (_PER_OCTAVE * (self._top - self._levels + height * self._room)).astype(np.int64)
        bins = np.minimum(bins, _BINS - 1)
        size = _BINS * (ceil(_PER_RATE * self._smooth) + 1)
        counts = global_sum(mesh.comm, np.bincount(classes * _BINS + bins, minlength=size))
        self._classes, self._bins = classes, bins
        self._histogram = _Histogram(counts)
        whole = factors * indicators
        sums = global_sum(
            mesh.comm, np.array([whole.sum(), whole[~self._room].sum(), indicators.sum()])
        )
        self.unseen = float(sums[0] / sums[2]) if sums[0] else 1.0
        self.stuck = float(sums[1] / sums[0]) if sums[0] else 0.0
        # In whole bins, like all that the marks depend on.
        level = floor(_PER_OCTAVE * (self._top - np.log2(max(sums[0], top))))
        self._total = 2.0 ** (-(level + 0.5) / _PER_OCTAVE)

    def mark(self, reduction: float, growth: float) -> Marks:
        """Towards this factor in the sum of the indicators, with about `growth` times the cells.

        If one step cannot do it, the steps that can are made equal.
        """
        wanted, most, predict = (
            reduction * self._total,
            _MOST[self.mesh.dim],
            self._histogram.predict,
        )
        final = _first(lambda threshold: predict(threshold, 64)[0] <= wanted)
        # The rest need not get ahead of the cells that converge slowest.
        now, least = predict(-_BINS, most)[0], predict(2 * _BINS, most)[0]
        wanted = max(wanted, least + min(least / 4, (now - least) / 4))
        threshold = _first(lambda threshold: predict(threshold, most)[0] <= wanted)
        needed = predict(threshold, most)[1]
        if needed > growth:
            growth = needed ** (1 / ceil(log(needed) / log(growth)))
            threshold = _first(lambda threshold: predict(threshold, most)[1] >= growth)
        share = -np.log2(_PEAKS * reduction * self._total / max(self._peak_cells, 1))
        below = max(max(final, threshold) / _PER_OCTAVE + _DEEPER, share)
        excess, found = self._levels - self._top + below, self._found
        depths = np.ceil(excess[:, None] / np.nan_to_num(found.rates, nan=1.0))
        deepest = np.where(found.is_prominent, _DEEPEST, np.minimum(_TRUST * found.ages, _DEEPEST))
        return Marks(
            _times(self._classes, self._bins, threshold, most),
            (np.clip(depths, 0, deepest) * found.is_peak).astype(np.int64),
        )

    def ancestry(self, refinement: Refinement) -> Ancestry:
        """What the marking of the refined mesh needs of this one."""
        rows = refinement.inherit(np.column_stack([self._seen, self._sizes, self._rates]))
        levels, sizes, rates = rows.T
        return Ancestry(levels, sizes, rates, refinement.inherit_at_vertices(self._found.memory))

    def _measure_rates(self, parents: Ancestry | None) -> FloatArray:
        """By cell. Those at a peak count as smooth, as their rings will be."""
        if parents is None:
            return np.full(len(self._sizes), self._smooth)
        times = np.rint(parents.sizes - self._sizes)
        fall = parents.levels - self._seen + _SCATTER
        rates = np.where(times > 0, fall / np.maximum(times, 1), parents.rates)
        is_ring = (times > _MOST[self.mesh.dim] + 1) | self._found.is_peak.any(axis=1)
        return np.where(is_ring, self._smooth, np.clip(rates, SLOWEST, self._smooth))


class _Histogram:
    """The cells of all ranks, by their class of rate and their bin below the top."""

    def __init__(self, counts: IntArray) -> None:
        used = np.flatnonzero(counts)
        self.classes, self.bins = np.divmod(used, _BINS)
        self.cells = counts[used] / counts.sum()
        self.sums = counts[used] * np.exp2(-(self.bins + 0.5) / _PER_OCTAVE)
        # The children of a smooth cell are alike. Of any other, few keep the error.
        rates = self.classes / _PER_RATE
        self.gains = np.maximum(rates - 1, np.minimum(rates, 1) / 2)

    def predict(self, threshold: int, most: int) -> tuple[float, float]:
        """The sum of the indicators after a step to this bin, and the growth of the mesh."""
        times = _times(self.classes, self.bins, threshold, most)
        return float(self.sums @ np.exp2(-self.gains * times)), float(self.cells @ np.exp2(times))


def _times(classes: IntArray, bins: IntArray, threshold: int, most: int) -> IntArray:
    """The bisections that take cells below the bin `threshold`. Class 0 cannot be cut."""
    times = -((bins - threshold) * _PER_RATE // (_PER_OCTAVE * np.maximum(classes, 1)))
    return np.asarray(np.minimum(np.maximum(times, 0), most) * (classes > 0))


def _first(holds: Callable[[int], bool]) -> int:
    """The first threshold from which on a condition holds, or else the last."""
    low, high = 0, 2 * _BINS
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle + 1, high)
    return low
