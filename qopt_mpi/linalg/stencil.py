"""Where the mesh repeats itself, so do the rows of every level's matrix. Rank-local.

Deep inside a regular block the rows of one tile of 4 × 4 unknowns stand for all. The others are
never computed or stored, and a product with them needs no column numbers.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.jit.compiler import LANES, Compiled, compiled

# No row reaches farther than a tile. One more tile keeps clear of the block's edge, where rows
# differ or belong to another rank too.
TILE = 4
# The tiles in one dense product.
_BAND = 768
# The tiles in one step of the kernel.
_BLOCK = 4 * LANES


@dataclass(frozen=True)
class Tiles:
    """Unknowns on a lattice. All tiles but the outermost are *deep*, and have the same rows.

    Attributes:
        index: The local unknowns, shape (16, tiles along y, tiles along x).
    """

    index: IntArray

    @cached_property
    def deep(self) -> IntArray:
        """The unknowns of the deep tiles, shape (16, n)."""
        return self.index[:, 1:-1, 1:-1].reshape(TILE**2, -1)

    def needed(self, count: int) -> BoolArray:
        """The rows that must be computed: all but those of the deep tiles after the first."""
        needed = np.ones(count, bool)
        needed[self.deep[:, 1:]] = False
        return needed


def stencil_kernel(comm: MPI.Comm, size: int) -> Compiled | None:
    """The compiled product for a matrix of this global size. Collective."""
    source = Path(__file__).with_suffix(".c")
    return compiled(comm, size, source, W=LANES, BLOCK=_BLOCK, PLACES=TILE**2)


class Stencil:
    """The rows of the deep tiles, taken from a matrix that has those of the first.

    Attributes:
        weights: Shape (16, k).
        columns: The k columns of the first deep tile, as places in `tiles.index`.
    """

    def __init__(self, tiles: Tiles, matrix: sparse.csr_matrix) -> None:
        self.tiles = tiles
        rows = matrix[tiles.deep[:, 0]]
        weights = rows[:, tiles.index[:, :3, :3].ravel()].toarray()
        assert np.count_nonzero(weights) == np.count_nonzero(rows.data)
        used = np.flatnonzero(weights.any(axis=0))
        self.weights = weights[:, used]
        self.columns = np.unravel_index(used, (TILE**2, 3, 3))

    @cached_property
    def bands(self) -> list[tuple[IntArray, IntArray, IntArray]]:
        """Rows of tiles that fit in cache: what each reads, where columns start, what it writes."""
        bands: list[tuple[IntArray, IntArray, IntArray]] = []
        index = self.tiles.index
        step = 1 + _BAND // index.shape[2]
        for start in range(0, index.shape[1] - 2, step):
            band = index[:, start : start + step + 2]
            starts = np.ravel_multi_index(self.columns, band.shape)
            bands.append((np.append(band, (0, 0)), starts, band[:, 1:-1, 1:-1].copy()))
        return bands

    @cached_property
    def terms(self) -> tuple[int | np.ndarray, ...]:
        """What the kernel takes before the two vectors."""
        index = self.tiles.index.swapaxes(0, 1).astype(np.int32, "C")
        rows, used = np.nonzero(self.weights)
        starts = np.searchsorted(rows, np.arange(TILE**2 + 1)).astype(np.int64)
        columns = np.column_stack(self.columns).astype(np.int64)[used]
        ring = np.zeros(index[:3].size + _BLOCK)
        return len(index), index.shape[2], index, starts, self.weights[rows, used], columns, ring

    def apply(self, vector: FloatArray, result: FloatArray, library: Compiled | None) -> None:
        """Overwrite the deep rows of a product."""
        if library is not None:
            library.apply(*self.terms, vector, result)
            return
        for read, starts, written in self.bands:
            _, count, width = written.shape
            values, length = vector.take(read), count * (width + 2)
            windows: FloatArray = np.ndarray(
                (len(values) - length + 1, length), float, values, 0, (8, 8)
            )
            product = self.weights @ windows[starts]
            result[written] = product.reshape(-1, count, width + 2)[..., :width]

    def rows(self, wanted: BoolArray) -> sparse.csr_matrix:
        """Those of the wanted rows that were not computed, in a square matrix."""
        index, deep = self.tiles.index, self.tiles.deep
        offsets, rows, columns, values = np.ravel_multi_index(self.columns, index.shape), [], [], []
        for unknowns, weights in zip(deep, self.weights, strict=True):
            tiles, used = 1 + np.flatnonzero(wanted[unknowns[1:]]), np.flatnonzero(weights)
            shifts = tiles + 2 * (tiles // (index.shape[2] - 2))
            columns.append(index.take(shifts[:, None] + offsets[used]).ravel())
            rows.append(np.repeat(unknowns[tiles], len(used)))
            values.append(np.tile(weights[used], len(tiles)))
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_matrix(entries, (len(wanted), len(wanted)))
