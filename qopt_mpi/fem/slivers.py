r"""What lies between flat faces and the true boundary or interface.

        x* ___------___           true boundary
      .-´  |  sliver   `-.
     o-----x--------------o       face
      \        cell      /

A sliver is swept by the segments from x to x*, and counts negative where it lies inside its cell.
In 3D it has a wall on each edge that is curved. A flat face with such an edge has a sliver without
volume, so that all walls are shared. An inner face has one for each side, of opposite signs.

Values on n faces have the face first: (n, q, ...). Polynomials are those of the cell, extended.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, compact, row_keys
from qopt_mpi.fem.fields import Functional
from qopt_mpi.mesh.curved import to_shape
from qopt_mpi.mesh.geometry import cofactors
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.shapes import sums
from qopt_mpi.parallel import global_max, together
from qopt_mpi.reference import Basis, face_vertices, lagrange, on_face, simplex_rule

# Offsets below this share of a face's size are rounding.
_ROUNDING = 1e-11
# Equispaced nodes of a higher degree would lose more digits than they gain.
_MOST_PATCH_DEGREE = 10


@dataclass(frozen=True)
class Densities:
    """v ↦ ∫ source · v + flux : ∇v, by nodal values in the cells of the n slivers.

    Both include the weight of a ring.

    Attributes:
        source: Shape (n, size, c).
        flux: Shape (n, size, dim, c).
    """

    source: FloatArray
    flux: FloatArray

    def __sub__(self, other: "Densities") -> "Densities":
        return Densities(self.source - other.source, self.flux - other.flux)


class Slivers:
    """Those of a mesh, for a method of some degree. Building them is collective.

    Attributes:
        local_cells, local_faces: The sides that have one. The n owned ones come first, and are
            `cells` and `faces`.
        patch: The polynomials on a face that stand for the map from x to x*.
        gaps: x* - x at its nodes, for all those sides; shape (n_sides, patch.size, dim).
        basis: That of `Densities`.
        points, true_points: x and x* at a quadrature rule; barycentric, shape (n, q, dim + 1).
        areas, true_areas: The outward normals there, times their weights; (n, q, dim).
    """

    def __init__(self, mesh: Mesh, sides: BoolArray, degree: int) -> None:
        self.mesh, dim = mesh, mesh.dim
        self.local_cells, self.local_faces = np.nonzero(sides)
        count = np.count_nonzero(self.local_cells < mesh.n_owned)
        self.cells, self.faces = self.local_cells[:count], self.local_faces[:count]
        vertices = mesh.cells.vertices[
            self.local_cells[:, None], face_vertices(dim)[self.local_faces]
        ]
        ridges, self._n_ridges = compact(
            row_keys(vertices[:, face_vertices(dim - 1)].reshape(-1, dim - 1))
        )
        self._ridges = ridges.reshape(-1, dim)
        self.patch = lagrange(dim - 1, min(degree + 2, _MOST_PATCH_DEGREE))
        with together(mesh.comm):
            self.gaps = self._gaps()
        self.basis = lagrange(dim, degree - 1 + mesh.axisymmetric)
        self.rule = simplex_rule(dim - 1, 2 * degree + dim + mesh.axisymmetric)
        self.points, flat = self._sweep(self.rule.points, 0.0)
        self.true_points, true = self._sweep(self.rule.points, 1.0)
        self.areas, self.true_areas = (m[-1] * self.rule.weights[:, None] for m in (flat, true))

    @classmethod
    def of(cls, mesh: Mesh, degree: int) -> "Slivers | None":
        """None if no face is curved. Collective."""
        offsets, sides = mesh.cells.offsets, mesh.curved.copy()
        if offsets is None:
            return None
        if mesh.dim == 3:
            cells, faces = np.nonzero(mesh.walls())
            sizes = np.abs(offsets[cells[:, None], lagrange(3, 2).face_nodes[faces]])
            least = _ROUNDING * mesh.face_diameters[cells, faces]
            sides[cells, faces] |= sizes.max(axis=(1, 2)) > least
        return cls(mesh, sides, degree) if global_max(mesh.comm, int(sides.any())) else None

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, sides: IntArray) -> IntArray:
        """The sliver of each side, given as cell * (dim + 1) + face, or -1. Rank-local."""
        own = np.append(self.local_cells * (self.mesh.dim + 1) + self.local_faces, -1)
        rows = np.searchsorted(own[:-1], sides)
        return np.where(own[rows] == sides, rows, -1)

    def runs(self, points: FloatArray, faces: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        """For each local face: its places in `faces`, and points (q, dim) of it in the cell."""
        for face in range(self.mesh.dim + 1):
            yield np.flatnonzero(faces == face), on_face(points, face)

    def weights(self, true: bool) -> FloatArray:
        """Those of the rule on the true or the flat faces, with that of a ring; shape (n, q)."""
        weights = np.linalg.norm(self.true_areas if true else self.areas, axis=2)
        if not self.mesh.axisymmetric:
            return np.asarray(weights)
        radii = (self.true_points if true else self.points) @ self.mesh.corners[self.cells, :, :1]
        return np.asarray(2 * np.pi * radii[..., 0] * weights)

    def stretches(self, sides: IntArray) -> FloatArray:
        """The true measure of some owned sides, over the flat one. Rank-local."""
        flat, true = (self.weights(true).sum(axis=1) for true in (False, True))
        return np.append(true / flat, 1.0)[self.rows(sides)]

    def depths(self) -> FloatArray:
        """The largest gap of each, over its cell's height; negative inside the cell. Rank-local."""
        rows = np.arange(len(self))
        gaps = -self.true_points[rows, :, self.faces]
        return np.asarray(gaps[rows, np.abs(gaps).argmax(axis=1)])

    def true_at(self, points: FloatArray, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """x*, barycentric, and n* at points (q, dim) of some local sides. Rank-local."""
        places, minors = self._sweep(points, 1.0, rows)
        return places, unit(minors[-1])

    def integrals(self, source: FloatArray) -> FloatArray:
        """Of polynomials (n, size, c) over each sliver, shape (n, c). Rank-local."""
        return np.einsum("ni,nic->nc", self._whole, source)

    def volumes(self) -> FloatArray:
        """The measure of each, with the weight of a ring. Rank-local."""
        if not self.mesh.axisymmetric:
            return np.asarray(self._whole.sum(axis=1))
        radii = self.basis.nodes @ self.mesh.corners[self.cells, :, :1]
        return self.integrals(2 * np.pi * radii)[:, 0]

    def on_true_faces(self, flux: FloatArray) -> FloatArray:
        """flux n* at the true points, times their weights; shape (n, q, c). Rank-local."""
        return _along(self._at_true_points, flux, self.true_areas)

    def passed_on(self, densities: Densities, scale: FloatArray) -> FloatArray:
        """The forces (n, q, c) on the faces that do the work of the densities in the slivers.

        They are flux n - flux n* + ∫ (div flux - source) from x to x*, and add up to the source
        of all slivers. Where two disagree on what passes through their wall, the one in the softer
        cell, by `scale`, is believed. Collective.
        """
        flux, (n, size, dim, c) = densities.flux, densities.flux.shape
        slopes = np.einsum("nkd,njdc->nkjc", self.mesh.gradients[self.cells, 1:], flux)
        excess = np.hstack(list(self.basis.derivatives)) @ slopes.reshape(n, dim * size, c)
        forces = self._fibres @ (excess - densities.source) - self.on_true_faces(flux)
        for rows, points in self.runs(self.rule.points, self.faces):
            forces[rows] += _along(self.basis.values(points), flux[rows], self.areas[rows])
        walls = self._shared(self._walls @ flux.reshape(n, size * dim, c), scale)
        missing = walls.sum(axis=1) - self.integrals(densities.source) - forces.sum(axis=1)
        return np.asarray(forces + self.rule.weights[:, None] * missing[:, None])

    def add_forces(self, functional: Functional, forces: FloatArray) -> None:
        """Add v ↦ Σ forces · v at `points`. Rank-local."""
        for rows, points in self.runs(self.rule.points, self.faces):
            functional.add(self.cells[rows], points, forces[rows].T)

    def _shared(self, walls: FloatArray, scale: FloatArray) -> FloatArray:
        """Outflows (n, dim, c) through the walls, changed so that they cancel at each ridge."""
        mesh, sides = self.mesh, (self.local_cells, self.local_faces)
        # Pages that stay zero cost nothing.
        by_cell = np.zeros((*mesh.boundary.shape, *walls.shape[1:]))
        by_cell[self.cells, self.faces] = walls
        local = mesh.halo.update(by_cell)[sides].reshape(-1, walls.shape[2])
        excess = sums(self._ridges.ravel(), local, self._n_ridges)
        stiffness = scale[self.local_cells].repeat(mesh.dim)
        excess /= np.bincount(self._ridges.ravel(), stiffness, self._n_ridges)[:, None]
        return np.asarray(walls - scale[self.cells, None, None] * excess[self._ridges[: len(self)]])

    def _gaps(self) -> FloatArray:
        mesh, cells, faces = self.mesh, self.local_cells, self.local_faces
        assert mesh.cells.offsets is not None
        gaps = np.empty((len(cells), self.patch.size, mesh.dim))
        exact = mesh.side_shapes[cells, faces] >= 0
        for face, (rows, points) in enumerate(self.runs(self.patch.nodes, faces)):
            gaps[rows] = lagrange(mesh.dim, 2).values(points) @ mesh.cells.offsets[cells[rows]]
            chosen = cells[rows := rows[exact[rows]]]
            gaps[rows] = (to_shape(mesh, chosen, face, points)[0] - mesh.points(chosen, points)).T
        # A flat face takes the edge of an exact neighbour, as far as that lies in its plane.
        given = np.full(self._n_ridges, -1)
        given[self._ridges[exact]] = np.arange(self._ridges.size).reshape(-1, mesh.dim)[exact]
        takes = (given[self._ridges] >= 0) & ~mesh.curved[cells, faces, None]
        (rows, ridges), nodes = np.nonzero(takes), self.patch.face_nodes
        others, theirs = np.divmod(given[self._ridges[takes]], mesh.dim)
        edges, inward = (
            gaps[others[:, None], nodes[theirs]],
            mesh.gradients[cells, faces][rows, None],
        )
        heights = (edges * inward).sum(axis=2) / (inward**2).sum(axis=2)
        gaps[rows[:, None], nodes[ridges]] = edges - heights[..., None] * inward
        return gaps

    def _sweep(
        self, points: FloatArray, share: float, rows: Selection | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The map (ξ, s) ↦ x + s (x* - x), at points ξ of the face and s = `share`.

        Returns:
            The places in the cell, (n, q, dim + 1); and the outward area vectors of the surfaces
            on which each ξ_k, and then s, is constant, (dim, n, q, dim).
        """
        mesh, dim, rows = self.mesh, self.mesh.dim, slice(len(self)) if rows is None else rows
        cells, faces, gaps = self.local_cells[rows], self.local_faces[rows], self.gaps[rows]
        corners = mesh.corners[cells[:, None], face_vertices(dim)[faces]]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
        gap, gradients = self.patch.values(points) @ gaps, mesh.gradients[cells]
        tangents = edges[:, :, None] + share * self.patch.tabulate(points, 1)[:, None] @ gaps
        minors = cofactors(np.moveaxis(np.concatenate([tangents, gap[None]]), 3, 1))
        outward = -gradients[np.arange(len(cells)), faces]
        sides = np.sign(np.linalg.det(np.concatenate([edges, outward[None]]).swapaxes(0, 1)))
        places = np.array([on_face(points, face) for face in range(dim + 1)])[faces]
        minors = np.moveaxis(minors, 1, 3) * (sides / factorial(dim - 1))[:, None, None]
        return places + share * gap @ gradients.swapaxes(1, 2), minors

    def _across(self, points: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """A rule from x to x*: the weighted values (n, q, size) of `basis`, and the areas."""
        rule = simplex_rule(1, self.basis.degree + self.mesh.dim - 1)
        for share, weight in zip(rule.points[:, 1], rule.weights, strict=True):
            places, minors = self._sweep(points, share)
            yield weight * self.basis.values(places), minors

    @cached_property
    def _at_true_points(self) -> FloatArray:
        return np.ascontiguousarray(self.basis.values(self.true_points))

    @cached_property
    def _fibres(self) -> FloatArray:
        """The integrals of `basis` from x to x*, with the rule's weights; shape (n, q, size)."""
        points, weights = self.rule
        gap = self.patch.values(points) * weights[:, None] @ self.gaps[: len(self)]
        parts = (v * (m[-1] * gap).sum(axis=2, keepdims=True) for v, m in self._across(points))
        return np.ascontiguousarray(sum(parts))

    @cached_property
    def _whole(self) -> FloatArray:
        return np.asarray(self._fibres.sum(axis=1))

    @cached_property
    def _walls(self) -> FloatArray:
        """From a flux to its outflow through each wall, shape (n, dim, size * dim)."""
        dim = self.mesh.dim
        points, weights = simplex_rule(dim - 2, self.basis.degree + self.patch.degree + 1)
        found = np.zeros((len(self), dim, self.basis.size, dim))
        for ridge, inward in enumerate(np.vstack([-np.ones(dim - 1), np.eye(dim - 1)])):
            for values, minors in self._across(on_face(points, ridge)):
                areas = np.tensordot(inward, minors[:-1], 1) * weights[:, None]
                found[:, ridge] -= factorial(dim - 1) * values.swapaxes(1, 2) @ areas
        return found.reshape(len(self), dim, self.basis.size * dim)


def unit(vectors: FloatArray) -> FloatArray:
    """The directions of vectors (..., dim)."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _along(table: FloatArray, flux: FloatArray, areas: FloatArray) -> FloatArray:
    """A flux (n, size, dim, c), tabulated by ((n,) q, size), times areas (n, q, dim)."""
    n, size, dim, c = flux.shape
    values = (table @ flux.reshape(n, size, dim * c)).reshape(*areas.shape, c)
    return np.einsum("nqdc,nqd->nqc", values, areas)


class Recorder(Functional):
    """Takes what is added to it in the slivers' cells, as `Densities`. Rank-local.

    So any load or term that integrates over cells can be extended beyond them, and is never
    evaluated there.

    Attributes:
        cells: Those cells, ascending. What is added in any other is dropped.
    """

    def __init__(self, slivers: Slivers, components: int) -> None:
        mesh, data = slivers.mesh, slivers.basis
        # Rules that suit this basis integrate the products of `data`.
        super().__init__(mesh, lagrange(mesh.dim, data.degree + 1), np.empty((0, components, 0)))
        self.data, (self.cells, self._sides) = data, np.unique(slivers.cells, return_inverse=True)
        self._moments = np.zeros((len(self.cells), data.size, 1 + mesh.dim, components))

    def add(self, cells: Selection, points: FloatArray, weights: FloatArray) -> None:
        listed = np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells
        rows = np.searchsorted(self.cells, listed)
        kept = np.flatnonzero(np.append(self.cells, -1)[rows] == listed)
        if weights.ndim > 4 or not len(kept):
            return
        part = self._moments[:, :, :1] if weights.ndim == 3 else self._moments[:, :, 1:]
        values, shape = weights[..., kept].T, (len(kept), *part.shape[1:])
        values = values.reshape(*values.shape[:2], -1)
        if points.ndim == 2:
            part[rows[kept]] += (self.data.values(points).T @ values).reshape(shape)
        else:
            tables = self.data.values(points[:, kept]).transpose(1, 2, 0)
            np.add.at(part, rows[kept], (tables @ values).reshape(shape))

    def add_polynomial(self, cells: Selection, data: Basis, values: FloatArray) -> None:
        points, weights = data.rule(data.degree + self.data.degree)
        table = data.values(points) * weights[:, None]
        self.add(cells, points, table @ values * self.mesh.volumes[cells])

    def densities(self) -> Densities:
        """The L² projections of all that was added."""
        n, size, width, c = self._moments.shape
        values = np.linalg.inv(self.data.mass) @ self._moments.reshape(n, size, width * c)
        values = (values / self.mesh.volumes[self.cells, None, None]).reshape(n, size, width, c)
        return Densities(values[self._sides, :, 0], values[self._sides, :, 1:])
