"""The smoother from continuous piecewise polynomials into C¹ functions."""

from collections.abc import Iterator, Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, chunks
from qopt_mpi.fem.averaging import NodeAverage
from qopt_mpi.fem.essential import Prescribed
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.penalty import own_share
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_max
from qopt_mpi.reference import Basis, face_vertices
from qopt_mpi.smoothers.hct_element import SLOPE_STEPS, Step, element, vertex_table
from qopt_mpi.smoothers.vertex_gradients import Edges, HeldGradients

# The parts before the bubbles.
_CUBIC = 12
# On a box the neighbour's coordinates reach 1.
_FAR = 3.0


class PlateSmoother:
    """E = A + B(Id - A), by the steps of `element`. Building one is collective.

    Args:
        broken: The basis of σ.
        rigidity: D by cell, which weights the averages.
        deflected, sloped: The sides with a given deflection and a given slope, (n_local, 3).
        slopes: The given slopes.
    """

    def __init__(
        self,
        mesh: Mesh,
        broken: Basis,
        vertices: Nodes,
        kind: str,
        averaging: str,
        rigidity: FloatArray,
        deflected: BoolArray,
        sloped: BoolArray,
        slopes: Sequence[Prescribed],
    ) -> None:
        self.mesh, self.broken, self.slopes = mesh, broken, slopes
        self.element = element(broken.degree, kind)
        self.basis, self.conserves_moments = self.element.basis, kind != "averaging"
        self.average = NodeAverage(mesh, vertices, rigidity, averaging)
        self.held = HeldGradients(Edges(mesh, vertices, deflected), Edges(mesh, vertices, sloped))
        self.at_vertices = vertex_table(broken)
        self.tables = {step: self.element.table(step, broken) for step in self.element.tops}
        # Each side's weight in the slope that the two cells of an edge agree on.
        share = own_share(mesh, rigidity) * ~sloped
        self.shares = {step: share for step in self.tables if step in SLOPE_STEPS}
        if averaging == "first" and "midpoint" in self.shares:
            own, other = rigidity[:, None], mesh.across(rigidity)
            first = np.where(own == other, mesh.ids[:, None] <= mesh.across(mesh.ids), own > other)
            self.shares["midpoint"] = first * ~sloped * 1.0

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        mesh, coefficients = self.mesh, field.coefficients[:, 0]
        gradients, slopes = np.empty((mesh.n_local, 2, 3)), self._slope_arrays(mesh.n_local)
        for part, cells in self._chunks(mesh.n_local):
            own = coefficients[part].T
            reference = (self.at_vertices[3:] @ own).reshape(2, 3, -1)
            gradients[part] = np.einsum("kvn,kjn->jvn", reference, cells.inverse).transpose(2, 0, 1)
            for step, values in slopes.items():
                moments = cells.measure(self.tables[step], own) * cells.steepness
                values[part] = moments.transpose(2, 0, 1)
        at_nodes = self.held.release(self.average(gradients))
        slopes = {s: self._agree(v * self.shares[s][..., None]) for s, v in slopes.items()}
        if boundary_values:
            at_nodes[self.held.nodes] += self.held.prescribed(field, self.slopes)
            edges = self.held.sloped
            for step, values in slopes.items():
                points, weights = self.element.edge_rule(step)
                values[edges.cells, edges.faces] = -edges.sample(self.slopes, points) @ weights.T

        result = np.empty((mesh.n_owned, 1, self.basis.size))
        for part, cells in self._chunks(mesh.n_owned):
            own = coefficients[part].T
            parts = np.zeros((self.element.expand.shape[1], own.shape[1]))
            parts[:3] = self.at_vertices[:3] @ own
            physical = at_nodes.T[:, self.average.nodes.labels[part].T]
            parts[3:9] = np.einsum("jvn,kjn->kvn", physical, cells.spans()).reshape(6, -1)
            for step, table in self.tables.items():
                if step in slopes:
                    wanted = slopes[step][part].transpose(1, 2, 0) / cells.steepness
                else:
                    wanted = cells.measure(table, own)
                missing = wanted - cells.measure(self.element.tables[step], parts)
                if step in self.element.rows:
                    parts[self.element.rows[step]] += missing.reshape(-1, own.shape[1])
                else:
                    parts[_CUBIC:] += np.einsum("fmbn,fmn->bn", self._bubbles(step, part), missing)
            np.matmul(parts.T, self.element.expand.T, out=result[part, 0])
        return Field(mesh, self.basis, result)

    def transpose(self, moments: Functional) -> Functional:
        mesh = self.mesh
        result = np.empty((mesh.n_owned, self.broken.size))
        gradients, slopes = np.empty((mesh.n_local, 2, 3)), self._slope_arrays(mesh.n_local)
        for part, cells in self._chunks(mesh.n_owned):
            parts = self.element.expand.T @ moments.values[part, 0].T
            own = np.zeros((self.broken.size, parts.shape[1]))
            for step, table in reversed(self.tables.items()):
                if step in self.element.rows:
                    missing = parts[self.element.rows[step]].reshape(*table.shape[1:3], -1).copy()
                else:
                    missing = np.einsum("fmbn,bn->fmn", self._bubbles(step, part), parts[_CUBIC:])
                parts -= cells.spread(self.element.tables[step], missing)
                if step in slopes:
                    slopes[step][part] = (missing / cells.steepness).transpose(2, 0, 1)
                else:
                    own += cells.spread(table, missing)
            physical = np.einsum("kvn,kjn->jvn", parts[3:9].reshape(2, 3, -1), cells.spans())
            gradients[part] = physical.transpose(2, 0, 1)
            result[part] = (own + self.at_vertices[:3].T @ parts[:3]).T

        at_nodes = self.held.release(self.average.total(mesh.halo.update(gradients)))
        gradients = self.average.transpose(at_nodes)
        for step, values in slopes.items():
            slopes[step] = self._agree(mesh.halo.update(values)) * self.shares[step][..., None]
        for part, cells in self._chunks(mesh.n_owned):
            physical = np.ascontiguousarray(gradients[part].transpose(1, 2, 0))
            reference = np.einsum("jvn,kjn->kvn", physical, cells.inverse)
            own = self.at_vertices[3:].T @ reference.reshape(6, -1)
            for step, values in slopes.items():
                weights = cells.steepness * values[part].transpose(1, 2, 0)
                own += cells.spread(self.tables[step], weights)
            result[part] += own.T
        return Functional(mesh, self.broken, result[:, None])

    def _chunks(self, count: int) -> Iterator[tuple[slice, "_Cells"]]:
        for part in chunks(count, self.element.expand.shape[1]):
            yield part, _Cells(self.mesh, part)

    def _slope_arrays(self, count: int) -> dict[Step, FloatArray]:
        return {step: np.empty((count, *self.tables[step].shape[1:3])) for step in self.shares}

    def _agree(self, inward: FloatArray) -> FloatArray:
        """Add up the inward slopes (n_local, 3, m) of both sides, as each side sees the sum."""
        opposite = self.mesh.opposite
        other = inward.reshape(-1, inward.shape[2]).take(opposite, axis=0)
        other[opposite < 0] = 0
        return np.subtract(inward, other, out=other)

    def _bubbles(self, step: Step, part: slice) -> FloatArray:
        mesh = self.mesh
        boundary = mesh.boundary[part]
        apexes = _apexes(mesh, part)
        if step == "slopes":
            return self.element.bubbles(step, apexes, boundary.T)
        # With the cell's mirror image as neighbour, a bubble has no slope across a symmetry edge.
        own = mesh.gradients[part]
        products = np.einsum("nfed,nfd->fen", own[:, face_vertices(2)], own)
        mirrored = -2 * products / np.einsum("nfd,nfd->fn", own, own)[:, None]
        apexes = np.where(boundary.T[:, None], mirrored, apexes)
        return self.element.bubbles(step, apexes, np.zeros_like(boundary.T))


def bubbles_grow(mesh: Mesh) -> bool:
    """Whether neighbours differ so much that the polynomial bubbles are large. Collective."""
    reach = [np.abs(_apexes(mesh, part)).max() for part in chunks(mesh.n_owned, 12)]
    return bool(global_max(mesh.comm, float(max(reach, default=0.0))) > _FAR)


def _apexes(mesh: Mesh, part: slice) -> FloatArray:
    """The neighbours' coordinates of each edge's ends, at the third vertex; shape (3, 2, n)."""
    faces = np.where(mesh.boundary[part], np.arange(3), mesh.opposite[part] % 3)
    gradients = mesh.gradients[mesh.neighbours[part, :, None], face_vertices(2)[faces]]
    corners = mesh.corners[part]
    arms = corners[:, :, None] - corners[:, face_vertices(2)]
    return 1 + np.einsum("nfed,nfed->fen", gradients, arms)


class _Cells:
    """The geometry of a run of n cells.

    Attributes:
        inverse: ∂λ_k/∂x_j, shape (2, 2, n).
        steepness: |∇λ_F|, shape (3, 1, n).
        slants: The reference direction of each edge's slope, shape (2, 3, n).
    """

    def __init__(self, mesh: Mesh, part: slice) -> None:
        gradients = mesh.gradients[part].transpose(1, 2, 0)
        squares = np.einsum("fjn,fjn->fn", gradients, gradients)
        self.inverse, self.steepness = gradients[1:], np.sqrt(squares)[:, None]
        self.slants = np.einsum("kjn,fjn->kfn", self.inverse, gradients) / squares

    def spans(self) -> FloatArray:
        """x_k - x_0, shape (2, 2, n)."""
        (a, b), (c, d) = self.inverse
        return np.array([[d, -c], [-b, a]]) / (a * d - b * c)

    def measure(self, table: FloatArray, coefficients: FloatArray) -> FloatArray:
        """The moments (3 or 1, m, n) that an element's table takes of coefficients (size, n)."""
        values = (table.reshape(-1, table.shape[3]) @ coefficients).reshape(*table.shape[:3], -1)
        return values[0] if len(table) == 1 else np.einsum("kfmn,kfn->fmn", values, self.slants)

    def spread(self, table: FloatArray, moments: FloatArray) -> FloatArray:
        """The transpose of `measure`."""
        values = moments if len(table) == 1 else moments * self.slants[:, :, None]
        return table.reshape(-1, table.shape[3]).T @ values.reshape(-1, moments.shape[2])
