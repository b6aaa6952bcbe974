"""The smoother that also conserves the divergence, after Verfürth and Zanotti."""

from functools import cache

import numpy as np
from scipy.linalg import null_space

from qopt_mpi.arrays import FloatArray, apply_to_rows, chunks
from qopt_mpi.fem.derivatives import divergence, divergence_transposed, lower
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.reference import lagrange
from qopt_mpi.reference.basis import regular_stiffness
from qopt_mpi.smoothers.nodal import NodalSmoother


@cache
def right_inverse(dim: int) -> FloatArray:
    """r ↦ w with div w = r - mean r, zero on the boundary, and the least ‖∇w‖ on a regular cell.

    r is in P_{dim-1}, and w is continuous and piecewise P_dim on the barycentric split.

    Returns:
        Axes: w's node, its component along the edge from vertex 0 to k + 1, r's node.
    """
    basis, source = lagrange(dim, dim, split=True), lagrange(dim, dim - 1)
    places, labels = np.unique(np.round(basis.nodes, 9) + 0.0, axis=0, return_inverse=True)
    glue = np.eye(len(places))[labels.ravel()][:, places.min(axis=1) > 0]
    points = basis.rule(2 * dim).points
    constraint = np.hstack(list(basis.tabulate(points, 1) @ glue))
    target = source.values(points) - source.mass.sum(axis=0)
    energy = np.kron(np.eye(dim) + 1, glue.T @ regular_stiffness(basis) @ glue)
    fields = np.linalg.lstsq(constraint, target, rcond=1e-10)[0]
    free = null_space(constraint, rcond=1e-10)
    fields -= free @ np.linalg.solve(free.T @ energy @ free, free.T @ energy @ fields)
    return np.ascontiguousarray((glue @ fields.reshape(dim, -1, source.size)).swapaxes(0, 1))


class DivergenceSmoother:
    """Eσ = E_1σ + w, where w is the Piola image of `right_inverse` of div (σ - E_1σ)."""

    conserves_moments = True

    def __init__(self, first: NodalSmoother) -> None:
        self.first, self.mesh = first, first.mesh
        self.basis = lagrange(self.mesh.dim, self.mesh.dim, split=True)
        self.inverse = right_inverse(self.mesh.dim)
        self.onto_split = first.basis.values(self.basis.nodes)

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        mesh, smooth = self.mesh, self.first.apply(field, boundary_values)
        missing = divergence(field).coefficients[mesh.owned] - divergence(smooth).coefficients
        result = apply_to_rows(self.onto_split, smooth.coefficients)
        for part in chunks(mesh.n_owned, mesh.dim * self.basis.size):
            along_edges = np.tensordot(missing[part, 0], self.inverse.T, 1)
            result[part] += self._edges(part).swapaxes(1, 2) @ along_edges
        return Field(mesh, self.basis, result)

    def transpose(self, moments: Functional) -> Functional:
        on_first, on_missing = self._parts(moments)
        result = self.first.transpose(on_first)
        total = np.einsum("nr->n", on_missing)[:, None]
        result.values[...] += divergence_transposed(self.mesh, result.basis, total).values
        return result

    def held_load(self, moments: Functional) -> FloatArray:
        """As `NodalSmoother.held_load`."""
        return self.first.held_load(self._parts(moments)[0])

    def _parts(self, moments: Functional) -> tuple[Functional, FloatArray]:
        """The functional's dependence on E_1σ, and on div σ at the nodes of P_{dim-1}."""
        mesh, basis = self.mesh, self.first.basis
        on_missing = np.empty((mesh.n_owned, lower(basis).size))
        for part in chunks(mesh.n_owned, mesh.dim * self.basis.size):
            along_edges = self._edges(part) @ moments.values[part]
            on_missing[part] = np.tensordot(along_edges, self.inverse, ((1, 2), (1, 0)))
        on_first = divergence_transposed(mesh, basis, -on_missing)
        on_first.values[...] += apply_to_rows(self.onto_split.T, moments.values)
        return on_first, on_missing

    def _edges(self, cells: slice) -> FloatArray:
        corners = self.mesh.corners[cells]
        return corners[:, 1:] - corners[:, :1]
