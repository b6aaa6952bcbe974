"""What smoothing adds to Poisson's lower-order terms, at the cost of the cells where they act.

On a cell, EU is a fixed matrix times the *ingredients*: U, its averages at the nodes and its means
on the faces. So the terms of `smoothers.lower_order` are quadratic forms in those.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks, zeros
from qopt_mpi.fem.terms import LowerOrder, Mass
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.parallel import global_min, together
from qopt_mpi.problems.poisson import Poisson
from qopt_mpi.smoothers.nodal import NodalSmoother

# Some cells, and the form's matrix on their ingredients (n, k), as a function.
Part = tuple[IntArray, Callable[[FloatArray], FloatArray]]


class CompiledRest:
    """The product of `Problem.smoothing_terms`. Collective; build one with `compile`."""

    def __init__(self, library: Compiled, problem: Poisson, smoother: NodalSmoother) -> None:
        self.library, self.smoother, self.mesh = library, smoother, problem.mesh
        self.terms, nodes = problem.surroundings.terms, smoother.average.nodes
        self.table = np.hstack([smoother.local.own, smoother.averaged, smoother.local.faces])
        self.near = np.arange(self.mesh.n_local)
        if all(term.cells is not None for term in self.terms):
            needed = np.zeros(nodes.count, bool)
            for term in self.terms:
                needed[nodes.labels[term.cells]] = True
            self.near = np.flatnonzero(np.einsum("ni->n", needed[nodes.labels]))

    @classmethod
    def compile(cls, problem: Poisson) -> "CompiledRest | None":
        """None if the problem is small, or there is no C compiler."""
        mesh, basis, smoother = problem.mesh, problem.form.basis, problem.smoother
        narrow = problem.nodes.labels.dtype == mesh.opposite.dtype == np.int32
        if not isinstance(smoother, NodalSmoother) or not global_min(mesh.comm, int(narrow)):
            return None
        if not all(term.is_stabilised for term in problem.surroundings.terms):
            return None
        sizes = {"DIM": mesh.dim, "N": basis.size, "K": basis.face_nodes.shape[1]}
        source, size = Path(__file__).with_suffix(".c"), problem.space.global_size
        library = compiled(mesh.comm, size, source, ON_FACE=basis.face_nodes, **sizes)
        return None if library is None else cls(library, problem, smoother)

    def __call__(self, unknowns: FloatArray) -> FloatArray:
        mesh, library, smoother = self.mesh, self.library, self.smoother
        nodes, release = smoother.average.nodes, smoother.held.release
        x = mesh.halo.extend(unknowns.reshape(-1, nodes.basis.size))
        y, (means, sums) = zeros(x.shape), zeros((2, nodes.count, 1))
        at_nodes = (len(self.near), self.near, nodes.labels, smoother.average.weights)
        topology = (nodes.labels, mesh.opposite, np.ascontiguousarray(smoother.share))
        library.average(*at_nodes, x, means)
        means = release(means)
        with together(mesh.comm):
            for cells, multiply in self._parts():
                given = np.empty((len(cells), self.table.shape[1]))
                library.collect(len(cells), cells, *topology, x, means, given)
                library.spread(len(cells), cells, *topology, multiply(given), sums, y)
        library.share_out(*at_nodes, release(sums), y)
        return mesh.halo.accumulate(y).ravel()

    def _parts(self) -> Iterator[Part]:
        for term in self.terms:
            if type(term) is Mass and not term.varies and not self.mesh.axisymmetric:
                sizes = term.coefficient.by_cell * self.mesh.volumes
                for part in chunks(self.mesh.n_owned, self.table.shape[1]):
                    yield np.arange(part.start, part.stop), partial(self._of_mass, sizes[part])
            elif term.cells is None:
                yield from self._by_quadrature(term)
        yield from self._kept

    @cached_property
    def _kept(self) -> list[Part]:
        """Those of terms in few cells, which take little memory."""
        few = [term for term in self.terms if term.cells is not None]
        return [part for term in few for part in self._by_quadrature(term)]

    def _of_mass(self, sizes: FloatArray, given: FloatArray) -> FloatArray:
        given *= sizes[:, None]
        return np.asarray(given @ self._mass)

    @cached_property
    def _mass(self) -> FloatArray:
        points, weights = self.smoother.basis.rule(2 * self.smoother.basis.degree)
        unit = np.eye(self.table.shape[1])
        return _product(*self._values(points), weights, unit)

    def _by_quadrature(self, term: LowerOrder) -> Iterator[Part]:
        for batch in term.batches(self.mesh, self.smoother.basis):
            (values,) = term.at(batch, [np.ones((1, *batch.weights.shape))])
            cells = np.r_[batch.cells].astype(np.int64)
            weights = np.ascontiguousarray((values[0] * batch.weights).T)
            yield cells, partial(_product, *self._values(batch.points), weights)

    def _values(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """From the ingredients to U and EU at points; shapes (q, k)."""
        broken = self.smoother.broken
        own = broken.values(points) @ np.eye(broken.size, self.table.shape[1])
        return own, self.smoother.basis.values(points) @ self.table


def _product(
    own: FloatArray, smooth: FloatArray, weights: FloatArray, given: FloatArray
) -> FloatArray:
    """m(EU, Eσ) + m(U - EU, σ - Eσ) - m(U, σ)."""
    plain, smoothed = (given @ table.T * weights for table in (own, smooth))
    difference = plain - smoothed
    return np.asarray((smoothed - difference) @ smooth - smoothed @ own)
