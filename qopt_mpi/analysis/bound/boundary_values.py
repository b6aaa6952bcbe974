"""A function with the boundary values that interpolation misses. Collective.

The miss δ vanishes at the vertices. That on a held edge is extended into each cell around it as
ρ^m δ, where ρ is the sum of the edge's λ_i, and δ is constant along rays from the rest of the cell.
What that leaves on a held triangle is extended likewise. Only boundary points are evaluated.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import beta

from qopt_mpi.analysis.bound.medium import Medium
from qopt_mpi.arrays import FloatArray, IntArray, chunks, compact, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.fem.essential import DirichletNodes, prescribed_values
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.topology import edge_vertices
from qopt_mpi.parallel import global_max, together
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference import children, face_vertices, lagrange, on_face

# A miss below this share of the values is rounding.
_ROUNDING = 1e-10
# Halving the samples' distance doubles the energy of a jump. Below this factor it has settled.
_SETTLED = 1.3
_MOST_LEVELS = {1: 14, 2: 8}

# δ at points (q, k + 1) of some of the edges or triangles, shape (q, n).
Miss = Callable[[IntArray, FloatArray], FloatArray]


def interpolated(problem: Problem, held: DirichletNodes) -> FloatArray:
    """The boundary values at the nodes, shape (n_nodes, 1).

    Raises:
        InputError: If two faces differ at a node.
    """
    mesh, basis = problem.mesh, held.nodes.basis
    given = held.sample(problem.data.values("dirichlet"))
    noise = _ROUNDING * global_max(mesh.comm, np.abs(given).max(initial=0.0))
    found = held.average(given)
    with together(mesh.comm):
        for side, node in np.argwhere(np.abs(given[:, 0] - found[held.labels, 0]) > noise)[:1]:
            place = basis.nodes[basis.face_nodes[held.faces[side], node]]
            raise _jump(place @ mesh.corners[held.cells[side]])
    return found


def lifting(problem: Problem, medium: Medium, degree: int) -> FloatArray:
    """A bound on its energy norm in each owned cell, for interpolation of `degree`.

    Raises:
        InputError: If the values jump.
    """
    mesh, values = problem.mesh, problem.data.values("dirichlet")
    found = np.zeros(mesh.n_owned)
    degrees = [entry.value.degree for entry in values]
    if mesh.dim == 1 or all(each is not None and each <= degree for each in degrees):
        return found
    held = DirichletNodes(mesh, problem.nodes, problem.essential)
    noise = _ROUNDING * global_max(mesh.comm, np.abs(held.sample(values)).max(initial=0.0))
    with together(mesh.comm):
        _Lifting(problem, medium, held, degree, noise).add_to(found)
    return found


class _Lifting:
    """Rank-local."""

    def __init__(
        self, problem: Problem, medium: Medium, held: DirichletNodes, degree: int, noise: float
    ) -> None:
        self.problem, self.medium, self.mesh, self.held = problem, medium, problem.mesh, held
        self.basis, self.power, self.noise = lagrange(self.mesh.dim - 1, degree), degree + 1, noise

    def add_to(self, norms: FloatArray) -> None:
        mesh, held = self.mesh, self.held
        vertices = face_vertices(mesh.dim)[held.faces]
        rest = self._miss if mesh.dim == 2 else self._rest
        self._add(norms, held.cells, vertices, self._moments(rest, held.cells, vertices))
        if mesh.dim == 2:
            return
        near = np.flatnonzero(held.fixed[held.nodes.labels, 0].any(axis=1))
        labels = held.nodes.labels[:, held.nodes.basis.vertex_nodes]
        ends = labels[near[:, None, None], edge_vertices(3)].reshape(-1, 2)
        pairs, moments = [], []
        for pair in edge_vertices(2):

            def along(rows: IntArray, points: FloatArray, pair: IntArray = pair) -> FloatArray:
                return self._miss(rows, points @ np.eye(3)[pair])

            pairs.append(labels[held.cells[:, None], vertices[:, pair]])
            moments.append(self._moments(along, held.cells, vertices[:, pair]))
        edges, count = compact(row_keys(np.vstack([ends, *pairs])))
        listed, own = np.concatenate(moments), edges[len(ends) :]
        by_edge = np.zeros((count, *listed.shape[1:]))
        by_edge[own] = listed
        # Two entries may agree at the nodes of an edge alone.
        apart = np.abs(by_edge[own] - listed)[:, 2, 0] > self.noise
        for side in np.flatnonzero(apart)[:1] % max(len(vertices), 1):
            raise _jump(mesh.corners[held.cells[side], vertices[side]].mean(axis=0))
        rows = np.flatnonzero(by_edge[edges[: len(ends)], 2, 2])
        self._add(norms, near[rows // 6], edge_vertices(3)[rows % 6], by_edge[edges[rows]])

    def _miss(self, rows: IntArray, points: FloatArray) -> FloatArray:
        held, data = self.held, self.problem.data.values("dirichlet")
        found = np.empty((len(points), len(rows)))
        both, table = np.vstack([points, self.basis.nodes]), self.basis.values(points)
        for face in np.unique(held.faces[rows]).tolist():
            chosen = held.faces[rows] == face
            cells = held.cells[rows[chosen]]
            values = prescribed_values(self.mesh, data, cells, face, on_face(both, face), 1)[0]
            found[:, chosen] = values[: len(points)] - table @ values[len(points) :]
        return found

    def _rest(self, rows: IntArray, points: FloatArray) -> FloatArray:
        """The miss on triangles, less the extensions from their edges."""
        found = self._miss(rows, points)
        for vertex in range(3):
            moved = points * (np.arange(3) != vertex)
            reach = moved.sum(axis=1, keepdims=True)
            # At the vertex itself the extension is 0, and any point will do.
            moved = np.where(reach > 0, moved / np.maximum(reach, 1e-300), points)
            found -= reach**self.power * self._miss(rows, moved)
        return found

    def _moments(self, miss: Miss, cells: IntArray, vertices: IntArray) -> FloatArray:
        """For each held side the means of a_i a_j, where ∇(ρ^m δ) = ρ^(m-1) Σ a_i ∇λ_i.

        They come from ever finer piecewise linear δ, with a margin for the last change. One more
        row begins with the mean of δ at the first level, and ends with the largest δ².
        """
        size, level = vertices.shape[1], int(np.ceil(np.log2(self.power + 1)))
        found, rows = np.zeros((len(cells), size + 1, size + 1)), np.arange(len(cells))
        before = self._sampled(miss, rows, size, level)
        means = before[:, -1, 0]
        while len(rows):
            level += 1
            now = self._sampled(miss, rows, size, level)
            old, new = (np.einsum("nii->n", each[:, :-1, :-1]) for each in (before, now))
            is_miss = now[:, -1, -1] > self.noise**2
            margin = 1 + 2 * np.abs(new - old) / np.where(is_miss, new, 1)
            found[rows] = now * (margin * is_miss)[:, None, None]
            again = is_miss & (new > _SETTLED * old)
            rows, before = rows[again], now[again]
            if len(rows) and level >= _MOST_LEVELS[size - 1]:
                raise _jump(self.mesh.corners[cells[rows[0]], vertices[rows[0]]].mean(axis=0))
        found[:, -1, 0] = means
        return found

    def _sampled(self, miss: Miss, rows: IntArray, size: int, level: int) -> FloatArray:
        points, pieces, factors = _lattice(size - 1, level, self.power)
        found = np.zeros((len(rows), size + 1, size + 1))
        for part in chunks(len(rows), pieces.size // 4):
            values = miss(rows[part], points)
            slopes = (factors @ values[pieces]).reshape(-1, size, values.shape[1])
            found[part, :-1, :-1] = np.einsum("pin,pjn->nij", slopes, slopes) / len(slopes)
            found[part, -1, 0], found[part, -1, -1] = values.mean(axis=0), (values**2).max(axis=0)
        return found

    def _add(
        self, norms: FloatArray, cells: IntArray, vertices: IntArray, moments: FloatArray
    ) -> None:
        mesh, medium, size = self.mesh, self.medium, vertices.shape[1]
        mine = cells < mesh.n_owned
        cells, vertices, moments = cells[mine], vertices[mine], moments[mine]
        slopes = np.vstack([-np.ones(mesh.dim), np.eye(mesh.dim)])[vertices]
        metric = slopes @ medium.stiffness[..., cells].T @ slopes.swapaxes(1, 2)
        others = mesh.dim + 1 - size
        radial = beta(size + 2 * self.power - 2, others) / beta(size, others)
        squares = np.einsum("nij,nij->n", metric, moments[:, :-1, :-1]) * medium.spread[cells]
        lower = medium.most_ground[cells] + medium.most_outside[cells].sum(axis=1)
        np.add.at(norms, cells, np.sqrt(radial * squares + lower * moments[:, -1, -1]))


@cache
def _lattice(dim: int, level: int, power: int) -> tuple[FloatArray, IntArray, FloatArray]:
    """Points, the corners of each small simplex among them, and from δ there to the a_i."""
    corners, halves = np.eye(dim + 1)[None], lagrange(dim, 2).nodes[children(dim)]
    for _ in range(level):
        corners = (halves @ corners[:, None]).reshape(-1, dim + 1, dim + 1)
    points, pieces = np.unique(corners.reshape(-1, dim + 1), axis=0, return_inverse=True)
    factors = np.linalg.inv(corners) + (power - 1) / (dim + 1)
    return points, pieces.reshape(-1, dim + 1), factors


def _jump(place: FloatArray) -> InputError:
    return InputError(f"the boundary values jump, or are too steep, near {format_point(place)}")
