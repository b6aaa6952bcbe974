"""Discrete spaces inside the broken polynomials, and the numbering of their unknowns."""

from functools import cached_property

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, apply_to_rows, chunks
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.reference import Basis


class Space(Layout):
    """All broken polynomials; a cell's coefficients are its unknowns."""

    def __init__(self, mesh: Mesh, basis: Basis, components: int, size: int | None = None) -> None:
        self.mesh, self.basis, self.components = mesh, basis, components
        super().__init__(
            mesh.comm, mesh.n_owned * components * basis.size if size is None else size
        )

    @cached_property
    def numbers(self) -> IntArray:
        """The global number of each local cell's functions, (n_local, c, m). Collective."""
        owned = np.arange(self.start, self.start + self.size)
        return self.mesh.halo.extend(owned.reshape(-1, self.components, self.basis.size))

    def pull(self, cells: Selection, values: FloatArray) -> FloatArray:
        """Functionals (n, ..., c, basis.size) of local cells, on their shape functions."""
        return values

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
        shapes: The shape functions in `basis`, (basis.size, m) or one such matrix for each local
            cell; None if they are the basis.
        frames: The directions of each thing's components as columns, (n_things, c, c); None if
            they are the axes.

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
        frames: FloatArray | None = None,
    ) -> None:
        owned = mesh.owns(labels, len(fixed))
        mine = owned[:, None] & ~fixed
        super().__init__(mesh, basis, fixed.shape[1], int(mine.sum()))
        self.shapes = shapes
        kind = np.int32 if self.global_size < 2**31 - 1 else np.int64
        counted = np.where(mine, self.start + np.cumsum(mine).reshape(mine.shape), 0).astype(kind)
        table = _by_cell(counted, labels)
        self.numbers = np.subtract(self._complete(table), 1, out=table)
        self._frames: FloatArray | None = None
        if frames is not None:
            # A frame is not unique, so all ranks take its owner's.
            frames = self._complete((frames * owned[:, None, None])[labels])
            self._turned = (frames != np.eye(self.components)).any(axis=(1, 2, 3))
            self._rows, self._frames = np.cumsum(self._turned) - 1, frames[self._turned]

    @property
    def is_uniform(self) -> bool:
        """Whether one matrix of `shapes` serves all cells and components."""
        return self._frames is None and (self.shapes is None or self.shapes.ndim == 2)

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
        values = self._turn(slice(None), values, "nmab,n...bm->n...am")
        if self.shapes is not None:
            values = _times(values, self.shapes.swapaxes(-1, -2))
        return Field(self.mesh, self.basis, values)

    def pull(self, cells: Selection, values: FloatArray) -> FloatArray:
        if self.shapes is not None:
            values = _times(values, self.shapes[cells] if self.shapes.ndim == 3 else self.shapes)
        return self.turn(cells, values)

    def pull_blocks(self, rows: Selection, columns: Selection, blocks: FloatArray) -> FloatArray:
        """Likewise the matrices between pairs of cells, with components and functions merged."""
        for cells in (columns, rows):
            split = blocks.reshape(*blocks.shape[:2], self.components, self.basis.size)
            pulled = self.pull(cells, split)
            blocks = pulled.reshape(*blocks.shape[:2], np.prod(pulled.shape[2:])).swapaxes(1, 2)
        return blocks

    def turn(self, cells: Selection, vectors: FloatArray) -> FloatArray:
        """The components in their frames of vectors (n, ..., c, m). Rank-local."""
        return self._turn(cells, vectors, "nmab,n...am->n...bm")

    def restrict(self, functional: Functional) -> FloatArray:
        values = self.pull(slice(None), self.mesh.halo.extend(functional.values))
        sums = np.bincount(self.owned_index.ravel(), values.ravel(), self.size + 1)
        return sums[:-1].astype(float, copy=False)

    def directions(self, cells: IntArray, functions: IntArray, components: IntArray) -> FloatArray:
        """The direction of one component of one shape function in each of n cells; (n, c)."""
        found = np.eye(self.components)[components]
        if self._frames is not None:
            rows = np.flatnonzero(self._turned[cells])
            found[rows] = self._frames[
                self._rows[cells[rows]], functions[rows], :, components[rows]
            ]
        return found

    def _turn(self, cells: Selection, values: FloatArray, subscripts: str) -> FloatArray:
        if self._frames is None or not len(chosen := np.flatnonzero(self._turned[cells])):
            return values
        values = values.copy()
        values[chosen] = np.einsum(
            subscripts, self._frames[self._rows[cells][chosen]], values[chosen]
        )
        return values

    def _complete(self, table: np.ndarray) -> np.ndarray:
        """Fill a table by cell in which each rank has set the entries that it owns.

        The owner of an unknown has all of its cells, as owned cells or ghosts.
        """
        self.mesh.halo.accumulate(table)
        return self.mesh.halo.update(table)


def _times(rows: FloatArray, matrices: FloatArray) -> FloatArray:
    """Rows (n, ..., i) times one matrix (i, j), or one for each of the n."""
    if matrices.ndim == 2:
        return apply_to_rows(matrices.T, rows)
    flat = rows.reshape(len(rows), np.prod(rows.shape[1:-1], dtype=int), rows.shape[-1])
    return (flat @ matrices).reshape(*rows.shape[:-1], matrices.shape[2])


def _by_cell(values: np.ndarray, labels: IntArray) -> IntArray:
    """Values (n_things, c) as the cells see them, shape (n_local, c, m)."""
    table = np.empty((len(labels), values.shape[1], labels.shape[1]), values.dtype)
    for part in chunks(len(labels), table[:1].size):
        table[part] = values.take(labels[part], axis=0).swapaxes(1, 2)
    return table
