"""A flux σ with R(v) = (σ, ∇v), whose energy therefore bounds the residual. Collective.

With a reaction c or convection α, a part ρ of R can stay in the cells or on the faces, at the
price ∫ ρ²/c or ∫ ρ²/α.
"""

import numpy as np

from qopt_mpi.analysis.bound.descent import Squares, least_squares
from qopt_mpi.analysis.bound.medium import Medium, energies
from qopt_mpi.analysis.bound.network import drain, star_flows
from qopt_mpi.analysis.bound.residual import Residual
from qopt_mpi.analysis.bound.tables import RaviartThomas, coefficients, traces
from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks, compact, sum_by_label
from qopt_mpi.fem.null_space import NullSpace
from qopt_mpi.mesh.nodes import Nodes, shared_nodes
from qopt_mpi.mesh.topology import node_ends
from qopt_mpi.parallel import global_sum
from qopt_mpi.problems.base import Problem
from qopt_mpi.reference import lagrange

# The flows of a tree depend on the ranks, so they may have only this share of the energy.
_NEGLIGIBLE = 1e-5


def residual_square(problem: Problem, residual: Residual, rest: float) -> float:
    """A bound on ‖R‖². `rest` is what else the bound's square has."""
    medium, tables, mesh = residual.medium, residual.tables, residual.mesh
    flux = _Flux(residual, problem.null_space)
    vertices = problem.nodes.vertices()
    flux.balance_stars(vertices)
    low, high = flux.lift()
    size = global_sum(mesh.comm, energies(medium.compliance[..., mesh.owned], low).sum())
    flux.balance_cells(problem.null_space, _NEGLIGIBLE * (size + rest))
    low, high = flux.lift()
    high = (high + residual.flux_rest) ** 2
    small, absorbed = _rests(residual, flux.soaked)
    absorbed += _over(np.einsum("jn,jn->n", flux.grounded, flux.grounded), flux.ground)

    labels, free = _curl_unknowns(medium, tables, vertices)
    terms = [Squares(tables.curls, medium.compliance[..., mesh.owned], low * flux.signs)]
    outside, outlets = medium.outside[mesh.owned], []
    for face, outflow in enumerate(tables.outflow):
        cells = np.flatnonzero((outside[:, face] > 0) & np.isfinite(outside[:, face]))
        table = outflow @ tables.curls.reshape(outflow.shape[1], -1)
        offset = (flux.sides[face] - flux.wanted[face])[:, cells] * flux.signs[cells]
        outlets.append(
            Squares(table[None], 1 / outside[None, None, cells, face], offset[None], cells)
        )
    rest += global_sum(mesh.comm, (high + absorbed + small**2).sum())
    inside, *outer = least_squares(mesh, labels, free, [*terms, *outlets], rest)
    squares = (np.sqrt(inside + high) + small) ** 2 + sum(outer) + absorbed
    return float(global_sum(mesh.comm, squares.sum()))


class _Flux:
    """The divergence and the outflows of σ on the owned cells, on their way to a balance.

    Attributes:
        cell: -|K| div σ, and `grounded` the part of the residual that the reaction takes.
        sides: |F| σ·n. Those of a face add up to `wanted`, unless it is an outlet.
        soaked: The share of the cell's residual that the reaction takes from the start.
    """

    def __init__(self, residual: Residual, null_space: NullSpace) -> None:
        self.medium, self.tables = medium, tables = residual.medium, residual.tables
        self.mesh = mesh = medium.mesh
        self.hats, flux = residual.hats, residual.flux.reshape(tables.divergence.shape[1], -1)
        self.cell = residual.cell - tables.divergence @ flux
        own = residual.sides + tables.outflow @ flux
        if null_space.floats:
            # The solver has taken the same small imbalance from the load.
            parts, volumes = null_space.parts[mesh.owned], mesh.volumes[mesh.owned]
            given = np.column_stack([self.cell[0] + own[:, 0].sum(axis=0), volumes])[..., None]
            sums = global_sum(mesh.comm, sum_by_label(parts, given, len(null_space.counts)))
            self.cell[0] -= (sums[:, 0] / sums[:, 1] * (null_space.counts > 0))[parts] * volumes
        beyond = medium.beyond(mesh.halo.extend(own.transpose(2, 0, 1)))[mesh.owned]
        self.wanted = own + beyond.transpose(1, 2, 0)
        self.sides = self.wanted * medium.share[mesh.owned].T[:, None]
        self.ground, self.signs = medium.ground[mesh.owned], medium.orientation[mesh.owned]
        ratios = (
            self.ground
            * medium.poincare(tables.degree - 1, mesh.owned) ** 2
            / mesh.volumes[mesh.owned]
        )
        self.soaked = ratios / (1 + ratios)
        self.grounded = self.cell * self.soaked
        self.cell -= self.grounded

    def balance_stars(self, vertices: Nodes) -> None:
        """Balance each cell against its λ_i, which succeeds where R vanishes on the hat."""
        mesh, linear = self.mesh, lagrange(self.mesh.dim, 1)
        in_cell = coefficients(linear, 1)[0]
        on_sides = traces(linear, 1)
        on_face = coefficients(lagrange(mesh.dim - 1, 1), 1)[0]
        excess = in_cell.T @ self.cell[: linear.size] + self.hats
        for table, values in zip(on_sides, self.sides, strict=True):
            excess += table.T @ values[: len(table)]
        flows, grounded = star_flows(self.medium, vertices, mesh.halo.extend(excess.T))
        self.sides[:, : len(on_face)] -= np.linalg.inv(on_face.T) @ flows.transpose(1, 2, 0)
        grounded = np.linalg.inv(in_cell.T) @ grounded.T
        self.cell[: linear.size] -= grounded
        self.grounded[: linear.size] += grounded

    def balance_cells(self, null_space: NullSpace, negligible: float) -> None:
        """Carry off what is left, as after an inexact solve."""
        excess = self.cell[0] + self.sides[:, 0].sum(axis=0)
        flows = drain(self.medium, null_space, excess, negligible).T
        self.sides[:, 0] -= flows[:-1]
        self.cell[0] -= flows[-1]
        self.grounded[0] += flows[-1]

    def lift(self) -> tuple[FloatArray, FloatArray]:
        """σ up to the degree k, and the norm of its part of degree k + 1."""
        tables, n = self.tables, self.mesh.n_owned
        low, high = np.empty((tables.dim, tables.size, n)), np.empty(n)
        sides = self.sides.reshape(len(self.sides) * tables.on_face, n)
        for part in chunks(n, tables.lift[..., 0].size):
            found = tables.lift @ np.vstack([self.cell[:, part], sides[:, part]])
            low[..., part] = found[:, : tables.size]
            high[part] = energies(self.medium.compliance[..., part], found[:, tables.size :])
        return low, np.sqrt(high)


def _rests(residual: Residual, soaked: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What the rests add to each cell's norm of σ, and to the squares of the outlets."""
    medium, mesh, degree = residual.medium, residual.mesh, residual.tables.degree
    in_cell = (
        residual.cell_rest * medium.poincare(degree, mesh.owned) / np.sqrt(mesh.volumes[mesh.owned])
    )
    small = residual.small + (1 - soaked) * in_cell
    absorbed = _over((soaked * residual.cell_rest) ** 2, medium.ground[mesh.owned])
    if global_sum(mesh.comm, residual.side_rest.sum()):
        # A face's rest goes to whichever side takes it more cheaply.
        rests, traces = (
            mesh.halo.extend(residual.side_rest),
            medium.trace(degree, mesh.owned)[:, None],
        )
        own = mesh.halo.extend(np.repeat(traces**-2, mesh.dim + 1, axis=1))
        outside = medium.outside[mesh.owned]
        total = (own + medium.beyond(own))[mesh.owned] + outside
        shares = (rests + medium.beyond(rests))[mesh.owned] / total
        small += (shares / traces).sum(axis=1)
        absorbed += (shares**2 * np.where(np.isinf(outside), 0, outside)).sum(axis=1)
    return small, absorbed


def _over(squares: FloatArray, conductance: FloatArray) -> FloatArray:
    return np.divide(squares, conductance, out=np.zeros(len(squares)), where=conductance > 0)


def _curl_unknowns(
    medium: Medium, tables: RaviartThomas, vertices: Nodes
) -> tuple[IntArray, BoolArray]:
    """The labels of `tables.curls` in each local cell, and which cross no insulated face."""
    mesh, dim, more = medium.mesh, tables.dim, tables.on_face - 1
    ridges, count = vertices.labels[:, : len(tables.ridges)], vertices.count
    if dim == 3:
        edges = np.flatnonzero(np.not_equal(*node_ends(dim).T))
        ridges, count = compact(shared_nodes(mesh, 2).labels[:, edges])
    sides = np.arange(mesh.opposite.size).reshape(mesh.opposite.shape)
    faces, face_count = compact(np.maximum(sides, mesh.opposite))
    inner = tables.curls.shape[2] - len(tables.ridges) - (dim + 1) * more
    first = count + face_count * more
    labels = np.hstack(
        [
            ridges,
            (count + faces[..., None] * more + np.arange(more)).reshape(
                len(faces), (dim + 1) * more
            ),
            first + np.arange(mesh.n_local * inner).reshape(mesh.n_local, inner),
        ]
    )
    free = np.ones(first + mesh.n_local * inner, bool)
    crosses = (
        np.abs(tables.outflow @ tables.curls.reshape(dim * tables.size, -1)).max(axis=1) > 1e-6
    )
    for face, closed in enumerate((mesh.boundary & (medium.outside == 0)).T):
        free[labels[closed][:, crosses[face]]] = False
    return labels, free
