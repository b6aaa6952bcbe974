"""Where the mesh repeats itself, so do the rows of every level's matrix. Rank-local.

Deep inside a regular block the rows of one tile of 4 × 4 unknowns stand for all. The others are
never computed or stored, and a product with them is a dense matrix product.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.methods.plate.splines import Unknowns

# No row reaches farther than a tile. One more tile keeps clear of the block's edge, where rows
# differ or belong to another rank too.
_TILE = 4
_LEAST_TILES = 8


@dataclass(frozen=True)
class Tiles:
    """Unknowns on a lattice. All tiles but the outermost are *deep*, and have the same rows.

    Attributes:
        index: The local unknowns, shape (16, tiles along x, tiles along y).
    """

    index: IntArray

    @classmethod
    def inside(cls, block: FloatArray | None, unknowns: Unknowns, owned: int) -> "Tiles | None":
        """Those of a regular block with these two corners, in units of level 0, if it is large."""
        if block is None:
            return None
        level = int(unknowns.levels.max(initial=0))
        step = 2.0 ** (level - 1)
        # Nodes lie on multiples of the step, and splines between.
        shift = 0.5 if level else 0.0
        first = np.ceil(block[0] / step) + _TILE
        counts = ((block[1] / step - first) // _TILE - 1).astype(int)
        if counts.min() < _LEAST_TILES:
            return None
        grid = np.full(counts * _TILE + 2, -1, np.intp)
        for part in chunks(owned, 4):
            x, y = (unknowns.points[:, part] / step + (1.5 - shift - first)[:, None]).astype(
                np.intp
            )
            places = x.clip(0, len(grid) - 1), y.clip(0, grid.shape[1] - 1)
            grid[places] = np.where(
                unknowns.levels[part] == level, np.arange(part.start, part.stop), -1
            )
        tiled = grid[1:-1, 1:-1].reshape(counts[0], _TILE, counts[1], _TILE).transpose(1, 3, 0, 2)
        return cls(tiled.reshape(_TILE**2, *counts)) if tiled.min() >= 0 else None

    @cached_property
    def deep(self) -> IntArray:
        """The unknowns of the deep tiles, shape (16, n)."""
        return self.index[:, 1:-1, 1:-1].reshape(_TILE**2, -1)

    def needed(self, count: int) -> BoolArray:
        """The rows that must be computed: all but those of the deep tiles after the first."""
        needed = np.ones(count, bool)
        needed[self.deep[:, 1:]] = False
        return needed


class Stencil:
    """The rows of the deep tiles, taken from a matrix that has those of the first.

    Attributes:
        weights: Shape (16, k).
        offsets: The k columns of the first deep tile, as flat places in `tiles.index`.
    """

    def __init__(self, tiles: Tiles, matrix: sparse.csr_matrix) -> None:
        self.tiles, shape = tiles, tiles.index.shape
        rows = matrix[tiles.deep[:, 0]]
        weights = rows[:, tiles.index[:, :3, :3].ravel()].toarray()
        assert np.count_nonzero(weights) == np.count_nonzero(rows.data)
        used = np.flatnonzero(weights.any(axis=0))
        self.weights = weights[:, used]
        self.offsets = np.ravel_multi_index(np.unravel_index(used, (shape[0], 3, 3)), shape)

    def apply(self, vector: FloatArray, result: FloatArray) -> None:
        """Overwrite the deep rows of a product."""
        _, across, along = self.tiles.index.shape
        values = np.append(vector.take(self.tiles.index), (0.0, 0.0))
        for start in range(0, across - 2, step := 1 + 512 // along):
            count = min(step, across - 2 - start)
            columns = sliding_window_view(values, count * along)[self.offsets + start * along]
            product = (self.weights @ columns).reshape(-1, count, along)
            result[self.tiles.index[:, start + 1 : start + count + 1, 1:-1]] = product[..., :-2]

    def rows(self, wanted: BoolArray) -> sparse.csr_matrix:
        """Those of the wanted rows that were not computed, in a square matrix."""
        index, deep = self.tiles.index, self.tiles.deep
        place, tile = np.nonzero(wanted[deep] & (np.arange(deep.shape[1]) > 0))
        shift = tile + 2 * (tile // (index.shape[2] - 2))
        values = self.weights[place]
        row, k = np.nonzero(values)
        entries = (deep[place, tile][row], index.ravel()[self.offsets[k] + shift[row]])
        return sparse.csr_matrix((values[row, k], entries), (len(wanted), len(wanted)))
