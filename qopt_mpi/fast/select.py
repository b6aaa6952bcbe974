"""What a fast path may take of a form.

A fast path is a formula for `Stiffness` and `InteriorPenalty` with one law. It gets the blocks
of any other term within cells from the general assembly. Any other form is not for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Law
from qopt_mpi.fem.space import Space
from qopt_mpi.fem.terms import CellTerm, Stiffness
from qopt_mpi.parallel import exchange

Known = TypeVar("Known", bound=Law)


@dataclass(frozen=True)
class Split(Generic[Known]):
    """A form, as the part that a fast path has formulas for and the `rest`."""

    form: Form
    law: Known
    jumps: InteriorPenalty
    rest: Sequence[CellTerm]

    @property
    def cells(self) -> IntArray:
        """The owned cells in which the rest acts, ascending. Rank-local."""
        if any(term.cells is None for term in self.rest):
            return np.arange(self.form.mesh.n_owned)
        return np.unique(np.concatenate([np.empty(0, np.intp), *(t.cells for t in self.rest)]))

    def local_blocks(self, space: Space) -> tuple[IntArray | None, FloatArray | None]:
        """For each local cell its block or -1, and the rest's blocks on the space. Collective."""
        if not self.rest:
            return None, None
        form, mesh, cells = replace(self.form, basis=space.basis), space.mesh, self.cells
        shapes = getattr(space, "shapes", None)
        blocks = np.empty((len(cells), *[form.components * space.basis.size] * 2))
        for part in chunks(len(cells), blocks[:1].size):
            blocks[part] = form.cell_blocks(cells[part], self.rest)
        if shapes is not None:
            shapes = np.kron(np.eye(form.components), shapes)
            blocks = shapes.T @ blocks @ shapes
        index = np.full(mesh.n_local, -1, np.int32)
        index[cells] = np.arange(len(cells))
        shared = mesh.halo.shared
        rows = index[np.concatenate([np.empty(0, np.intp), *shared.values()])]
        targets = np.repeat(np.array([*shared], np.intp), [*map(len, shared.values())])
        (ghosts,) = exchange(mesh.comm, targets[rows >= 0], [blocks[rows[rows >= 0]]])[1]
        present = mesh.n_owned + np.flatnonzero(mesh.halo.fetch(index) >= 0)
        index[present] = len(cells) + np.arange(len(present))
        return index, np.concatenate([blocks, ghosts]) if len(ghosts) else blocks


def split(
    form: Form, law: type[Known], order: int = 1, matrices: bool = False, varying: bool = False
) -> Split[Known] | None:
    """The form for a fast path that knows this law, if it is for that path. The same on all ranks.

    Args:
        matrices: Whether the path takes a coefficient that is a matrix.
        varying: Whether it takes one that varies within cells, and the weight 2πr.
    """
    stiffness, jumps, given = form.stiffness, form.jumps, form.law
    rest = [term for term in form.terms if term is not stiffness and term is not jumps]
    known = (type(stiffness), type(jumps), type(given)) == (Stiffness, InteriorPenalty, law)
    if not known or stiffness.order != order:
        return None
    if not varying and (given.varies or form.mesh.axisymmetric):
        return None
    if not matrices and not given.leading.is_scalar:
        return None
    if jumps.average is not None and not _same(jumps.law, given):
        return None
    local = [term for term in rest if isinstance(term, CellTerm)]
    assert isinstance(given, law)
    return Split(form, given, jumps, local) if len(local) == len(rest) else None


def _same(one: Law, other: Law) -> bool:
    """Whether two laws share their numbers. All ranks agree on identity, not on equality."""
    pairs = zip(one.coefficients.values(), other.coefficients.values(), strict=False)
    return type(one) is type(other) and all(
        a.by_cell is b.by_cell and a.function is b.function for a, b in pairs
    )
