"""What children inherit from their parents, however these were cut. Rank-local."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact, zeros
from qopt_mpi.mesh.cells import Cells
from qopt_mpi.mesh.topology import edge_vertices
from qopt_mpi.reference import face_vertices, lagrange


@dataclass(frozen=True)
class Lineage:
    """Where children lie in their parents.

    Attributes:
        parents: The row of each child's parent.
        kinds: Each child's row of `corners`.
        corners: Barycentric coordinates in the parent, shape (n_kinds, corner, dim + 1).
    """

    parents: IntArray
    kinds: IntArray
    corners: FloatArray

    def denominator(self) -> int:
        """The power of two that makes whole numbers of all `corners`."""
        power = 1
        while (np.rint(power * self.corners) != power * self.corners).any():
            power *= 2
        return power

    def children(
        self, coarse: Cells, ids: IntArray, vertices: IntArray, corners: FloatArray
    ) -> Cells:
        """The children, with all that they inherit."""
        dim = corners.shape[2]
        points, added = np.arange(dim + 1)[:, None], None
        if dim == 2:
            before = np.zeros(coarse.vertices.shape, bool) if coarse.added is None else coarse.added
            added = ~self._inherited(~before, points)
        return Cells(
            ids,
            vertices,
            corners,
            coarse.labels.take(self.parents),
            self._inherited(coarse.face_labels, face_vertices(dim)),
            self._optional(coarse.point_labels, points),
            self._optional(coarse.edge_labels, edge_vertices(dim)),
            *self._curves(coarse.offsets),
            added=added,
        )

    def _curves(self, offsets: FloatArray | None) -> tuple[FloatArray | None, BoolArray | None]:
        """The parents' offsets at the children's nodes, and whether a parent's vertex has one."""
        if offsets is None:
            return None, None
        basis = lagrange(offsets.shape[2], 2)
        bent = np.flatnonzero(offsets.any(axis=(1, 2))[self.parents])
        found, lagging = (
            np.zeros((len(self.parents), *offsets.shape[1:])),
            np.zeros(len(self.parents), bool),
        )
        kinds, examples = distinct(self.kinds[bent])
        tables = basis.values(basis.nodes @ self.corners[self.kinds[bent[examples]]])
        for part in chunks(len(bent), basis.size**2):
            rows = offsets[self.parents[bent[part]]]
            found[bent[part]] = tables[kinds[part]] @ rows
            lagging[bent[part]] = rows[:, basis.vertex_nodes].any(axis=(1, 2))
        return found, lagging

    def _optional(self, labels: IntArray | None, local: IntArray) -> IntArray | None:
        return None if labels is None else self._inherited(labels, local)

    def _inherited(self, labels: NDArray[Any], local: IntArray) -> NDArray[Any]:
        """The labels of the vertices, edges or faces with the `local` vertices (m, k).

        One lies in the parent's, and has its label, if the same coordinates λ_i are in use there.
        """
        bits = 2 ** np.arange(self.corners.shape[1])
        position = np.full(2 * bits[-1], len(local))
        position[bits[local].sum(axis=1)] = np.arange(len(local))
        sources = position[np.bitwise_or.reduce(((self.corners > 0) @ bits)[:, local], axis=2)]
        labelled = np.zeros(len(labels), bool)
        labelled[np.flatnonzero(labels != 0) // len(local)] = True
        heirs = np.flatnonzero(labelled.take(self.parents))
        padded = np.zeros((len(heirs), len(local) + 1), labels.dtype)
        padded[:, :-1] = labels.take(self.parents[heirs], axis=0)
        found = zeros((len(self.parents), len(local)), labels.dtype)
        found[heirs] = np.take_along_axis(padded, sources.take(self.kinds[heirs], axis=0), 1)
        return found


def distinct(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Number the distinct keys; also return a position of each."""
    numbers, count = compact(keys)
    examples = np.empty(count, np.int64)
    examples[numbers] = np.arange(len(keys))
    return numbers, examples
