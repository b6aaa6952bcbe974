"""The interior penalty operator of elasticity in 3D, applied by a kernel with no matrix stored."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fem.derivatives import lower
from qopt_mpi.fem.dilatation import Dilatation
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke, Law, Voigt
from qopt_mpi.fem.space import Space
from qopt_mpi.jit.compiler import LANES, Compiled, compiled
from qopt_mpi.parallel import global_min
from qopt_mpi.reference import Basis, lagrange, on_face, simplex_rule

# Larger cells compile for too long when their loops are unrolled.
_MOST_UNROLLED = 20


@cache
def _constants(basis: Basis) -> dict[str, Any]:
    gradient, trace, flux = lower(basis), lagrange(2, basis.degree), lagrange(2, basis.degree - 1)
    points, weights = simplex_rule(2, 2 * basis.degree)
    tested = weights[:, None] * trace.values(points)
    moments = np.array([gradient.values(on_face(points, face)).T @ tested for face in range(4)])
    tables = {
        "SLOPE": basis.tabulate(gradient.nodes, 1),
        "MASS": gradient.mass,
        "LIFT": np.linalg.inv(gradient.mass) @ moments,
        "FACE_MASS": trace.mass,
        "FLUX_MASS": flux.values(points).T @ tested,
    }
    found: dict[str, Any] = {name: t * (np.abs(t) > 1e-14) for name, t in tables.items()}
    found |= {"ON_FACE": basis.face_nodes, "FLUX_NODES": gradient.face_nodes}
    unrolled = int(basis.size <= _MOST_UNROLLED)
    found |= {"UNROLLED": unrolled, "UNROLL": '_Pragma("GCC unroll 20")' * unrolled}
    return found | {"N": basis.size, "M": gradient.size, "N_FACE": trace.size, "N_FLUX": flux.size}


def _geometry(parts: Split[Any], lame: FloatArray, law: FloatArray) -> FloatArray:
    """The kernel's `geometry` records, shape (batches, numbers, lanes)."""
    mesh, jumps, width = parts.form.mesh, parts.jumps, 11 + len(law) + 36
    assert jumps.average is not None
    records = np.ones((-(-mesh.n_owned // LANES), width, LANES))
    for batches in chunks(len(records), width * LANES):
        part = slice(batches.start * LANES, min(batches.stop * LANES, mesh.n_owned))
        gradients, volumes = mesh.gradients[part], mesh.volumes[part]
        # n |F| = -3 |K| ∇λ_F.
        normals = gradients * (-3 * volumes[:, None] * jumps.average[part])[..., None]
        penalty = jumps.penalty[part] * mesh.areas[part, :, None]
        sides = np.concatenate([normals, penalty, penalty > 0], axis=2).reshape(-1, 36)
        rows = np.zeros(((batches.stop - batches.start) * LANES, width))
        rows[:, 9] = 1
        rows[: len(sides)] = np.column_stack(
            [gradients[:, 1:].reshape(-1, 9), volumes, lame[part], law[:, part].T, sides]
        )
        records[batches] = rows.reshape(-1, LANES, width).swapaxes(1, 2)
    return records


@dataclass(frozen=True)
class Operator:
    """The context of a PETSc shell matrix. All methods are collective.

    Attributes:
        cells, blocks: The owned cells in which further terms act, and those terms' matrices.
    """

    library: Compiled
    space: Space
    geometry: FloatArray
    cells: IntArray
    blocks: FloatArray

    @classmethod
    def compile(cls, form: Form, space: Space) -> "Operator | None":
        """The operator of a form, if the kernel suits it, is worthwhile and is there."""
        mesh, terms, plain = form.mesh, form.of_kind(Dilatation), form.without(Dilatation)
        kind: type[Law] = Hooke if terms else Voigt
        parts = split(plain, kind, matrices=True)
        if (
            parts is None
            or mesh.dim < 3
            or form.jumps.average is None
            or form.jumps.normals is not None
        ):
            return None
        if any(term.lame.varies for term in terms) or not form.is_symmetric:
            return None
        if not global_min(mesh.comm, int(mesh.opposite.dtype == np.int32)):
            return None
        law = form.law.leading.by_cell.reshape(1 if terms else 36, mesh.n_local)
        constants = {"DIM": 3, "W": LANES, "LAW": len(law), **_constants(form.basis)}
        library = compiled(
            mesh.comm, space.global_size, Path(__file__).with_suffix(".c"), **constants
        )
        if library is None:
            return None
        lame = terms[0].lame.by_cell if terms else np.zeros(mesh.n_local)
        blocks = form.cell_blocks(parts.cells, parts.rest)
        return cls(library, space, _geometry(parts, lame, law), parts.cells, blocks)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x."""
        mesh, size = self.space.mesh, self.blocks.shape[1]
        given, result = x.array_r.reshape(-1, size), y.array_w.reshape(-1, size)
        ghosts, result[:] = mesh.halo.fetch(given), 0
        beyond = np.zeros(ghosts.shape)
        self.library.multiply(
            mesh.n_owned, self.geometry, mesh.opposite, given, ghosts, result, beyond
        )
        mesh.halo.accumulate(result, beyond)
        result[self.cells] += np.einsum("nij,nj->ni", self.blocks, given[self.cells])

    def jacobi(self, inverses: FloatArray) -> "Jacobi":
        """The context of a preconditioner with these blocks, (n_owned, c, m, m)."""
        own = (inverses != inverses[:, :1]).any(axis=(2, 3))
        own[:, 0] = True
        numbers = np.cumsum(own).reshape(own.shape) - 1
        padding = (0, 0), (0, 0), (0, -inverses.shape[2] % LANES)
        numbers = np.where(own, numbers, numbers[:, :1]).astype(np.int32)
        return Jacobi(self.library, numbers, np.pad(inverses[own], padding))


@dataclass(frozen=True)
class Jacobi:
    """Block `numbers[cell, component]` multiplies that component."""

    library: Compiled
    numbers: IntArray
    blocks: FloatArray

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.library.jacobi(len(self.numbers), self.numbers, self.blocks, x.array_r, y.array_w)
