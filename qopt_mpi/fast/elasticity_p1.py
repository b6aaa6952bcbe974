"""The triangular part of degree 1, compiled: half the entries, in blocks, from closed formulas.

Every cell and face that couples to an owned unknown is local. With φ_i = 1 - dim λ_i and
g_i = ∇φ_i, a cell gives φ_i e_a and φ_j e_b the entry

    |K| (μ g_i·g_j δ_ab + μ g_ib g_ja + λ g_ia g_jb).

On a face F only the functions of the other faces jump. Those opposite F's vertices k and l have a
product of mean (dim δ_kl - 1) / (dim + 1).
"""

from pathlib import Path

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fast.select import Split, split
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Hooke
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.parallel import global_min

_FIXED, _REMOTE = -1, -2


def compile_triangular_part(form: Form, space: MappedSpace) -> "CompiledTriangularPart | None":
    """That of a Crouzeix-Raviart space, if the kernel suits the form and is there. Collective."""
    mesh, source, parts = space.mesh, Path(__file__).with_suffix(".c"), split(form, Hooke)
    if parts is None or space.basis.degree > 1 or parts.jumps.average is not None:
        return None
    if not global_min(mesh.comm, int(space.numbers.size < 2**31)):
        return None
    library = compiled(mesh.comm, space.global_size, source, DIM=mesh.dim)
    return None if library is None else CompiledTriangularPart(library, parts, space)


class CompiledTriangularPart:
    """A `TriangularPart` whose rows are faces. Building one is collective."""

    def __init__(self, library: Compiled, parts: Split[Hooke], space: MappedSpace) -> None:
        mesh, dim, self.library = space.mesh, space.mesh.dim, library
        faces, sides, self.slots = _number_faces(space)
        block = np.dtype([("column", np.int32), ("value", float, (dim, dim))])
        above = ("above", float, (dim * (dim - 1) // 2,))
        self.rows = np.empty(len(sides), [("inverse", float, dim), above, ("counts", np.uint16, 2)])
        pairs = mesh.n_local * dim * (dim + 1) // 2
        blocks = np.empty(pairs, block)
        links = np.empty(pairs * dim, [("column", np.int32), ("value", float)])
        far = np.empty(np.count_nonzero(faces == _REMOTE) * dim * (dim + 1), block)
        far_rows, counts = np.empty(len(far), np.int32), np.empty(3, np.int64)
        self.padded_diagonal = np.empty(len(sides) * dim)

        weights = parts.jumps.penalty * (mesh.areas / (dim + 1))[..., None]
        geometry = (mesh.opposite, mesh.gradients.transpose(1, 2, 0), mesh.volumes)
        given = (faces, sides, *geometry, parts.law.mu.by_cell, parts.law.lame.by_cell, weights)
        found = (self.rows, blocks, links, self.padded_diagonal, far, far_rows, counts)
        rest = parts.local_blocks(space)
        library.assemble(len(sides), mesh.n_local, *map(np.ascontiguousarray, given), *rest, *found)
        self.arrays = (len(sides), self.rows, blocks, links, counts, self.padded_diagonal)
        self.remote = _remote(space, sides[far_rows[: counts[2]]], far[: counts[2]])
        self.diagonal = self.padded_diagonal[self.slots]
        self.work = None if isinstance(self.slots, slice) else np.zeros((3, len(sides) * dim))

    def prepare(self, damping: FloatArray | float) -> None:
        self.diagonal = self.diagonal + damping
        inverse = np.zeros(len(self.padded_diagonal))
        self.padded_diagonal[self.slots], inverse[self.slots] = self.diagonal, 1 / self.diagonal
        self.rows["inverse"] = inverse.reshape(self.rows["inverse"].shape)

    def backward(self, x: PETSc.Vec, y: PETSc.Vec, rest: PETSc.Vec) -> None:
        self._call("backward", [x.array_r], [y.array_w, rest.array_w])

    def forward(self, x: PETSc.Vec, z: PETSc.Vec | None, y: PETSc.Vec) -> None:
        self._call("forward", [x.array, None if z is None else z.array_r], [y.array_w])

    def above(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._call("above", [x.array_r], [y.array_w])

    def below(self, x: PETSc.Vec, z: PETSc.Vec, y: PETSc.Vec) -> None:
        self._call("below", [x.array_r, z.array_r], [y.array_w])

    def _call(self, name: str, given: list[FloatArray | None], results: list[FloatArray]) -> None:
        function = getattr(self.library, name)
        if self.work is None:
            function(*self.arrays, *given, *results)
            return
        inputs, outputs = self.work[: len(given)], self.work[len(given) :][: len(results)]
        inputs[:] = 0
        for padded, vector in zip(inputs, given, strict=True):
            padded[self.slots] = 0 if vector is None else vector
        function(*self.arrays, *inputs, *outputs)
        for padded, vector in zip(outputs, results, strict=True):
            vector[:] = padded[self.slots]


def _number_faces(space: MappedSpace) -> tuple[IntArray, IntArray, IntArray | slice]:
    """The row of each side; a side of each row; and the unknowns' places among all components.

    The kernel's vectors have all components of a face, also where a roller holds some.
    """
    index, dim = space.owned_index, space.components
    first, highest = index[:, 0], space.numbers[:, 0]
    for component in range(1, dim):
        first = np.minimum(first, index[:, component])
        highest = np.maximum(highest, space.numbers[:, component])
    sides = np.full(space.size + 1, -1, np.int32)
    sides[first.ravel()] = np.arange(first.size, dtype=np.int32)
    leading = sides[:-1] >= 0
    rows = np.append(np.cumsum(leading, dtype=np.int32) - 1, np.int32(_REMOTE))
    faces, sides = np.where(highest < 0, np.int32(_FIXED), rows.take(first)), sides[:-1][leading]
    if len(sides) * dim == space.size:
        return faces, sides, slice(None)
    return faces, sides, rows[:-1] * np.intp(dim) + space.places() // (dim + 1) % dim


def _remote(space: MappedSpace, sides: IntArray, far: np.ndarray) -> sparse.csr_matrix:
    """The blocks between these sides and other ranks' faces, as rows with global columns."""
    (cells, faces), (others, opposite) = (
        np.divmod(each, space.components + 1) for each in (sides, far["column"])
    )
    rows, columns, values = np.broadcast_arrays(
        space.owned_index[cells, :, faces][..., None],
        space.numbers[others, :, opposite][:, None],
        far["value"],
    )
    kept = (rows < space.size) & (columns >= 0) & (values != 0)
    entries = values[kept], (rows[kept], columns[kept])
    return sparse.csr_matrix(entries, (space.size, space.global_size))
