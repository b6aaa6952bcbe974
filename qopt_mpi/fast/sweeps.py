"""A `TriangularPart` for vectors, swept by a compiled kernel."""

from pathlib import Path

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.jit.compiler import Compiled, compiled
from qopt_mpi.parallel import global_min


def sweeps_kernel(space: MappedSpace, assembly: Path) -> Compiled | None:
    """The sweeps, and the C file that fills their records, if they are worthwhile. Collective."""
    comm, sweeps = space.mesh.comm, Path(__file__).with_suffix(".c")
    if not global_min(comm, int(max(space.numbers.size, space.global_size) < 2**31)):
        return None
    return compiled(comm, space.global_size, sweeps, assembly, DIM=space.components)


def block_type(dim: int) -> np.dtype:
    """The kernel's `block`."""
    return np.dtype([("column", np.int32), ("value", float, (dim, dim))])


LINK = np.dtype([("column", np.int32), ("value", float)])


class CompiledSweeps:
    """The records of `count` rows, for a kernel to fill before `finish`.

    The kernel's vectors have all components of a row, also where a roller holds some.

    Args:
        slots: The places of the unknowns among those components.
    """

    def __init__(self, library: Compiled, dim: int, count: int, slots: IntArray | slice) -> None:
        self.library, self.slots = library, slots
        above = ("above", float, (dim * (dim - 1) // 2,))
        self.rows = np.empty(count, [("inverse", float, dim), above, ("counts", np.uint16, 2)])
        self.padded_diagonal = np.empty(count * dim)
        self.work = None if isinstance(slots, slice) else np.zeros((3, count * dim))

    def finish(
        self, blocks: np.ndarray, links: np.ndarray, counts: IntArray, remote: sparse.csr_matrix
    ) -> None:
        """Take so many blocks and links, and the columns of other ranks."""
        self.arrays = (len(self.rows), self.rows, blocks, links, counts, self.padded_diagonal)
        self.diagonal, self.remote = self.padded_diagonal[self.slots], remote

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
