"""The residual as polynomials on cells and faces, and bounds on what these leave out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.analysis.bound.medium import Medium, energies
from qopt_mpi.analysis.bound.tables import RaviartThomas, coefficients, orthonormal
from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.quadrature import Batch, rule_batches
from qopt_mpi.fem.subdivision import Integrand, add_integral, sample, subdivided_rule
from qopt_mpi.loads.functionals import Density
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.parallel import together
from qopt_mpi.reference import Rule, lagrange


@dataclass(frozen=True)
class Part:
    """∫ density · D^order v over `cells`, or everywhere; `degree` is None unless a polynomial."""

    density: Density
    order: int
    degree: int | None
    cells: IntArray | None = None


class Residual:
    """R(v) = Σ_K (Q, ∇v)_K + (f, v)_K + (b, v)_∂K + rests, on the n owned cells.

    The polynomials Q, |K| f and |F| b are given as `tables` describes. A rest has no moments up to
    their degree, and its size is its root mean square. All methods are collective.

    Attributes:
        flux: Q, shape (dim, size, n). `flux_rest` is a norm in energy.
        cell: f, shape (size, n), with `cell_rest`.
        sides: b, shape (dim + 1, on_face, n), with `side_rest` (n, dim + 1).
        small: A bound on all else that acts on a cell, relative to ‖κ^½∇v‖ there.
        hats: The values of that on the cell's λ_i, shape (dim + 1, n). They add up to 0.
    """

    def __init__(self, medium: Medium, tables: RaviartThomas) -> None:
        self.medium, self.tables, self.mesh = medium, tables, medium.mesh
        dim, n = tables.dim, medium.mesh.n_owned
        self.flux, self.cell = np.zeros((dim, tables.size, n)), np.zeros((tables.size, n))
        self.sides, self.hats = np.zeros((dim + 1, tables.on_face, n)), np.zeros((dim + 1, n))
        self.flux_rest, self.cell_rest, self.small = np.zeros((3, n))
        self.side_rest = np.zeros((n, dim + 1))

    def subtract_flux(self, field: Field) -> None:
        """Add -κ∇U, for a κ that is constant on each cell."""
        table = coefficients(field.basis, self.tables.degree, 1)
        for part in chunks(self.mesh.n_owned, table[..., 0].size):
            slopes = table @ field.coefficients[part, 0].T
            self.flux[..., part] -= np.einsum(
                "abn,bjn->ajn", self.medium.stiffness[..., part], slopes
            )

    def add(self, parts: Sequence[Part], floor: float) -> None:
        """Add loads on cells. Formulas are resolved, down to an energy of `floor`."""
        mesh, degree = self.mesh, self.tables.degree
        for order in (0, 1):
            alike = [part for part in parts if part.order == order]
            if not alike:
                continue
            total, highest = self._sum(alike), max(part.degree or 0 for part in alike)
            rule = 2 * max(highest, degree + 2)
            if any(part.degree is None for part in alike):
                self._add_subdivided(total, order, rule - 1, floor)
                continue
            data = lagrange(mesh.dim, highest)
            table = coefficients(data, max(highest, degree))[0]
            with together(mesh.comm):
                for batch in rule_batches(mesh, Rule(data.nodes, data.mass.sum(axis=0))):
                    found = table @ total(batch) * mesh.volumes[batch.cells]
                    size = self.tables.size
                    self._keep(order, batch.cells, found[:, :size], found[:, size:])

    def _sum(self, parts: Sequence[Part]) -> Integrand:
        """Their density in a batch, shape (1, q, n), or its components along ∇λ_a."""
        mesh, masks = self.mesh, np.zeros((len(parts), self.mesh.n_owned), bool)
        for mask, part in zip(masks, parts, strict=True):
            mask[slice(None) if part.cells is None else part.cells] = True

        def total(batch: Batch) -> FloatArray:
            x = mesh.points(batch.cells, batch.points)
            found = np.zeros((mesh.dim ** parts[0].order, *batch.weights.shape))
            for mask, part in zip(masks, parts, strict=True):
                if (chosen := mask[batch.cells]).all():
                    found += part.density(batch, x)[0]
                elif chosen.any():
                    # A formula need have no value outside its region.
                    found[..., chosen] += part.density(_some(batch, chosen), x[..., chosen])[0]
            if parts[0].order:
                return np.einsum("ajn,jqn->aqn", mesh.inverse_jacobians(batch.cells), found)
            return found

        return total

    def _add_subdivided(self, total: Integrand, order: int, degree: int, floor: float) -> None:
        mesh, basis = self.mesh, orthonormal(self.mesh.dim, self.tables.degree)
        weights = self.medium.poincare(basis.degree, mesh.owned) ** 2

        def square(batch: Batch, values: FloatArray) -> FloatArray:
            if not order:
                return values[0] ** 2
            metric = self.medium.compliance[..., batch.cells] * mesh.volumes[batch.cells]
            return np.einsum("aqn,aqn->qn", np.einsum("abn,bqn->aqn", metric, values), values)

        def integrand(batch: Batch) -> FloatArray:
            return square(batch, total(batch)) * (1 if order else weights[batch.cells])

        rule = subdivided_rule(mesh, lagrange(mesh.dim, 1), degree, integrand, floor)
        moments = Functional.zero(mesh, basis, mesh.dim**order)
        squares = np.zeros(mesh.n_owned)
        with together(mesh.comm):
            for batch in rule:
                add_integral(moments, batch, total(batch))
            means = Field(mesh, basis, moments.values / mesh.volumes[mesh.owned, None, None])
            for batch in rule:
                rest = square(batch, total(batch) - sample(means, batch, 0))
                batch.add_to_cells(squares, (rest * batch.weights).sum(axis=0))
        found = moments.values.transpose(1, 2, 0)
        if order:
            self.flux += found
            self.flux_rest += np.sqrt(squares)
        else:
            self.cell += found[0]
            self.cell_rest += np.sqrt(squares * mesh.volumes[mesh.owned])

    def _keep(self, order: int, cells: Selection, low: FloatArray, high: FloatArray) -> None:
        if order:
            self.flux[..., cells] += low
            self.flux_rest[cells] += np.sqrt(energies(self.medium.compliance[..., cells], high))
        else:
            self.cell[:, cells] += low[0]
            self.cell_rest[cells] += np.linalg.norm(high[0], axis=0)


def _some(batch: Batch, chosen: BoolArray) -> Batch:
    cells = batch.cells
    cells = np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells
    points = batch.points if batch.points.ndim == 2 else batch.points[:, chosen]
    return Batch(cells[chosen], points, batch.weights[:, chosen])
