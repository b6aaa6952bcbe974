"""What the steps of an adaptive run tell of its quantities. Rank-local.

A sum of products of indicators falls as a quantity's error does, but is mostly far larger: it
knows no signs, and several quantities may share it. How much the quantities moved from one mesh
to the next gives the factor between the two.
"""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray

# The uncertainty is this multiple of the error that the last steps suggest.
_SAFETY = 2.5
# The steps that are looked at.
_REMEMBERED = 2
# A quantity may stand still by chance, so no factor is less than this share of the largest,
_POOLED = 0.3
# or less than these, after one, two and more refinements: the first meshes may say little.
_LEAST = 0.3, 0.1, 0.03
# A quantity that has a limit is known better once its worst cells have shrunk by this factor.
_SHRINKAGE, _BETTER = 16.0, 0.6
# Along an edge no cells get very small, and so it is given up at this many unknowns.
_LARGE = 300_000


@dataclass(frozen=True)
class Record:
    """One step, with a row for each case and a column for each quantity.

    Attributes:
        values: With the components on a third axis.
        bounds: The sums of products.
        scales: What the errors are relative to.
        finest: The size of the cells with the largest products, as a share of the body's.
        wanted: Which count.
    """

    dofs: int
    values: FloatArray
    bounds: FloatArray
    scales: FloatArray
    finest: FloatArray
    wanted: BoolArray


class History:
    """The steps so far."""

    def __init__(self) -> None:
        self.records: list[Record] = []

    def add(self, record: Record) -> None:
        self.records.append(record)

    def uncertainties(self) -> FloatArray:
        """How far each of the last values may be from its limit."""
        *earlier, now = self.records
        if not earlier:
            return _SAFETY * now.bounds
        factors = np.zeros(now.bounds.shape)
        for before in earlier[-_REMEMBERED:]:
            gain = np.maximum(before.bounds - now.bounds, before.bounds / 2)
            counts = now.wanted & (gain > 1e-12 * now.scales)
            factors = np.maximum(factors, _moved(before, now) / np.where(counts, gain, np.inf))
        factors = np.maximum(factors, _POOLED * min(factors.max(), 1.0))
        least = _LEAST[min(len(earlier), len(_LEAST)) - 1]
        return np.maximum(_SAFETY * factors, least) * now.bounds

    def unsettled(self, tolerance: float, least_cell: float) -> BoolArray:
        """Which of the quantities seem to have no limit."""
        *earlier, now = self.records
        found = np.zeros(now.bounds.shape, bool)
        for before in earlier:
            is_deep = (now.finest < least_cell) | (now.dofs > max(_LARGE, 8 * before.dofs))
            stays = (now.bounds > _BETTER * before.bounds) & (
                _moved(before, now) > tolerance * now.scales
            )
            found = np.where(before.finest >= _SHRINKAGE * now.finest, is_deep & stays, found)
        return found & now.wanted


def _moved(before: Record, now: Record) -> FloatArray:
    return np.asarray(np.abs(now.values - before.values).max(axis=2))
