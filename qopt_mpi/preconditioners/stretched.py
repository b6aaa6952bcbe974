"""Blocks to relax on where cells are stretched, as the conductivity sees them. All collective.

A stretched cell *ties* some of its vertices: no function of little energy tells them apart. The
unknowns that follow such ties from cell to cell form lines or planes, and if the ties follow no
direction of the mesh, whole regions. Each is one block.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.partial import cell_numbers, rows_of
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.mesh import Mesh, Selection, take
from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.solvers.blocks import BlockInverse, Entries

# Blocks pay from this mean aspect on. Split squares have 2, and split cubes 2.4.
_WORTHWHILE = {1: np.inf, 2: 8.0, 3: 10.0}
# A function is stiff if it would rise by this much along the cell's longest edge.
_STIFF = 6.0
# The iterations that blocks save are worth so many flops an unknown, for each unit of the aspect.
_FLOPS, _MOST_FLOPS = 3e4, 1e7


class Stretching:
    """How stretched the cells are.

    Attributes:
        aspects: Each local cell's longest edge over its least height.
        aspect: A mean of those, in which the large ones count most.
    """

    def __init__(self, form: Form) -> None:
        self.mesh, self.kappa = form.mesh, form.law.leading.by_cell
        mesh = self.mesh
        self._squares, self.aspects = np.empty((2, mesh.n_local))
        for part in chunks(mesh.n_local, mesh.dim**2):
            self._squares[part] = self._squared_diameters(part)
            self.aspects[part] = np.sqrt(self._rises(part, np.eye(mesh.dim + 1)).max(axis=0))
        total = global_sum(mesh.comm, np.square(np.square(self.aspects[mesh.owned])).sum())
        self.aspect = float(total / mesh.n_global) ** 0.25

    def inverse(self, form: Form, space: Space, scope: PetscScope) -> BlockInverse | None:
        """That of the form's blocks, in the Lagrange basis; None if there are none that pay."""
        if self.aspect < _WORTHWHILE[self.mesh.dim]:
            return None
        stiff, budget = _STIFF, min(_FLOPS * self.aspect, _MOST_FLOPS)
        while stiff < self.aspect:
            groups = self._groups(stiff)
            if isinstance(space, MappedSpace):
                labels = _node_blocks(space, groups)
                owned = labels.take(space.places())
            else:
                labels = _cell_blocks(space, groups)
                owned = labels[self.mesh.owned].ravel()
            ranks = np.where(owned < 0, -1, owned % self.mesh.comm.size)
            found = BlockInverse.build(space, ranks, _entries(form, space, labels), budget, scope)
            if found is not None:
                return found
            # Fewer ties make smaller blocks.
            stiff *= 5
        return None

    def _squared_diameters(self, cells: slice) -> FloatArray:
        mesh, kappa = self.mesh, self.kappa[..., cells]
        if kappa.ndim == 1:
            return np.asarray(mesh.face_diameters[cells].T.max(axis=0) ** 2)
        if mesh.dim == 3:
            cofactors = np.array([np.cross(kappa[i - 2], kappa[i - 1], axis=0) for i in range(3)])
        else:
            cofactors = (
                kappa[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[: mesh.dim, : mesh.dim, None]
            )
        first, second = np.transpose([*combinations(range(mesh.dim + 1), 2)])
        corners = np.ascontiguousarray(mesh.corners[cells].transpose(1, 2, 0))
        edges = corners[first] - corners[second]
        squares = np.einsum("ean,abn,ebn->en", edges, cofactors, edges).max(axis=0)
        return np.asarray(squares / np.einsum("an,an->n", kappa[0], cofactors[0]))

    def _rises(self, cells: Selection, values: FloatArray) -> FloatArray:
        """The squared slope times the squared diameter, of linear functions with these values."""
        slopes = np.tensordot(values, take(self.mesh.gradients.transpose(1, 2, 0), cells, 2), 1)
        fluxes = slopes
        if self.kappa.ndim > 1:
            fluxes = np.einsum("abn,kbn->kan", take(self.kappa, cells, 2), slopes)
        return np.asarray(np.einsum("kan,kan->kn", slopes, fluxes) * self._squares[cells])

    def _groups(self, stiff: float) -> IntArray:
        """For each vertex of each local cell, those that it is tied to and itself, as bits."""
        mesh, sides = self.mesh, self.mesh.dim + 1
        groups = np.tile(1 << np.arange(sides), (mesh.n_local, 1))
        subsets, everything = np.arange(1, 1 << mesh.dim), (1 << sides) - 1
        members = subsets[:, None] >> np.arange(sides) & 1
        halves = np.where(members, subsets[:, None], everything - subsets[:, None])
        stretched = np.flatnonzero(self.aspects > stiff)
        for part in chunks(len(stretched), halves.size):
            soft = self._rises(stretched[part], members.astype(float)) <= stiff**2
            kept = np.where(soft[..., None], halves[:, None], everything)
            groups[stretched[part]] = np.bitwise_and.reduce(kept, axis=0)
        return groups


def _cell_blocks(space: Space, groups: IntArray) -> IntArray:
    """Cells are joined across the faces that lie opposite a tied vertex in both."""
    mesh = space.mesh
    strong = groups != 1 << np.arange(mesh.dim + 1)
    cells, faces = np.nonzero(strong & strong.ravel()[mesh.opposite] & (mesh.opposite >= 0))
    things = np.arange(mesh.n_local)[:, None]
    labels = _components(mesh, things, cells, mesh.neighbours[cells, faces])
    return np.repeat(labels, space.basis.size, axis=1)


def _node_blocks(space: MappedSpace, groups: IntArray) -> IntArray:
    """A cell's nodes are joined if they lie in the same entity once its ties are contracted."""
    mesh, numbers = space.mesh, space.numbers[:, 0]
    cells = np.flatnonzero((groups != 1 << np.arange(mesh.dim + 1)).any(axis=1))
    inside = space.basis.indices > 0
    entities = np.bitwise_or.reduce(groups[cells, None] * inside, axis=2)
    # Any one of an entity's free nodes stands for it.
    things = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    row, node = np.nonzero(numbers[cells] >= 0)
    chosen = np.empty((len(cells), 2 << mesh.dim), np.int64)
    chosen[row, entities[row, node]] = things[cells[row], node]
    ends = things[cells[row], node], chosen[row, entities[row, node]]
    return _components(mesh, things, *ends)


def _components(mesh: Mesh, things: IntArray, first: IntArray, second: IntArray) -> IntArray:
    """A global label for the connected part of each of the cells' things; -1 if it has no link.

    A label's remainder by the number of ranks is one of the ranks that it reaches.
    """
    count, comm, ghosts = int(things.max(initial=-1)) + 1, mesh.comm, slice(mesh.n_owned, None)
    links = coo_matrix((np.ones(len(first), bool), (first, second)), (count, count))
    n_parts, parts = connected_components(links, directed=False) if count else (0, first)
    alone = np.iinfo(np.int64).max
    labels = np.full(n_parts, alone)
    # At random, so that long blocks spread over the ranks.
    names = np.random.default_rng(comm.rank).permutation(n_parts) * comm.size + comm.rank
    labels[parts[first]] = names[parts[first]]
    local = parts[things]
    while True:
        before, found = labels.copy(), mesh.halo.update(labels[local])
        np.minimum.at(labels, local[ghosts], found[ghosts])
        if not global_max(comm, int((labels != before).any())):
            return np.where(found == alone, -1, found)


def _entries(form: Form, space: Space, labels: IntArray) -> Iterator[Entries]:
    """Those of the owned cells whose row and column are in one block."""
    mesh, numbers = form.mesh, cell_numbers(space)
    cells = np.flatnonzero((labels[mesh.owned] >= 0).any(axis=1))
    for own, others, blocks in rows_of(form, cells):
        rows, columns = labels[own][:, :, None, None], labels[others][:, None]
        kept = (rows == columns) & (rows >= 0) & (blocks != 0)
        ranks = (rows % mesh.comm.size).astype(np.int32)
        lists = ranks, numbers[own][:, :, None, None], numbers[others][:, None]
        first, second, third = (np.broadcast_to(each, kept.shape)[kept] for each in lists)
        yield first, second, third, blocks[kept]
