"""The lowest eigenvalues of b(U, σ) = ω² ∫ ρ U·σ, and their shapes. All collective.

With L Lᵀ the mass matrix of each cell, x = Lᵀ U ↦ Lᵀ b⁻¹ L x is symmetric on the broken
polynomials, and has the eigenvalues 1/ω². Its every product is an ordinary solve, so it has the
problem's own preconditioner, supports and robustness. Free motions are modes with ω = 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray, apply_to_rows, chunks, sum_by_label
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.terms import Mass
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.base import Problem
from qopt_mpi.solvers.eigen import largest_eigenpairs

# An eigenvalue of the inverse below this share of the first is that of no function of the space.
_VANISHING = 1e-13


class _Factors:
    """L on the owned cells. Rank-local."""

    def __init__(self, problem: Problem, density: Coefficient) -> None:
        mesh, form, term = problem.mesh, problem.form, Mass(density)
        self.shared, self.own = np.linalg.cholesky(form.basis.mass), None
        self.roots = np.sqrt(density.by_cell * mesh.volumes)[mesh.owned, None, None]
        if density.varies or mesh.axisymmetric:
            self.own = np.empty((mesh.n_owned, *self.shared.shape))
            for part in chunks(mesh.n_owned, self.shared.size):
                self.own[part] = np.linalg.cholesky(term.blocks(replace(form, components=1), part))

    def times(self, rows: FloatArray, transposed: bool = False) -> FloatArray:
        """L or Lᵀ times rows (n_owned, k, m)."""
        if self.own is None:
            return apply_to_rows(self.shared.T if transposed else self.shared, rows) * self.roots
        return rows @ (self.own if transposed else self.own.swapaxes(1, 2))

    def coefficients(self, rows: FloatArray) -> FloatArray:
        """L⁻ᵀ times rows."""
        if self.own is None:
            return apply_to_rows(np.linalg.inv(self.shared).T, rows) / self.roots
        return rows @ np.linalg.inv(self.own)


class _FreeMotions:
    """Those of each part, as orthonormal vectors x."""

    def __init__(self, problem: Problem, factors: _Factors) -> None:
        mesh, space, basis = problem.mesh, problem.null_space, problem.form.basis
        self.comm, self.counts, self.parts = mesh.comm, space.counts, space.parts[mesh.owned]
        if not space.floats:
            return
        values = apply_to_rows(basis.nodes, space.modes(mesh.owned))
        n, k, c, m = values.shape
        vectors = factors.times(values.reshape(n, k * c, m), True).reshape(n, k, c * m)
        gram = self._by_part((vectors @ vectors.swapaxes(1, 2)).reshape(n, k * k)).reshape(-1, k, k)
        # The free motions come first.
        held = np.arange(k) >= self.counts[:, None]
        inverse = np.linalg.inv(np.linalg.cholesky(gram + held[:, None] * np.eye(k)))
        self.vectors = inverse[self.parts] @ vectors

    def removed(self, x: FloatArray) -> FloatArray:
        """x (n_owned, c * m) without them."""
        if not self.counts.any():
            return x
        amounts = self._by_part(np.einsum("nki,ni->nk", self.vectors, x))
        return x - np.einsum("nki,nk->ni", self.vectors, amounts[self.parts])

    def first(self, count: int) -> list[FloatArray]:
        """At most so many of them."""
        parts, motions = np.nonzero(np.arange(self.counts.max()) < self.counts[:, None])
        pairs = zip(parts[:count], motions[:count], strict=True)
        return [self.vectors[:, motion] * (self.parts == part)[:, None] for part, motion in pairs]

    def _by_part(self, values: FloatArray) -> FloatArray:
        sums = sum_by_label(self.parts[:, None], values[..., None], len(self.counts))
        return np.asarray(global_sum(self.comm, sums))


def lowest_modes(
    problem: Problem, density: Coefficient, solve: Callable[[FloatArray], Field], count: int
) -> list[tuple[float, Field]]:
    """ω², ascending, each with its shape on the owned cells, for which ∫ ρ U·U = 1.

    Args:
        solve: From a right side to U, with zero boundary values.
    """
    mesh, form = problem.mesh, problem.form
    shape = (mesh.n_owned, form.components, form.basis.size)
    rows = (shape[0], shape[1] * shape[2])
    with together(mesh.comm):
        factors = _Factors(problem, density)
    free = _FreeMotions(problem, factors)

    def inverse(x: FloatArray) -> FloatArray:
        load = factors.times(free.removed(x.reshape(rows)).reshape(shape))
        found = solve(problem.space.restrict(Functional(mesh, form.basis, load)))
        return free.removed(
            factors.times(found.coefficients[mesh.owned], True).reshape(rows)
        ).ravel()

    def start(seed: int) -> FloatArray:
        """The same for every partition."""
        keys = mesh.ids[mesh.owned, None] * rows[1] + np.arange(rows[1])
        return free.removed((1e4 * np.sin(1.0 + keys + 0.37 * seed)) % 1 - 0.5).ravel()

    pairs = [(0.0, x) for x in free.first(count)]
    too_many = f"this mesh has too few unknowns for {count} modes; refine it, or ask for fewer"
    if count > problem.space.global_size:
        raise InputError(too_many)
    if count > len(pairs):
        found = largest_eigenpairs(mesh.comm, inverse, start, count - len(pairs))
        if found[-1][0] <= _VANISHING * found[0][0]:
            raise InputError(too_many)
        pairs += [(1 / value, x) for value, x in found]
    return [
        (value, Field(mesh, form.basis, factors.coefficients(x.reshape(shape))))
        for value, x in pairs
    ]
