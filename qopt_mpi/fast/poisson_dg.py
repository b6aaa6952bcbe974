"""The DG operator and its relaxation, applied by a compiled kernel with no matrix stored."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Fourier
from qopt_mpi.fem.space import Space
from qopt_mpi.fem.terms import Pin
from qopt_mpi.jit.compiler import LANES, Compiled, compiled
from qopt_mpi.parallel import global_min
from qopt_mpi.reference import Basis, face_vertices, lagrange, on_face, simplex_rule

# Larger blocks compile for too long when their loops are unrolled.
_MOST_UNROLLED = 21


def _edges(dim: int) -> NDArray[np.int64]:
    """The edge from vertex f to each vertex of face f; shape (dim + 1, dim)."""
    pairs = list(combinations(range(dim + 1), 2))
    faces = face_vertices(dim).tolist()
    return np.array(
        [[pairs.index((min(f, k), max(f, k))) for k in faces[f]] for f in range(dim + 1)]
    )


def tables(basis: Basis) -> dict[str, NDArray[Any]]:
    """The kernel's reference tables. Gradients are given in P_{p-1}."""
    dim, degree = basis.dim, basis.degree
    trace, flux, gradient = (
        lagrange(dim - 1, degree),
        *(lagrange(n, degree - 1) for n in (dim - 1, dim)),
    )
    points, weights = simplex_rule(dim - 1, 2 * degree)
    rows = {tuple(index): row for row, index in enumerate(basis.indices.tolist())}
    found = {
        "EDGE": _edges(dim),
        "VERTEX": basis.vertex_nodes,
        "ON_FACE": basis.face_nodes[0],
        "ORDER": np.array(
            [
                [rows[(*index[1 : f + 1], index[0], *index[f + 1 :])] for index in rows]
                for f in range(dim + 1)
            ]
        ),
        "CELL_SLOPE": np.linalg.cholesky(gradient.mass).T @ basis.tabulate(gradient.nodes, 1),
        "FACE_SLOPE": basis.tabulate(on_face(flux.nodes, 0), 1),
        "FACE_MASS": trace.mass,
        "FLUX_MASS": flux.values(points).T * weights @ trace.values(points),
    }
    return {name: table * (np.abs(table) > 1e-14) for name, table in found.items()}


@cache
def _constants(basis: Basis) -> dict[str, Any]:
    found: dict[str, Any] = tables(basis)
    found["N_FLUX"], found["N_FACE"] = found["FLUX_MASS"].shape
    found["UNROLL"] = '_Pragma("GCC unroll 32")' * (basis.size <= _MOST_UNROLLED)
    sizes = {"DIM": basis.dim, "N": basis.size}
    return found | sizes | {"N_CELL": found["CELL_SLOPE"].shape[1]}


def _geometry(parts: Split[Fourier]) -> FloatArray:
    """The kernel's `geometry` records, shape (batches, numbers, lanes)."""
    mesh, dim, jumps = parts.form.mesh, parts.form.mesh.dim, parts.jumps
    gradients, scale = mesh.gradients.transpose(1, 2, 0), parts.law.scale * mesh.volumes
    pairs = list(combinations(range(dim + 1), 2))
    edges = np.array([np.einsum("dn,dn,n->n", gradients[i], gradients[j], scale) for i, j in pairs])
    # n |F| = -dim |K| ∇λ_F turns the edges' numbers into those of the flux.
    weights = np.zeros(mesh.opposite.shape) if jumps.average is None else -dim * jumps.average
    starts = _edges(dim).T * mesh.n_local
    pins = np.zeros(mesh.n_owned)
    for pin in parts.form.of_kind(Pin):
        pins[pin.cells] += pin.motions[:, 0, 0, 0] ** 2

    width = len(pairs) + 1 + (dim + 1) * (dim + 2)
    records = np.empty((-(-mesh.n_owned // LANES), width, LANES))
    for batches in chunks(len(records), width * LANES):
        part = slice(batches.start * LANES, min(batches.stop * LANES, mesh.n_owned))
        rows = [*edges[:, part], pins[part]]
        for face in range(dim + 1):
            opposite = mesh.opposite[part, face]
            places = starts.take(opposite % (dim + 1), axis=1) + mesh.neighbours[part, face]
            rows += [jumps.penalty[part, face, 0] * mesh.areas[part, face], weights[part, face]]
            rows += list(edges.take(places) * weights.take(opposite))
        padded = np.zeros((width, (batches.stop - batches.start) * LANES))
        for row, values in zip(padded, rows, strict=True):
            row[: len(values)] = values
        records[batches] = padded.reshape(width, -1, LANES).swapaxes(0, 1)
    return records


@dataclass(frozen=True)
class Operator:
    """The context of a PETSc shell matrix. All methods are collective.

    Attributes:
        factors: θ, and 1 or 0 for the consistency term.
        inner, outer: The batches of cells that need no ghosts, and the others.
    """

    library: Compiled
    space: Space
    geometry: FloatArray
    factors: tuple[float, float]
    inner: IntArray
    outer: IntArray

    @classmethod
    def compile(cls, form: Form, space: Space) -> "Operator | None":
        """The operator of a Poisson form, if it is large and there is a C compiler."""
        comm, source = form.mesh.comm, Path(__file__).with_suffix(".c")
        parts = split(form, Fourier)
        if parts is None or not all(isinstance(term, Pin) for term in parts.rest):
            return None
        if not global_min(comm, int(form.mesh.opposite.dtype == np.int32)):
            return None
        library = compiled(comm, space.global_size, source, W=LANES, **_constants(form.basis))
        if library is None:
            return None
        mesh, geometry = form.mesh, _geometry(parts)
        outer = np.zeros(len(geometry), bool)
        sides = np.flatnonzero(mesh.neighbours[mesh.owned] >= mesh.n_owned)
        outer[sides // ((mesh.dim + 1) * LANES)] = True
        batches = np.flatnonzero(~outer), np.flatnonzero(outer)
        return cls(library, space, geometry, (parts.jumps.symmetry, 1.0), *batches)

    def norm(self) -> "Operator":
        """The operator without flux terms."""
        return replace(self, factors=(0.0, 0.0))

    def shell(self) -> PETSc.Mat:
        """A matrix that can only multiply."""
        sizes = (self.space.size, self.space.global_size)
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=self.space.mesh.comm)
        return matrix.setUp()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x."""
        self.sweep(x.array_r, y.array)

    def factorise(self) -> FloatArray:
        """The Cholesky factors of the diagonal blocks."""
        size = self.space.basis.size
        blocks = np.empty((len(self.geometry), size * (size + 1) // 2, LANES))
        self.library.factorise(self.space.mesh.n_owned, self.geometry, *self.factors, blocks)
        return blocks

    def sweep(
        self,
        x: FloatArray | None,
        y: FloatArray,
        blocks: FloatArray | None = None,
        b: FloatArray | None = None,
        damping: float = 0.0,
    ) -> None:
        """y = A x or, given D's factors, y = x + damping D⁻¹ (b - A x), where None is zero."""
        mesh = self.space.mesh
        given = (mesh.n_owned, self.geometry, mesh.opposite, *self.factors, x, blocks, b, damping)

        def run(batches: IntArray, ghosts: FloatArray | None = None) -> None:
            self.library.sweep(len(batches), batches, ghosts, *given, y)

        if x is None:
            run(np.arange(len(self.geometry)))
        else:
            rows = x.reshape(-1, self.space.basis.size)
            run(self.outer, mesh.halo.fetch(rows, meanwhile=lambda: run(self.inner)))


class BlockChebyshev:
    """The context of a relaxation: two steps of Chebyshev's iteration with block Jacobi."""

    def __init__(self, operator: Operator, lower: float, upper: float) -> None:
        self.operator, self.blocks = operator, operator.factorise()
        self.roots = [(upper + lower + sign * (upper - lower) / 2**0.5) / 2 for sign in (1, -1)]
        self.halfway = np.empty(operator.space.size)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improve x, or start from zero if the KSP says so. Collective."""
        load, result = b.array_r, x.array
        start = result if ksp.getInitialGuessNonzero() else None
        self.operator.sweep(start, self.halfway, self.blocks, load, 1 / self.roots[0])
        self.operator.sweep(self.halfway, result, self.blocks, load, 1 / self.roots[1])
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
