"""A smoother as a sparse matrix. Collective.

Eσ in a cell depends only on the cells that touch it. So one application of E finds a column for
each of many cells, if no cell touches two of them.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, IntArray, compact
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.space import Space
from qopt_mpi.linalg.csr import from_rows
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, offset
from qopt_mpi.smoothers.base import Smoother


def smoother_matrix(smoother: Smoother, broken: Space, smooth: Space) -> PETSc.Mat:
    """From broken polynomials to the values of Eσ at the nodes of its basis, cell by cell."""
    mesh, width = broken.mesh, broken.components * broken.basis.size
    numbers = mesh.halo.extend(offset(mesh.comm, mesh.n_owned) + np.arange(mesh.n_owned))
    largest_near, height = _Neighbourhood(mesh), smooth.components * smooth.basis.size
    rows, columns, values = [], [], []
    for chosen in _colours(mesh, largest_near):
        sources = largest_near(np.where(chosen, numbers, -1))[mesh.owned]
        for column in range(width):
            unit = np.zeros((mesh.n_local, width))
            unit[chosen, column] = 1
            field = Field(
                mesh, broken.basis, unit.reshape(-1, broken.components, broken.basis.size)
            )
            image = smoother.apply(field).coefficients.ravel()
            rows.append(np.flatnonzero(np.abs(image) > 1e-14))
            columns.append(sources[rows[-1] // height] * width + column)
            values.append(image[rows[-1]])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return from_rows(sparse.csr_matrix(entries, (smooth.size, broken.global_size)), smooth, broken)


class _Neighbourhood:
    """For each local cell, the largest value among the cells that touch it."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.vertices = mesh, compact(mesh.cells.vertices)[0]
        order = np.argsort(self.vertices, axis=None)
        self.cells = order // (mesh.dim + 1)
        self.starts = np.unique(self.vertices.ravel()[order], return_index=True)[1]

    def __call__(self, values: IntArray) -> IntArray:
        at_vertices = (
            np.maximum.reduceat(values[self.cells], self.starts) if len(values) else values
        )
        return self.mesh.halo.update(at_vertices[self.vertices].max(axis=1))


def _colours(mesh: Mesh, near: _Neighbourhood) -> Iterator[BoolArray]:
    """Sets of local cells of which no cell touches two, by Luby's algorithm."""
    # An odd factor shuffles the numbers, and keeps them distinct.
    priority = (
        mesh.ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) % np.uint64(2**62)
    ).astype(np.int64)
    left = np.ones(mesh.n_local, bool)
    while global_max(mesh.comm, int(left.any())):
        chosen, open_ = np.zeros_like(left), left.copy()
        while global_max(mesh.comm, int(open_.any())):
            chosen |= open_ & (near(near(np.where(open_, priority, -1))) == priority)
            open_ &= near(near(chosen.astype(np.int64))) == 0
        left &= ~chosen
        yield chosen
