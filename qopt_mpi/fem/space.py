"""Discrete spaces inside the broken polynomials, and the numbering of their unknowns."""

from functools import cached_property

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, apply_to_rows, chunks
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.reference import Basis


class Space(Layout):
    """All broken polynomials; a cell's coefficients are its unknowns."""

    def __init__(self, mesh: Mesh, basis: Basis, components: int, size: int | None = None) -> None:
        self.mesh, self.basis, self.components = mesh, basis, components
        super().__init__(
            mesh.comm, mesh.n_owned * components * basis.size if size is None else size
        )

    def field(self, unknowns: FloatArray) -> Field:
        """The function with these owned unknowns, on all local cells. Collective."""
        coefficients = unknowns.reshape(self.mesh.n_owned, self.components, self.basis.size)
        return Field(self.mesh, self.basis, self.mesh.halo.extend(coefficients))

    def restrict(self, functional: Functional) -> FloatArray:
        """A functional's values on the owned basis functions: `field` transposed. Collective."""
        return functional.values[: self.mesh.n_owned].reshape(-1)


class MappedSpace(Space):
    """A space whose cells share unknowns. Building one is collective.

    Args:
        labels: Which shared thing each of a cell's m shape functions belongs to, (n_local, m).
        fixed: Which components of each are no unknowns, shape (n_things, c).
        shapes: The shape functions in `basis`, (basis.size, m); None if they are the basis.

    Attributes:
        numbers: The global number of every shape function, or -1; shape (n_local, c, m).
    """

    def __init__(
        self,
        mesh: Mesh,
        basis: Basis,
        labels: IntArray,
        fixed: BoolArray,
        shapes: FloatArray | None = None,
    ) -> None:
        mine = mesh.owns(labels, len(fixed))[:, None] & ~fixed
        super().__init__(mesh, basis, fixed.shape[1], int(mine.sum()))
        self.shapes = shapes
        kind = np.int32 if self.global_size < 2**31 - 1 else np.int64
        counted = np.where(mine, self.start + np.cumsum(mine).reshape(mine.shape), 0).astype(kind)
        table = _by_cell(counted, labels)
        self.numbers: IntArray = np.subtract(self._complete(table), 1, out=table)

    @classmethod
    def continuous(cls, mesh: Mesh, nodes: Nodes, essential: BoolArray) -> "MappedSpace":
        """Lagrange elements, zero on the faces and components chosen in (n_local, dim + 1, c)."""
        fixed = np.column_stack([nodes.touching(faces) for faces in np.moveaxis(essential, 2, 0)])
        return cls(mesh, nodes.basis, nodes.labels, fixed)

    @cached_property
    def owned_index(self) -> IntArray:
        """`numbers` counted from this rank's first; `size` where it is not the owner."""
        index = self.numbers - self.start
        index[(index < 0) | (index >= self.size)] = self.size
        return index

    def local_index(self) -> tuple[IntArray, IntArray]:
        """`numbers` counted on this rank, and the global numbers of the other ranks' unknowns.

        The owned unknowns come first, then the others in that order, then one for all fixed ones.
        """
        index = self.owned_index.copy()
        others = np.flatnonzero(index == self.size)
        numbers = self.numbers.take(others)
        remote = np.unique(numbers[numbers >= 0])
        places = np.where(numbers < 0, len(remote), np.searchsorted(remote, numbers))
        index.put(others, self.size + places)
        return index, remote

    def places(self) -> IntArray:
        """For each owned unknown, one flat position in `numbers` where it occurs."""
        places = np.empty(self.size + 1, np.int64)
        index = self.owned_index[self.mesh.owned].ravel()
        places[index] = np.arange(len(index))
        return places[:-1]

    def field(self, unknowns: FloatArray) -> Field:
        values = self._complete(np.append(unknowns, 0.0).take(self.owned_index))
        if self.shapes is not None:
            values = apply_to_rows(self.shapes, values)
        return Field(self.mesh, self.basis, values)

    def restrict(self, functional: Functional) -> FloatArray:
        values = self.mesh.halo.extend(functional.values)
        if self.shapes is not None:
            values = apply_to_rows(self.shapes.T, values)
        sums = np.bincount(self.owned_index.ravel(), values.ravel(), self.size + 1)
        return sums[:-1].astype(float, copy=False)

    def _complete(self, table: np.ndarray) -> np.ndarray:
        """Fill a table by cell in which each rank has set the entries that it owns.

        The owner of an unknown has all of its cells, as owned cells or ghosts.
        """
        self.mesh.halo.accumulate(table)
        return self.mesh.halo.update(table)


def _by_cell(values: np.ndarray, labels: IntArray) -> IntArray:
    """Values (n_things, c) as the cells see them, shape (n_local, c, m)."""
    table = np.empty((len(labels), values.shape[1], labels.shape[1]), values.dtype)
    for part in chunks(len(labels), table[:1].size):
        table[part] = values.take(labels[part], axis=0).swapaxes(1, 2)
    return table
