"""Flows between the cells that carry off a given excess. Collective.

Cells are the nodes of a network, and faces its conductors. What is held, convection and reactions
lead to the ground.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order

from qopt_mpi.analysis.bound.medium import Medium
from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.errors import SolverError
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.linalg.csr import from_rows, padded_rows
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Hierarchy, Level, System
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.reference import face_vertices
from qopt_mpi.solvers import Solver
from qopt_mpi.solvers.presets import algebraic_multigrid

# An outlet this much weaker than the best of its part would make a poor root of a tree.
_WEAK = 1e-3
_MOST_SOLVES = 3


def star_flows(
    medium: Medium, vertices: Nodes, excess: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Carry off an excess at each vertex of each local cell, within that vertex's star.

    A star without an outlet keeps its total. Rank-local.

    Returns:
        For the owned cells the flows out of each side, for each of its vertices, shape
        (n, dim + 1, dim); and those to the ground, shape (n, dim + 1).
    """
    mesh, sides = medium.mesh, medium.mesh.dim + 1
    potentials = _star_potentials(medium, vertices, excess)
    on_sides = potentials.take(face_vertices(mesh.dim), axis=1)
    flows = (on_sides - medium.beyond(on_sides)) * medium.conductance[..., None]
    return flows[mesh.owned], (potentials * medium.ground[:, None] / sides)[mesh.owned]


def _star_potentials(medium: Medium, vertices: Nodes, excess: FloatArray) -> FloatArray:
    mesh, labels, dim = medium.mesh, vertices.labels.ravel(), medium.mesh.dim
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=vertices.count)
    starts, places = np.cumsum(sizes) - sizes, np.empty(len(labels), np.int64)
    places[order] = np.arange(len(labels)) - starts[labels[order]]
    # The faces at a vertex, and its place in each.
    faces = face_vertices(dim)
    within = np.arange(dim + 1)[:, None] - (faces < np.arange(dim + 1)[:, None])
    sizes[np.bincount(vertices.labels[mesh.owned].ravel(), minlength=vertices.count) == 0] = 0
    found = np.zeros(len(labels))
    for size in np.unique(sizes[sizes > 0]).tolist():
        stars = np.flatnonzero(sizes == size)
        for part in chunks(len(stars), size * size):
            corners = order[starts[stars[part], None] + np.arange(size)]
            cells, vertex = np.divmod(corners, dim + 1)
            sides = cells[..., None] * (dim + 1) + faces[vertex]
            links, opposite = medium.conductance.take(sides), mesh.opposite.take(sides)
            ground = medium.ground[cells] / (dim + 1) + (links * (opposite < 0)).sum(axis=2)
            diagonal = medium.ground[cells] / (dim + 1) + links.sum(axis=2)
            # This term makes a closed star regular, and leaves its total to the stiff cells.
            weights = medium.inside[cells, vertex]
            weights *= ~ground.any(axis=1, keepdims=True) / np.sqrt(weights.sum(1, keepdims=True))
            matrices = weights[:, :, None] * weights[:, None]
            matrices.reshape(len(cells), -1)[:, :: size + 1] += diagonal * (1 + 1e-14)
            star, row, face = np.nonzero(opposite >= 0)
            others, other_faces = np.divmod(opposite[star, row, face], dim + 1)
            there = faces[other_faces, within[vertex[star, row], face]]
            matrices[star, row, places[others * (dim + 1) + there]] -= links[star, row, face]
            found[corners] = np.linalg.solve(matrices, excess.take(corners)[..., None])[..., 0]
    return found.reshape(excess.shape)


def drain(
    medium: Medium, null_space: NullSpace, excess: FloatArray, negligible: float
) -> FloatArray:
    """Flows out of each owned cell's sides, and last to the ground, that add up to its excess.

    A tree carries any excess exactly. Unless that takes `negligible` energy, the network's
    potentials carry most of it first.
    """
    mesh = medium.mesh
    conductance = np.column_stack([medium.conductance, medium.ground])[mesh.owned]
    floats = np.isin(mesh.ids[mesh.owned], null_space.first_ids[null_space.counts > 0])
    tree, flows = _Tree.grow(medium, null_space, conductance, floats), np.zeros(conductance.shape)
    for solves in range(_MOST_SOLVES + 1):
        rest = excess - np.einsum("nf->n", flows)
        last, energy = tree.carry(rest, conductance)
        if energy <= negligible or solves == _MOST_SOLVES:
            break
        try:
            flows += _potential_flows(medium, conductance, floats, rest, negligible / energy)
        except SolverError:
            break
    return flows + last


def _potential_flows(
    medium: Medium, conductance: FloatArray, floats: BoolArray, excess: FloatArray, gain: float
) -> FloatArray:
    mesh, layout = medium.mesh, Layout(medium.mesh.comm, medium.mesh.n_owned)
    numbers = mesh.halo.extend(layout.start + np.arange(mesh.n_owned))
    inner = ~mesh.boundary[mesh.owned]
    columns = np.column_stack([mesh.across(numbers)[mesh.owned], numbers[mesh.owned]])
    diagonal = np.einsum("nf->n", conductance) + floats * medium.inside[mesh.owned, 0]
    entries = np.column_stack([-conductance[:, :-1] * inner, diagonal])

    def matrix(scope: PetscScope) -> PETSc.Mat:
        rows = padded_rows(columns, entries, layout.global_size)
        return scope.keep(from_rows(rows, layout, layout))

    def hierarchy(scope: PetscScope) -> Hierarchy:
        built = matrix(scope)
        return Hierarchy(built, [Level(built, algebraic_multigrid(built))])

    rtol = float(np.clip(np.sqrt(gain) / 10, 1e-10, 1e-2))
    with Solver(mesh.comm, System(mesh.dim, True, matrix, hierarchy), layout.size) as solver:
        potentials = mesh.halo.extend(solver.solve(excess, rtol).unknowns)
    drops = np.repeat(potentials[mesh.owned, None], mesh.dim + 2, axis=1)
    drops[:, :-1] -= mesh.across(potentials)[mesh.owned] * inner
    return drops * conductance


@dataclass(frozen=True)
class _Tree:
    """A way from every cell to an outlet, or to the first cell of a floating part.

    Attributes:
        exits: The side by which each owned cell is left, or dim + 1 for the ground.
        parents: For each local cell the next, or n_local at roots and ghosts; then n_local itself.
        rounds: The most ranks' pieces that a way passes through.
    """

    medium: Medium
    exits: IntArray
    parents: IntArray
    rounds: int

    @classmethod
    def grow(
        cls, medium: Medium, null_space: NullSpace, conductance: FloatArray, floats: BoolArray
    ) -> "_Tree":
        mesh, n, sides = medium.mesh, medium.mesh.n_local, medium.mesh.dim + 1
        outlets = conductance.copy()
        outlets[:, :-1] *= mesh.boundary[mesh.owned]
        cells = np.flatnonzero(np.einsum("nf->n", outlets))
        exits, best = np.full(mesh.n_owned, sides), np.zeros(len(null_space.counts))
        exits[cells] = outlets[cells].argmax(axis=1)
        sizes, parts = outlets[cells, exits[cells]], null_space.parts[cells]
        np.maximum.at(best, parts, sizes)
        seeds = cells[sizes >= _WEAK * global_max(mesh.comm, best)[parts]]
        seeds = np.union1d(seeds, np.flatnonzero(floats))
        reached, parents, rounds = np.zeros(n, bool), np.full(n + 1, n), 0
        while global_sum(mesh.comm, len(seeds)):
            reached[seeds], rounds = True, rounds + 1
            closed = reached | (np.arange(n) >= mesh.n_owned)
            targets = np.append(np.where(closed[mesh.neighbours], n, mesh.neighbours), seeds)
            starts = np.append(np.arange(n + 1) * sides, len(targets))
            graph = csr_matrix((np.ones(len(targets)), targets, starts), (n + 1, n + 1))
            before = breadth_first_order(graph, n)[1]
            new = np.flatnonzero((before >= 0) & (before < n))
            parents[new], reached[new] = before[new], True
            exits[new] = (mesh.neighbours[new] == before[new, None]).argmax(axis=1)
            known = reached.copy()
            seeds = np.flatnonzero(mesh.halo.update(reached) & ~known)
        return cls(medium, exits, parents, rounds)

    def carry(self, excess: FloatArray, conductance: FloatArray) -> tuple[FloatArray, float]:
        """The flows, as `drain` gives them, and their energy."""
        mesh, n, owned = self.medium.mesh, len(self.parents) - 1, np.arange(len(excess))
        through = np.zeros(len(excess))
        for _ in range(self.rounds):
            sums, above = np.append(excess, np.zeros(n + 1 - len(excess))), self.parents
            # Each pass doubles the generations that are summed.
            while above.min() < n:
                sums, above = sums + np.bincount(above, sums, n + 1), above[above]
            through += sums[mesh.owned]
            excess = mesh.halo.accumulate(np.zeros(len(excess)), sums[len(excess) : n])
        # The root of a floating part is left with rounding, since its load balances.
        links = conductance[owned, self.exits]
        flows = np.zeros((n, mesh.dim + 2))
        flows[owned, self.exits] = through * (links > 0)
        energy = global_sum(mesh.comm, np.sum(through[links > 0] ** 2 / links[links > 0]))
        flows[:, :-1] -= self.medium.beyond(mesh.halo.update(flows)[:, :-1])
        return flows[mesh.owned], energy
