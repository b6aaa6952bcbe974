"""The smoother that also conserves the divergence, after Verfürth and Zanotti."""

from functools import cache

import numpy as np
from scipy.linalg import null_space

from qopt_mpi.arrays import FloatArray, apply_to_rows, chunks
from qopt_mpi.fem.derivatives import divergence, divergence_transposed, lower
from qopt_mpi.fem.dilatation import Dilatation
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.projection import from_moments
from qopt_mpi.parallel import together
from qopt_mpi.reference import lagrange
from qopt_mpi.reference.basis import regular_stiffness
from qopt_mpi.smoothers.nodal import NodalSmoother


@cache
def right_inverse(dim: int, degree: int) -> FloatArray:
    """r ↦ w with div w = r - mean r, zero on the boundary, and the least ‖∇w‖ on a regular cell.

    w is continuous and of this degree on the barycentric split, and r of one degree less.

    Returns:
        Axes: w's node, its component along the edge from vertex 0 to k + 1, r's node.
    """
    basis, source = lagrange(dim, degree, split=True), lagrange(dim, degree - 1)
    places, labels = np.unique(np.round(basis.nodes, 9) + 0.0, axis=0, return_inverse=True)
    glue = np.eye(len(places))[labels.ravel()][:, places.min(axis=1) > 0]
    points = basis.rule(2 * degree).points
    constraint = np.hstack(list(basis.tabulate(points, 1) @ glue))
    target = source.values(points) - source.mass.sum(axis=0)
    energy = np.kron(np.eye(dim) + 1, glue.T @ regular_stiffness(basis) @ glue)
    fields = np.linalg.lstsq(constraint, target, rcond=1e-10)[0]
    free = null_space(constraint, rcond=1e-10)
    fields -= free @ np.linalg.solve(free.T @ energy @ free, free.T @ energy @ fields)
    return np.ascontiguousarray((glue @ fields.reshape(dim, -1, source.size)).swapaxes(0, 1))


class DivergenceSmoother:
    """Eσ = E_pσ + w, where w is the Piola image of `right_inverse` of div_h σ - div E_pσ.

    That difference is orthogonal to P_{p-1}. So at degree 2 the mean of w vanishes, and up to
    that degree w leaves all conserved moments alone.
    """

    conserves_moments = True

    def __init__(self, first: NodalSmoother, dilatation: Dilatation) -> None:
        self.first, self.mesh, self.dilatation = first, first.mesh, dilatation
        self.basis = lagrange(self.mesh.dim, first.basis.degree, split=True)
        self.inverse = right_inverse(self.mesh.dim, first.basis.degree)
        self.raised = lower(first.broken).values(lower(first.basis).nodes)
        self.onto_split = first.basis.values(self.basis.nodes)

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        mesh, smooth = self.mesh, self.first.apply(field, boundary_values)
        with together(mesh.comm):
            wanted = self.dilatation.divergence(field, boundary_values)
        missing = apply_to_rows(self.raised, wanted) - divergence(smooth).coefficients[:, 0]
        result = apply_to_rows(self.onto_split, smooth.coefficients)
        for part in chunks(mesh.n_owned, mesh.dim * self.basis.size):
            along_edges = np.tensordot(missing[part], self.inverse.T, 1)
            result[part] += self._edges(part).swapaxes(1, 2) @ along_edges
        return Field(mesh, self.basis, result)

    def transpose(self, moments: Functional) -> Functional:
        on_first, on_missing = self._parts(moments)
        result = self.first.transpose(on_first)
        mesh, direct = self.mesh, Functional.zero(self.mesh, result.basis, self.mesh.dim, True)
        self.dilatation.add_transpose(direct, self._on_divergence(on_missing))
        result.values[...] += mesh.halo.accumulate(direct.values)
        return result

    def held_load(self, moments: Functional) -> FloatArray:
        """As `NodalSmoother.held_load`."""
        on_first, on_missing = self._parts(moments)
        direct = self.dilatation.boundary_force(self.first.broken, self._on_divergence(on_missing))
        return self.first.held_load(on_first) + direct

    def _on_divergence(self, on_missing: FloatArray) -> FloatArray:
        """The function in P_{p-1} that the functional integrates div_h σ against."""
        moments = (on_missing @ self.raised)[:, None]
        return from_moments(self.mesh, lower(self.first.broken), self.mesh.owned, moments)[:, 0]

    def _parts(self, moments: Functional) -> tuple[Functional, FloatArray]:
        """The functional's dependence on E_pσ, and on the missing divergence at its nodes."""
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
