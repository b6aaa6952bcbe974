"""The DG operator and its relaxation, applied by a compiled kernel with no matrix stored.

Their vectors hold Bernstein coefficients. All is collective.
"""

from copy import copy
from functools import cache
from math import comb
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fast.poisson_cells import CompiledCells, cell_kernel, packed, places, products
from qopt_mpi.fast.poisson_numbers import CellNumbers
from qopt_mpi.fem.space import Space
from qopt_mpi.linalg.ghosted import Ghosted
from qopt_mpi.reference import Basis, lattice
from qopt_mpi.reference.bases import from_bernstein

# Up to this size of a block, each face gets code of its own.
_MOST_UNROLLED = 10
# Cells on two ranks are relaxed at once, as in Jacobi's method, which needs this damping.
_NEAR_GHOSTS = 0.8


@cache
def _tables(basis: Basis, varies: bool, weighted: bool) -> dict[str, Any]:
    dim, p = basis.dim, basis.degree
    on_face, lower = lattice(dim - 1, p), lattice(dim - 1, p - 1)
    layers = np.concatenate([on_face, lower])
    near = [np.insert(layers, f, p - layers.sum(axis=1), axis=1) for f in range(dim + 1)]
    return {
        "N_FACE": len(on_face),
        "N_FLUX": len(lower),
        "FLUX_MEANS": varies * comb(2 * p + dim - 2, dim - 1),
        "JUMP_MEANS": weighted * comb(2 * p + dim - 1, dim - 1),
        "FACES": '_Pragma("GCC unroll 4")' * (basis.size <= _MOST_UNROLLED),
        "NEAR": places(np.array(near), p),
        "ALONG": places(lower[:, None] + np.eye(dim, dtype=int), p),
        **products("FACE", dim - 1, p, p, 1, weighted),
        **products("FLUX", dim - 1, p - 1, p, p, varies),
    }


class Operator:
    """A Poisson form on the broken polynomials.

    Attributes:
        shapes: Its basis, in the space's.
    """

    def __init__(self, cells: CompiledCells, numbers: CellNumbers, space: Space) -> None:
        mesh, jumps = numbers.mesh, numbers.parts.jumps
        self.cells, self.library, self.mesh = cells, cells.library, mesh
        self.comm, self.size, self.room = mesh.comm, space.size, space.size
        self.shapes = from_bernstein(space.basis)
        flux_means, jump_means = numbers.on_sides()
        width = len(numbers.edges) * (1 + mesh.dim + 2 * flux_means.shape[3])
        width += 1 + jump_means.shape[3]
        count, lanes = cells.order.shape
        self._sides = np.empty((count, mesh.dim + 1, width, lanes))
        average = None if jumps.average is None else np.ascontiguousarray(jumps.average)
        penalty = np.ascontiguousarray(jumps.penalty[..., 0] * mesh.areas)
        given = (mesh.opposite, numbers.edges, penalty, average, flux_means, jump_means)
        self.library.arrange_sides(count, cells.order, mesh.n_local, *given, self._sides)
        self.opposite = np.ascontiguousarray(mesh.opposite.take(cells.order, 0).swapaxes(1, 2))
        self._factors = (jumps.symmetry, 1.0)

    @classmethod
    def compile(cls, numbers: CellNumbers, space: Space) -> "Operator | None":
        """The operator, if it is large and there is a C compiler."""
        mesh, source = numbers.mesh, Path(__file__).with_suffix(".c")
        tables = _tables(space.basis, numbers.means.shape[1] > 0, mesh.axisymmetric)
        library = cell_kernel(numbers, source, **tables)
        return None if library is None else cls(CompiledCells(library, numbers), numbers, space)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What the kernel calls OPERATOR."""
        return (*self.cells.arguments, self._sides, *self._factors)

    def norm(self) -> "Operator":
        """The operator without flux terms."""
        found = copy(self)
        found._factors = (0.0, 0.0)
        return found

    def multiply(
        self,
        x: FloatArray,
        y: FloatArray,
        b: FloatArray | None = None,
        tests: tuple[IntArray, FloatArray] | tuple[None, None] = (None, None),
    ) -> None:
        """y = A x, or b - A x. With the places and shapes of `tests`, add their values to y."""
        mesh, cells = self.mesh, self.cells

        def run(first: int, last: int, ghosts: FloatArray | None = None) -> None:
            if first < last:
                given = (mesh.n_owned, self.opposite, ghosts, x, b, *tests, y)
                self.library.multiply(first, last, *self.arguments, *given)

        rows = x.reshape(-1, len(self.shapes))
        run(cells.inner, len(cells.order), mesh.halo.fetch(rows, lambda: run(0, cells.inner)))


class GaussSeidel:
    """A sweep over the cells. Those of other ranks keep their values meanwhile."""

    def __init__(self, operator: Operator, damping: float) -> None:
        self.operator, size = operator, len(operator.shapes)
        count, lanes = operator.cells.order.shape
        work = np.empty((size * (size - 1) // 2, lanes))
        self.factors = np.empty((count, *work.shape), np.float32), np.empty((count, size, lanes))
        operator.library.factorise(count, *operator.arguments, damping, work, *self.factors)
        self.factors[1][operator.cells.inner :] *= _NEAR_GHOSTS

    def improve(self, b: FloatArray, x: FloatArray, back: bool, zero: bool) -> None:
        operator, mesh = self.operator, self.operator.mesh
        rows = x.reshape(-1, len(operator.shapes))
        ghosts = mesh.n_local - mesh.n_owned
        beyond = np.zeros((ghosts, rows.shape[1])) if zero else mesh.halo.fetch(rows)
        given = (*operator.arguments, mesh.n_owned, operator.opposite, beyond, *self.factors, b, x)
        operator.library.sweep(len(operator.cells.order), -1 if back else 1, *given)


class Inclusion:
    """The transfer between the operator and continuous functions of its degree."""

    def __init__(self, operator: Operator, coarse: Ghosted, shapes: FloatArray) -> None:
        self.operator, self.coarse = operator, coarse
        self.tests = coarse.index, packed(operator.cells.basis, shapes)

    def restrict(self, b: FloatArray, x: FloatArray, coarse: FloatArray) -> None:
        coarse.fill(0)
        self.operator.multiply(x, coarse, b, self.tests)
        self.coarse.accumulate(coarse)

    def prolong(self, coarse: FloatArray, x: FloatArray) -> None:
        order = self.operator.cells.order
        self.coarse.update(coarse)
        self.operator.library.prolong(len(order), order, *self.tests, coarse, x)
