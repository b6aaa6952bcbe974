"""The few numbers by cell that Poisson's kernels need of a form. Rank-local but where it says."""

from dataclasses import replace
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.fast.select import Split
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.fem.laws import Fourier
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.terms import Mass
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.parallel import global_max, together
from qopt_mpi.reference import Basis, Rule, on_face, simplex_rule
from qopt_mpi.reference.bases import bernstein


class CellNumbers:
    """Those of the stiffness and of `Mass` terms, on all local cells. Building them is collective.

    The conductivity is a sum of parts, each a tensor that is constant on a cell times a function.
    Only a matrix that varies has more than one. A function enters by its means, weighted with each
    Bernstein polynomial of the degree of the rest of the integrand. A constant has no means.

    Attributes:
        parts: The form, with a rest that has only the other terms.
        edges: |K| ∇λ_i·κ∇λ_j for i < j, shape (parts, edges, n_local).
        means: Shape (parts, count, n_local).
        reaction: |K| c, shape (1 or 0, n_local).
        reaction_means: Shape (count, n_local).
    """

    def __init__(self, parts: Split[Fourier], varying_reaction: bool = True) -> None:
        form, kappa = parts.form, parts.law.conductivity
        mesh, degree = form.mesh, form.basis.degree
        masses = [term for term in parts.rest if type(term) is Mass]
        varies = bool(masses) and (mesh.axisymmetric or any(term.varies for term in masses))
        masses = [] if varies and not varying_reaction else masses
        rest = [term for term in parts.rest if not any(term is mass for mass in masses)]
        self.parts, self.mesh, self.kappa = replace(parts, rest=rest), mesh, kappa
        self._entries = [*combinations_with_replacement(range(mesh.dim), 2)]

        self.means = np.empty((1, 0, mesh.n_local))
        if kappa.varies or mesh.axisymmetric:
            rule = form.basis.rule(form.stiffness.degree(mesh, form.basis))
            self.means = _means(mesh, self._functions, rule, 2 * degree - 2)
        if not kappa.varies:
            self.edges = _edges(mesh, kappa.by_cell)[None]
        elif kappa.is_scalar:
            self.edges = _edges(mesh, np.ones(mesh.n_local))[None]
        else:
            used = global_max(mesh.comm, self.means.any(axis=(1, 2)).astype(int)) > 0
            self._entries = [entry for entry, kept in zip(self._entries, used, strict=True) if kept]
            units = np.zeros((len(self._entries), mesh.dim, mesh.dim, mesh.n_local))
            for unit, (i, j) in zip(units, self._entries, strict=True):
                unit[i, j] = unit[j, i] = 1
            self.means, self.edges = self.means[used], np.array([_edges(mesh, u) for u in units])

        self.reaction = self.reaction_means = np.empty((0, mesh.n_local))
        if masses and varies:
            self.reaction = mesh.volumes[None]
            found = [
                _means(mesh, t.coefficient, form.basis.rule(t.degree(mesh, form.basis)), 2 * degree)
                for t in masses
            ]
            self.reaction_means = np.sum(found, axis=0)[0]
        elif masses:
            self.reaction = (sum(term.coefficient.by_cell for term in masses) * mesh.volumes)[None]

    def averaged(self) -> FloatArray:
        """The factors of `reference_matrices` if all were constant; shape (terms, n_local)."""
        found = np.zeros((self.edges.shape[1] + 1, self.mesh.n_local))
        for edges, means in zip(self.edges, self.means, strict=True):
            found[:-1] += edges * means.mean(axis=0) if len(means) else edges
        if len(self.reaction):
            means = self.reaction_means
            found[-1] = self.reaction[0] * (means.mean(axis=0) if len(means) else 1)
        return found

    def on_sides(self) -> tuple[FloatArray, FloatArray]:
        """Means for fluxes and for jumps, shapes (n_local, dim + 1, parts, count). Collective."""
        mesh, basis = self.mesh, self.parts.form.basis
        rule = simplex_rule(mesh.dim - 1, self.parts.jumps.degree(basis))

        def means(wanted: bool, function: Sampled, degree: int) -> FloatArray:
            if not wanted:
                return np.empty((mesh.n_local, mesh.dim + 1, len(self.edges), 0))
            found = [_means(mesh, function, rule, degree, face) for face in range(mesh.dim + 1)]
            return np.ascontiguousarray(np.transpose(found, (3, 0, 1, 2)))

        return (
            means(self.means.shape[1] > 0, self._functions, 2 * basis.degree - 1),
            means(mesh.axisymmetric, self._one, 2 * basis.degree),
        )

    def _one(self, cells: Selection, points: FloatArray) -> FloatArray:
        return np.ones((len(points), len(self.mesh.volumes[cells])))

    def _functions(self, cells: Selection, points: FloatArray) -> FloatArray:
        if not self.kappa.varies:
            return self._one(cells, points)
        values = self.kappa(cells, points)
        return values if self.kappa.is_scalar else np.array([values[at] for at in self._entries])


@cache
def reference_matrices(basis: Basis) -> FloatArray:
    """A cell's matrix is a sum of these: one for each edge, and last the mass matrix."""
    points, weights = basis.rule(2 * basis.degree - 2)
    slopes = np.insert(basis.tabulate(points, 1), 0, 0, axis=0)
    along = [slopes[i] - slopes[j] for i, j in combinations(range(basis.dim + 1), 2)]
    matrices = np.array([*(-slope.T * weights @ slope for slope in along), basis.mass])
    return np.where(np.abs(matrices) < 1e-14, 0.0, matrices)


def _edges(mesh: Mesh, kappa: FloatArray) -> FloatArray:
    pairs = [*combinations(range(mesh.dim + 1), 2)]
    found = np.empty((len(pairs), mesh.n_local))
    for part in chunks(mesh.n_local, len(pairs)):
        gradients = mesh.gradients.transpose(1, 2, 0)[..., part]
        scaled = kappa[..., part] * mesh.volumes[part]
        fluxes = (
            gradients * scaled if kappa.ndim == 1 else np.einsum("abn,ibn->ian", scaled, gradients)
        )
        for row, (i, j) in zip(found, pairs, strict=True):
            np.einsum("an,an->n", fluxes[i], gradients[j], out=row[part])
    return found


def _means(
    mesh: Mesh, function: Sampled, rule: Rule, degree: int, face: int | None = None
) -> FloatArray:
    """Of functions times the measure's weight, on cells or a face of each; (k, count, n_local)."""
    table = bernstein(degree, rule.points).T * rule.weights
    points = rule.points if face is None else on_face(rule.points, face)
    # The empty part tells a rank without cells how many functions there are.
    found = []
    with together(mesh.comm):
        for part in [*chunks(mesh.n_local, len(points))] or [slice(0, 0)]:
            values = weighted(mesh, part, points, function(part, points))
            values = np.broadcast_to(values, (*values.shape[:-2], len(points), values.shape[-1]))
            found.append(len(table) * table @ (values if values.ndim == 3 else values[None]))
    return np.concatenate(found, axis=2)
