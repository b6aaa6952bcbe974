"""Loads as functionals: a density, integrated against a derivative of the test function."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.fem.fields import Functional
from qopt_mpi.fem.measure import weight_degree, weighted
from qopt_mpi.fem.quadrature import Batch, cell_batches, piece_batches, rule_batches
from qopt_mpi.fem.subdivision import add_integral, subdivided_rule
from qopt_mpi.formula import Value
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.reference import Basis, Rule, lagrange, simplex_rule

_ON_FACE = 1e-9

# Values (component, *directions, q, n) in a batch, given its coordinates (dim, q, n).
Density = Callable[[Batch, FloatArray], FloatArray]


class Load(Protocol):
    """A functional on piecewise polynomials."""

    def add_to(self, moments: Functional) -> None:
        """Add its values on the basis functions of the owned cells. Collective."""


def data_degree(value: Value, degree: int, quadrature: int | None) -> int:
    """The degree of data that the rules of a method of `degree` must integrate exactly."""
    wanted = max(2, degree, quadrature or 0)
    return wanted if value.degree is None else min(wanted, value.degree)


def measures(mesh: Mesh, pieces: Pieces) -> FloatArray:
    """Their lengths or areas, with the weight of the ring. A point counts as 1. Rank-local."""
    if pieces.corners.shape[1] == 1 or not mesh.axisymmetric:
        return pieces.measure
    return weighted(mesh, pieces.cells, pieces.corners.mean(axis=1)[None], pieces.measure)[0]


def integrate(
    moments: Functional, batches: Iterable[Batch], density: Density, library: Compiled | None = None
) -> None:
    """Add ∫ density : D^k v, with k given by the density's shape. Collective.

    Args:
        library: The kernel for k = 0, if each cell of the batches has points of its own.
    """
    with together(moments.mesh.comm):
        for batch in batches:
            values = density(batch, moments.mesh.points(batch.cells, batch.points))
            weights = np.ascontiguousarray(values * batch.weights, float)
            if library is None or weights.ndim > 3:
                moments.add(batch.cells, batch.points, weights)
                continue
            components, count, pieces = weights.shape
            cells = np.ascontiguousarray(batch.cells, np.int64)
            points = np.ascontiguousarray(batch.points.transpose(2, 0, 1))
            library.add_points(pieces, cells, count, points, components, weights, moments.values)


@dataclass(frozen=True)
class CellLoad:
    """∫ density : D^order v over `cells`, or everywhere; exact for a density of `degree`."""

    density: Density
    order: int
    degree: int
    cells: IntArray | None = None

    def add_to(self, moments: Functional) -> None:
        degree = self.degree + moments.basis.degree - self.order
        batches = cell_batches(moments.mesh, moments.basis, degree, self.cells)
        integrate(moments, batches, self.density)


@dataclass(frozen=True)
class PolynomialLoad:
    """Like `CellLoad`, for a density that is a polynomial of `degree`: its nodes are enough."""

    density: Density
    order: int
    degree: int
    cells: IntArray | None = None

    def add_to(self, moments: Functional) -> None:
        mesh, data = moments.mesh, lagrange(moments.mesh.dim, self.degree)
        with together(mesh.comm):
            for batch in rule_batches(mesh, Rule(data.nodes, data.mass.sum(axis=0)), self.cells):
                values = self.density(batch, mesh.points(batch.cells, batch.points))
                moments.add_polynomial(batch.cells, data, values)


@dataclass(frozen=True)
class SingularLoad:
    """∫ density : D^order v over all cells, subdivided where the density is singular."""

    density: Density
    order: int
    degree: int

    def add_to(self, moments: Functional) -> None:
        mesh, basis = moments.mesh, moments.basis

        def square(batch: Batch) -> FloatArray:
            values = self.density(batch, mesh.points(batch.cells, batch.points))
            return (values.reshape(-1, *batch.weights.shape) ** 2).sum(axis=0)

        degree = self.degree + max(self.degree + 2, basis.degree - self.order)
        rule = subdivided_rule(mesh, basis, degree, square)
        with together(mesh.comm):
            for batch in rule:
                values = self.density(batch, mesh.points(batch.cells, batch.points))
                add_integral(moments, batch, values)


@dataclass(frozen=True)
class PieceLoad:
    """∫ density : D^k v over points, lines or surfaces; exact for a density of `degree`.

    Attributes:
        is_singular: Whether the solution has infinite energy at the pieces.
    """

    density: Density
    degree: int
    pieces: Pieces
    is_singular: bool = False

    def add_to(self, moments: Functional) -> None:
        basis, comm, library = moments.basis, moments.mesh.comm, None
        if not basis.split:
            sizes = {"DIM": basis.dim, "DEGREE": basis.degree, "N": basis.size}
            work = global_sum(comm, len(self.pieces)) * basis.size
            source = Path(__file__).with_suffix(".c")
            library = compiled(comm, work, source, INDICES=basis.indices, **sizes)
        integrate(moments, self._batches(moments.mesh, basis), self.density, library)

    def by_source(self, mesh: Mesh, basis: Basis, count: int, components: int) -> FloatArray:
        """∫ density over each source, by the rule used for `basis`; (count, components)."""
        totals = np.zeros((count, components))
        for batch in self._batches(mesh, basis):
            values = self.density(batch, mesh.points(batch.cells, batch.points))
            np.add.at(totals, np.asarray(batch.source), (values * batch.weights).sum(axis=1).T)
        return totals

    def _batches(self, mesh: Mesh, basis: Basis) -> Iterable[Batch]:
        pieces = self.pieces.split() if basis.split else self.pieces
        degree = self.degree + basis.degree + weight_degree(mesh)
        return piece_batches(pieces, basis, simplex_rule(pieces.corners.shape[1] - 1, degree), mesh)


def cut_cells(mesh: Mesh, loads: Iterable[Load]) -> BoolArray:
    """The owned cells with a point, line or surface load that is not one on a face. Rank-local."""
    cut = np.zeros(mesh.n_owned, bool)
    for pieces in (load.pieces for load in loads if isinstance(load, PieceLoad)):
        on_face = (pieces.corners.max(axis=1) < _ON_FACE).any(axis=1)
        cut[pieces.cells[~(on_face & (pieces.corners.shape[1] == mesh.dim))]] = True
    return cut


def singular_pieces(loads: Iterable[Load]) -> list[Pieces]:
    """The points and segments of infinite energy. The list is as long on every rank."""
    return [load.pieces for load in loads if isinstance(load, PieceLoad) and load.is_singular]


def along(directions: FloatArray, density: Density) -> Density:
    """The density times a vector for each source, shape (n_sources, dim), as a last direction."""

    def directed(batch: Batch, x: FloatArray) -> FloatArray:
        return density(batch, x)[..., None, :, :] * directions[batch.source].T[:, None]

    return directed


def pressure(mesh: Mesh, density: Density) -> Density:
    """The traction -p n of a scalar density p, on pieces whose sources are sides."""

    def traction(batch: Batch, x: FloatArray) -> FloatArray:
        assert batch.source is not None
        inward = mesh.gradients[batch.cells, batch.source % (mesh.dim + 1)].T
        return density(batch, x) * (inward / np.linalg.norm(inward, axis=0))[:, None]

    return traction
