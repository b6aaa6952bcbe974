"""Poisson's terms within cells, applied by a compiled kernel with no matrix stored."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import combinations
from math import comb
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, apply_to_rows
from qopt_mpi.fast.poisson_numbers import CellNumbers, reference_matrices
from qopt_mpi.fem.space import Space
from qopt_mpi.jit import compiler
from qopt_mpi.jit.compiler import Compiled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_min
from qopt_mpi.reference import Basis, face_vertices, lattice, simplex_rule
from qopt_mpi.reference.bases import bernstein, entities, from_bernstein, to_bernstein

# Larger blocks compile for too long when their loops are unrolled.
_MOST_UNROLLED = 21


def places(indices: IntArray, degree: int) -> IntArray:
    """The rows that multi-indices (..., dim + 1) have in the lattice of their degree."""
    rows = lattice(indices.shape[-1] - 1, degree)
    digits = (degree + 1) ** np.arange(rows.shape[1])
    order = np.argsort(rows @ digits)
    return np.asarray(order[np.searchsorted(rows[order] @ digits, indices @ digits)])


def products(
    name: str, dim: int, left: int, right: int, factor: float, varies: bool
) -> dict[str, Any]:
    """The kernel's tables for the means of products of Bernstein's polynomials of two degrees."""
    points, weights = simplex_rule(dim, left + right)
    mass = factor * bernstein(left, points).T * weights @ bernstein(right, points)
    sums = lattice(dim, left)[:, None] + lattice(dim, right)
    which = places(sums, left + right) if varies else np.zeros((1, 1), int)
    return {f"{name}_MASS": mass, f"{name}_MEAN": which}


@cache
def _closures(basis: Basis) -> list[tuple[int, IntArray]]:
    """By dimension from 1: the number of an entity's own nodes, and a row of all on each entity."""
    bits, found = entities(basis), []
    for size in range(2, basis.dim + 2):
        rows = []
        for vertices in combinations(range(basis.dim + 1), size):
            entity = sum(1 << vertex for vertex in vertices)
            nodes = np.flatnonzero(bits | entity == entity)
            rows.append(nodes[np.argsort(bits[nodes] != entity, kind="stable")])
        found.append((comb(basis.degree - 1, size - 1), np.array(rows)))
    return found


def packed(basis: Basis, shapes: FloatArray) -> FloatArray:
    """The kernel's form of a basis of `reference.bases` whose vertex functions are 1 there."""
    table = to_bernstein(basis) @ shapes
    return np.concatenate(
        [table[rows[0, :own, None], rows[0]].ravel() for own, rows in _closures(basis)]
    )


@cache
def _tables(basis: Basis, parts: int, means: int, reacts: int, mass_means: int) -> dict[str, Any]:
    dim, p = basis.dim, basis.degree
    pairs, lower = [*combinations(range(dim + 1), 2)], lattice(dim, p - 1)
    faces = enumerate(face_vertices(dim).tolist())
    kinds, nodes, entries = [], 0, 0
    for own, rows in _closures(basis):
        kinds.append([len(rows), own, rows.shape[1], nodes, entries])
        nodes, entries = nodes + rows.size, entries + own * rows.shape[1]
    return {
        "DIM": dim,
        "N": basis.size,
        "N_SLOPE": len(lower),
        "PARTS": parts,
        "SLOPE_MEANS": means,
        "REACTS": reacts,
        "CELL_MEANS": mass_means,
        "UNROLL": '_Pragma("GCC unroll 32")' * (basis.size <= _MOST_UNROLLED),
        "EDGE": np.array([[pairs.index((min(f, k), max(f, k))) for k in ks] for f, ks in faces]),
        "KINDS": np.array(kinds),
        "CLOSURES": np.concatenate([rows.ravel() for _, rows in _closures(basis)]),
        "RAISED": places(lower[:, None] + np.eye(dim + 1, dtype=int), p),
        **products("SLOPE", dim, p - 1, p - 1, p * p, means > 0),
        **(products("CELL", dim, p, p, 1, mass_means > 0) if reacts else {}),
    }


def cell_kernel(numbers: CellNumbers, *files: Path, **constants: Any) -> Compiled | None:
    """The kernel for these numbers, followed by other files. Collective."""
    if not global_min(numbers.mesh.comm, int(numbers.mesh.opposite.dtype == np.int32)):
        return None
    counts = *numbers.means.shape[:2], len(numbers.reaction), len(numbers.reaction_means)
    basis = numbers.parts.form.basis
    tables: Mapping[str, Any] = _tables(basis, *counts)
    # Stored matrices cost more for each unknown at high degrees, so a kernel pays sooner.
    size = numbers.mesh.n_global * basis.size * max(1, basis.size // 10)
    files = (Path(__file__).with_suffix(".c"), *files)
    return compiler.compiled(
        numbers.mesh.comm, size, *files, W=compiler.LANES, **tables, **constants
    )


class CompiledCells:
    """The terms within the owned cells. Building them is collective.

    Attributes:
        order: The cells of each batch, shape (batches, lanes). No two in a batch share a face.
        inner: The number of batches, first in `order`, that have no ghost for a neighbour.
        arguments: What the kernel's functions take to describe the terms.
    """

    def __init__(self, library: Compiled, numbers: CellNumbers) -> None:
        form, mesh = numbers.parts.form, numbers.mesh
        self.library, self.basis = library, form.basis
        outer = np.zeros(mesh.n_owned, bool)
        outer[
            np.flatnonzero(mesh.opposite[mesh.owned] >= mesh.n_owned * (mesh.dim + 1))
            // (mesh.dim + 1)
        ] = True
        batches = [_batches(library, mesh, np.flatnonzero(chosen)) for chosen in (~outer, outer)]
        self.order, self.inner = np.concatenate(batches), len(batches[0])

        rows = [each for pair in zip(numbers.edges, numbers.means, strict=True) for each in pair]
        rows += [numbers.reaction, numbers.reaction_means]
        width, first = sum(map(len, rows)), 0
        records = np.empty((len(self.order), width, compiler.LANES))
        for each in rows:
            given = (mesh.n_local, len(each), np.ascontiguousarray(each), first, width)
            library.arrange(len(self.order), self.order, *given, records)
            first += len(each)
        self._averaged = numbers.averaged()[:, mesh.owned]
        self._which, self._blocks = numbers.parts.local_blocks(Space(mesh, form.basis, 1))
        change = from_bernstein(form.basis)
        blocks = None if self._blocks is None else change.T @ self._blocks @ change
        self.arguments = (self.order, records, self._which, blocks)

    def product(
        self, index: IntArray, shapes: FloatArray
    ) -> Callable[[FloatArray, float, FloatArray], None]:
        """(x, factor, y) ↦ y += factor A x, where the cells' shapes have these places."""
        given = (*self.arguments, index, packed(self.basis, shapes))
        return partial(self.library.add_continuous, len(self.order), *given)

    def diagonals(self, shapes: FloatArray) -> FloatArray:
        """Those of the cells' matrices, roughly where a coefficient varies. Rank-local."""
        tables = (reference_matrices(self.basis) @ shapes * shapes).sum(axis=1)
        found = self._averaged.T @ tables
        if self._which is not None and self._blocks is not None:
            cells = np.flatnonzero(self._which[: len(found)] >= 0)
            turned = apply_to_rows(shapes.T, self._blocks[self._which[cells]])
            found[cells] += (turned * shapes).sum(axis=1)
        return np.asarray(found)


def _batches(library: Compiled, mesh: Mesh, cells: IntArray) -> IntArray:
    """Places that are left over repeat their batch's first cell."""
    order = np.empty((len(cells) // compiler.LANES + mesh.dim + 3, compiler.LANES), np.int32)
    work = np.full(mesh.n_local, -1, np.int32), np.zeros(len(order), np.int32)
    return order[: library.schedule(len(cells), cells, mesh.opposite, *work, order)]
