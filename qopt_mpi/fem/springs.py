"""Lower-order terms on faces, lines and points: convection, springs and supports. Rank-local."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.errors import InputError
from qopt_mpi.fem.essential import Condition
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.quadrature import Batch, piece_batches
from qopt_mpi.fem.terms import VARYING, LowerOrder, Shapes
from qopt_mpi.formula import Value
from qopt_mpi.linalg.csr import add_rows
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.reference import Basis, on_face, simplex_rule

# Values (..., q, n) in a batch whose `source` counts the term's sides or pieces.
OnBatch = Callable[[Batch], FloatArray]


@dataclass(frozen=True, eq=False)
class Springs(LowerOrder):
    """∫ σ·K s over some sides or pieces of the owned cells.

    Attributes:
        domain: Pieces, or sides as cell * (dim + 1) + face, which may repeat.
        stiffness: K, shape (c, c, q, n).
        towards: The ambient value, shape (c, q, n).
    """

    mesh: Mesh
    domain: Pieces | IntArray
    stiffness: OnBatch
    towards: OnBatch | None = None
    _blocks: dict[Basis, FloatArray] = field(default_factory=dict, repr=False)

    varies = True

    @property
    def codimension(self) -> int:
        domain = self.domain
        return self.mesh.dim + 1 - domain.corners.shape[1] if isinstance(domain, Pieces) else 1

    @property
    def is_stabilised(self) -> bool:
        return not isinstance(self.domain, Pieces)

    @cached_property
    def cells(self) -> IntArray:
        domain = self.domain
        return np.unique(
            domain.cells if isinstance(domain, Pieces) else domain // (self.mesh.dim + 1)
        )

    def integrand(
        self, cells: Selection, points: FloatArray, derivatives: Sequence[FloatArray]
    ) -> Sequence[FloatArray]:
        raise TypeError("springs are defined only at the points of their batches")

    def at(self, batch: Batch, derivatives: Sequence[FloatArray]) -> list[FloatArray]:
        return [np.einsum("abqn,bqn->aqn", self.stiffness(batch), derivatives[0])]

    def ambient(self, batch: Batch) -> FloatArray | None:
        return None if self.towards is None else self.towards(batch)

    def batches(self, mesh: Mesh, basis: Basis) -> Iterator[Batch]:
        rule = simplex_rule(mesh.dim - self.codimension, 2 * basis.degree + VARYING)
        if isinstance(self.domain, Pieces):
            whole = self.domain
            pieces = Pieces(np.arange(len(whole)), whole.cells, whole.corners, whole.measure)
            yield from piece_batches(pieces.split() if basis.split else pieces, basis, rule, mesh)
            return
        for face, rows in self._runs:
            points = on_face(rule.points, face)
            for part in chunks(len(rows), len(points)):
                cells = self.domain[rows[part]] // (mesh.dim + 1)
                weights = rule.weights[:, None] * mesh.areas[cells, face]
                yield Batch(cells, points, weighted(mesh, cells, points, weights), rows[part])

    def blocks(self, shapes: Shapes, cells: Selection) -> FloatArray:
        assert not isinstance(cells, slice)
        basis, m = shapes.basis, shapes.components * shapes.basis.size
        if basis not in self._blocks:
            found = self._blocks[basis] = np.zeros((len(self.cells), m, m))
            for batch in self.batches(self.mesh, basis):
                table, weights = basis.values(batch.points), self.stiffness(batch) * batch.weights
                axes = "qi" if table.ndim == 2 else "qni"
                subscripts = f"abqn,{axes},{axes.replace('i', 'j')}->naibj"
                blocks = np.einsum(subscripts, weights, table, table, optimize=True)
                rows = self.cells.searchsorted(np.asarray(batch.cells))
                add_rows(found, rows, blocks.reshape(-1, m, m))
        return self._blocks[basis][np.searchsorted(self.cells, cells)]

    @cached_property
    def _runs(self) -> list[tuple[int, IntArray]]:
        """The sides in runs of one local face, in each of which no cell repeats."""
        assert not isinstance(self.domain, Pieces)
        order = np.argsort(self.domain, kind="stable")
        sides = self.domain[order]
        repeats = np.arange(len(sides)) - np.searchsorted(sides, sides)
        keys = repeats * (self.mesh.dim + 1) + sides % (self.mesh.dim + 1)
        return [(key % (self.mesh.dim + 1), order[keys == key]) for key in np.unique(keys).tolist()]


def by_entry(mesh: Mesh, values: Sequence[Value], entries: IntArray, components: int) -> OnBatch:
    """For each source the value of its entry, shape (c, q, n); one number stands for all c."""
    origin = np.zeros((mesh.dim, 1))
    constant = np.array([value.degree == 0 for value in values], bool)
    table = np.zeros((components, len(values)))
    for entry in np.flatnonzero(constant):
        table[:, entry] = values[entry](origin).ravel()

    def sample(batch: Batch) -> FloatArray:
        which = entries[batch.source]
        found = np.repeat(table[:, None, which], len(batch.weights), axis=1)
        if len(varying := np.unique(which[~constant[which]])):
            x = mesh.points(batch.cells, batch.points)
            for entry in varying:
                found[..., which == entry] = values[entry](x[..., which == entry])
        return found

    return sample


def stiffness_by_entry(
    mesh: Mesh, values: Sequence[Value], entries: IntArray, components: int
) -> OnBatch:
    """`by_entry`, refusing a value below zero."""
    sample = by_entry(mesh, values, entries, components)

    def checked(batch: Batch) -> FloatArray:
        found = sample(batch)
        if found.min(initial=0.0) < 0:
            _, point, row = np.unravel_index(found.argmin(), found.shape)
            place = format_point(mesh.points(batch.cells, batch.points)[:, point, row])
            key = values[entries[batch.source][row]].key
            raise InputError(f"{key} must not be negative, but is {found.min():.6g} at {place}")
        return found

    return checked


def diagonal(values: FloatArray) -> FloatArray:
    """Matrices (c, c, q, n) with these diagonals (c, q, n)."""
    return np.eye(len(values))[..., None, None] * values


def on_boundary(mesh: Mesh, conditions: Sequence[Condition]) -> tuple[Springs, IntArray]:
    """The term of convection or spring conditions, and the condition of each of its sides."""
    c, owned = conditions[0].acts.shape[1], [condition.owned(mesh) for condition in conditions]
    listed = [condition.sides for condition in owned]
    sides, entries = np.concatenate(listed), np.repeat(np.arange(len(listed)), [*map(len, listed)])
    acts = np.concatenate([condition.acts for condition in owned]).T
    normal = np.array([condition.normal for condition in conditions])[entries]
    coefficients = [condition.coefficient for condition in conditions if condition.coefficient]
    sizes = stiffness_by_entry(mesh, coefficients, entries, c)

    def stiffness(batch: Batch) -> FloatArray:
        directions = np.eye(c)[..., None] * acts[:, batch.source]
        if (along := normal[batch.source]).any():
            inward = mesh.gradients[np.divmod(sides[batch.source][along], mesh.dim + 1)].T
            directions[..., along] = inward[:, None] * inward / (inward**2).sum(axis=0)
        return directions[:, :, None] * sizes(batch)

    values = [condition.value for condition in conditions]
    ambient = None if all(v.is_zero for v in values) else by_entry(mesh, values, entries, c)
    return Springs(mesh, sides, stiffness, ambient), entries
