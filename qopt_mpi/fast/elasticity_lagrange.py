"""The cell terms of elasticity in 3D on continuous elements, applied with no matrix stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke, Law, Voigt
from qopt_mpi.jit.compiler import LANES, Compiled, compiled
from qopt_mpi.parallel import together


def by_lanes(rows: FloatArray) -> FloatArray:
    """Rows (n, k) of cells as the kernels take them, (batches, k, lanes), padded with zeros."""
    padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2))


@dataclass(frozen=True)
class ElasticCells:
    """The `Cells` of a form without jumps. Rank-local, once it is there.

    Attributes:
        blocks: The matrices of the terms that the kernel does not know, on `parts.cells`.
    """

    library: Compiled
    parts: Split[Any]
    slopes: FloatArray
    laws: FloatArray
    blocks: FloatArray

    @classmethod
    def compile(cls, form: Form, unknowns: int) -> "ElasticCells | None":
        """The cells, if the kernel suits the form, is worthwhile and is there. Collective."""
        mesh, is_hooke = form.mesh, isinstance(form.law, Hooke)
        kind: type[Law] = Hooke if is_hooke else Voigt
        parts = split(form, kind, matrices=True, varying=is_hooke)
        if parts is None or mesh.dim < 3 or mesh.axisymmetric:
            return None
        sizes = {"DIM": 3, "W": LANES, "N": form.basis.size, "LAW": 2 if is_hooke else 36}
        # A stored matrix costs more for each unknown at high degrees, so a kernel pays sooner.
        work = unknowns * form.basis.size // 10
        library = compiled(mesh.comm, work, Path(__file__).with_suffix(".c"), **sizes)
        if library is None:
            return None
        slopes = mesh.gradients[mesh.owned, 1:] * np.sqrt(mesh.volumes[mesh.owned, None, None])
        with together(mesh.comm):
            laws, blocks = _laws(form), form.cell_blocks(parts.cells, parts.rest)
        return cls(library, parts, by_lanes(slopes.reshape(-1, 9)), laws, blocks)

    def frozen(self) -> "ElasticCells":
        """With a law that is constant on each cell."""
        form = self.parts.form
        if not form.law.varies:
            return self
        form = form.with_law(form.law.frozen())
        return replace(self, parts=replace(self.parts, form=form), laws=_laws(form))

    def product(
        self, index: IntArray, shapes: FloatArray
    ) -> Callable[[FloatArray, float, FloatArray], None]:
        table, places = self._table(shapes), index[self.parts.cells].reshape(self.blocks.shape[:2])
        given = len(index), index, self.slopes, self.laws, self.parts.form.law.varies, len(table)
        blocks, (touched, slots) = self._blocks(shapes), np.unique(places, return_inverse=True)
        # A support or a spring touches few of its cells' functions.
        slots = slots.reshape(places.shape)
        n, i, j = np.nonzero(blocks)
        rest = sparse.csr_matrix((blocks[n, i, j], (slots[n, i], slots[n, j])), [len(touched)] * 2)

        def add(x: FloatArray, factor: float, y: FloatArray) -> None:
            self.library.multiply(*given, table, x, factor, y)
            if len(touched):
                y[touched] += factor * (rest @ x[touched])

        return add

    def diagonals(self, shapes: FloatArray) -> FloatArray:
        mesh, law, table = self.parts.form.mesh, self.parts.form.law.frozen(), self._table(shapes)
        squares = np.einsum("qir,qis->rsi", table, table).reshape(9, -1)
        found = np.empty((mesh.n_owned, 3, len(shapes)))
        for part in chunks(mesh.n_owned, 27):
            slopes = mesh.inverse_jacobians(part)
            for a, unit in enumerate(np.eye(3)):
                stress = law(part, centre(3), np.multiply.outer(unit, slopes.swapaxes(0, 1)))[a]
                numbers = np.einsum("jrn,sjn->rsn", stress * mesh.volumes[part], slopes)
                found[part, a] = numbers.reshape(9, -1).T @ squares
        by_pairs = self.blocks.reshape(-1, *[3, len(shapes)] * 2)
        own = np.einsum("naiaj->naij", by_pairs) @ shapes
        found[self.parts.cells] += np.einsum("naij,ij->naj", own, shapes)
        return found

    def _table(self, shapes: FloatArray) -> FloatArray:
        """The slopes at the law's points; if it is constant, in an orthonormal basis instead."""
        form, basis = self.parts.form, self.parts.form.basis
        if form.law.varies:
            points, weights = basis.rule(form.stiffness.degree(form.mesh, basis))
            table = np.sqrt(weights)[:, None] * basis.tabulate(points, 1)
        else:
            table = np.linalg.cholesky(lower(basis).mass).T @ basis.tabulate(lower(basis).nodes, 1)
        return np.ascontiguousarray((table @ shapes).transpose(1, 2, 0))

    def _blocks(self, shapes: FloatArray) -> FloatArray:
        size, shape = len(shapes), self.blocks.shape
        right = self.blocks.reshape(-1, size) @ shapes
        return np.asarray(shapes.T @ right.reshape(-1, size, 3 * size)).reshape(shape)


def _laws(form: Form) -> FloatArray:
    """The law's numbers for each owned cell, and for each of its points if it varies."""
    mesh, law = form.mesh, form.law
    points = form.basis.rule(form.stiffness.degree(mesh, form.basis) * law.varies).points
    width = len(points) * (2 if isinstance(law, Hooke) else 36)
    found = np.empty((-(-mesh.n_owned // LANES), width, LANES))
    for batches in chunks(len(found), width * LANES):
        part = slice(batches.start * LANES, min(batches.stop * LANES, mesh.n_owned))
        values = np.array(
            np.broadcast_arrays(*(c(part, points) for c in law.coefficients.values()))
        )
        found[batches] = by_lanes(values.reshape(-1, *values.shape[-2:]).T.reshape(-1, width))
    return found
