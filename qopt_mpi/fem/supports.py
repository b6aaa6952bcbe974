"""Supports at points and along lines, whatever the mesh. All collective.

Each is a spring on EU that is no stiffer than its cell can follow. At a point, a multiplier adds
what a stiffer or rigid support lacks. Along a line that would lock the cells which it cuts; there
the spring alone serves, and stiffens as the cells shrink.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, expand_ranges
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.fem.springs import Springs, by_entry, diagonal, stiffness_by_entry
from qopt_mpi.formula import Value
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import global_min, global_sum, together

# The stiffest springs, in units of κ h^(d - 2k), by the order k of the form.
_POINT = {1: 10.0, 2: 100.0}
_LINE = {1: 100.0, 2: 200.0}
# Barycentric coordinates, or distances relative to the body, below this are zero.
_COINCIDENT = 1e-9


@dataclass(frozen=True)
class Support:
    """One entry: `count` points or segments, the sources of `pieces`.

    Attributes:
        components: Which it holds, shape (c,).
        stiffness: Of each point, or by length; None if it is rigid.
    """

    key: str
    pieces: Pieces
    count: int
    components: BoolArray
    value: Value
    stiffness: Value | None = None

    @property
    def is_line(self) -> bool:
        return self.pieces.corners.shape[1] > 1


class _Gathered:
    """Several entries as one.

    Attributes:
        starts: The first source of each entry, and last their number.
        entries: The entry of each piece.
    """

    def __init__(self, form: Form, supports: Sequence[Support], essential: BoolArray) -> None:
        mesh, c = self.mesh, self.components = form.mesh, form.components
        self.supports = supports
        self.starts = np.cumsum([0, *(each.count for each in supports)])
        self.entries = np.repeat(np.arange(len(supports)), [len(each.pieces) for each in supports])
        k = int(supports[0].is_line)
        found = Pieces.concatenate([each.pieces for each in supports], k, mesh.dim)
        sources = found.source + self.starts[self.entries]
        self.pieces = Pieces(sources, found.cells, found.corners, found.measure)
        self.held = np.array([each.components for each in supports])
        self.rigid = np.array([each.stiffness is None for each in supports])
        given = [each.stiffness or Value.constant(0.0, each.key) for each in supports]
        self._given = stiffness_by_entry(mesh, given, self.entries, c)
        self.settlement = by_entry(mesh, [each.value for each in supports], self.entries, c)
        sizes = mesh.volumes[found.cells] ** (1 / mesh.dim)
        factor = (_LINE if k else _POINT)[form.order]
        if k and form.order == 2:
            # A cell's own stiffness grows like this. Far beyond it, iterations would grow too.
            factor *= (form.basis.degree - 1) ** 3
        self.stiffest = (
            factor * form.law.scale[found.cells] * sizes ** (mesh.dim - 2 * form.order - k)
        )
        with together(mesh.comm):
            self._refuse_held(essential)

    def stiffness(self, batch: Batch) -> FloatArray:
        """As given, infinite where rigid; shape (c, q, n)."""
        entries = self.entries[batch.source]
        values = np.where(self.rigid[entries], np.inf, self._given(batch))
        return np.where(self.held[entries].T[:, None], values, 0.0)

    def _refuse_held(self, essential: BoolArray) -> None:
        pieces = self.pieces
        on_face = (pieces.corners < _COINCIDENT).all(axis=1)[..., None]
        repeated = (on_face & essential[pieces.cells]).any(axis=1) & self.held[self.entries]
        if len(rows := np.flatnonzero(repeated.any(axis=1) & self.rigid[self.entries])):
            place = pieces.corners[rows[0]].mean(axis=0) @ self.mesh.corners[pieces.cells[rows[0]]]
            raise InputError(
                f"{self.supports[self.entries[rows[0]]].key} at {format_point(place)} repeats a "
                "[[boundary]] entry that holds that place already, so the force cannot be shared "
                "between them; remove one of the two, or give the support a `stiffness`"
            )


class PointSupports(_Gathered):
    """The supports at n points. Arrays (n, c) are the same on all ranks.

    Attributes:
        values: The settlements.
        springs: The stiffness of `term`.
        lacking: Where a support is stiffer than that, and has a multiplier.
        compliance: There, the inverse of what is lacking.
        at_vertices: Whether all stand on vertices of the mesh.
    """

    def __init__(self, form: Form, supports: Sequence[Support], essential: BoolArray) -> None:
        super().__init__(form, supports, essential)
        mesh, pieces = self.mesh, self.pieces
        points, everything = pieces.corners.swapaxes(0, 1), np.arange(len(pieces))
        self.batch = Batch(pieces.cells, points, pieces.measure[None], everything)
        with together(mesh.comm):
            given, values = self.stiffness(self.batch), self.settlement(self.batch)
        ring = weighted(mesh, pieces.cells, centre(mesh.dim), self.stiffest[None])
        stiffest, given, self.values = map(self._mean, (ring[None], given, values))
        self.places = self._mean(mesh.points(pieces.cells, points))
        self.lacking = given > 2 * stiffest
        self.springs = np.where(self.lacking, stiffest, given)
        self.compliance = 1 / np.where(self.lacking, given - stiffest, np.inf)
        self.is_rigid = np.isinf(given)
        self.at_vertices = global_min(mesh.comm, points.max(axis=2).min(initial=1.0)) > 1 - 1e-12

        def at(table: FloatArray, batch: Batch) -> FloatArray:
            return table[pieces.source[batch.source]].T[:, None]

        self.term = Springs(
            mesh, pieces, lambda b: diagonal(at(self.springs, b)), lambda b: at(self.values, b)
        )

    def sample(self, field: Field) -> FloatArray:
        """Its values at the points."""
        return self._mean(field.evaluate(self.batch.cells, self.batch.points))

    def add_forces(self, functional: Functional, forces: FloatArray) -> None:
        """Add point loads: the transpose of `sample`. Rank-local."""
        batch = self.batch
        functional.add(
            batch.cells, batch.points, forces[self.pieces.source].T[:, None] * batch.weights
        )

    def key(self, point: int) -> str:
        return self.supports[int(np.searchsorted(self.starts, point, "right")) - 1].key

    def _mean(self, values: FloatArray) -> FloatArray:
        totals = np.zeros((self.starts[-1], len(values)))
        np.add.at(totals, self.pieces.source, (values[:, 0] * self.pieces.measure).T)
        return np.asarray(global_sum(self.mesh.comm, totals))


class LineSupports(_Gathered):
    """The supports along lines."""

    def __init__(self, form: Form, supports: Sequence[Support], essential: BoolArray) -> None:
        super().__init__(form, supports, essential)

        def stiffness(batch: Batch) -> FloatArray:
            return diagonal(np.minimum(self.stiffness(batch), self.stiffest[batch.source]))

        settles = not all(each.value.is_zero for each in supports)
        self.term = Springs(self.mesh, self.pieces, stiffness, self.settlement if settles else None)


def refuse_repeats(points: PointSupports | None, lines: LineSupports | None) -> None:
    """Rigid supports of one component may touch or cross, but not lie in each other."""
    parts = [part for part in (points, lines) if part is not None]
    if not parts:
        return
    mesh = parts[0].mesh
    keys = [each.key for part in parts for each in part.supports]
    ends = np.concatenate([part.pieces.corners[:, [0, -1]] for part in parts])
    cells = np.concatenate([part.pieces.cells for part in parts])
    held = np.concatenate([(part.held & part.rigid[:, None])[part.entries] for part in parts])
    shifts = [(0, 0), (len(parts[0].supports), parts[0].starts[-1])]
    entries = np.concatenate(
        [part.entries + at[0] for part, at in zip(parts, shifts, strict=False)]
    )
    sources = np.concatenate(
        [p.pieces.source + at[1] for p, at in zip(parts, shifts, strict=False)]
    )
    one, other = _pairs_in_cells(cells)
    spans = ends[:, 1] - ends[:, 0]
    lengths = (spans**2).sum(axis=1)
    # Both ends of `one` are on the line through `other`, and its middle is within `other`.
    arms = ends[one] - ends[other, :1]
    along = (
        np.einsum("nei,ni->ne", arms, spans[other]) / np.maximum(lengths[other], 1e-300)[:, None]
    )
    inside = np.abs(arms - along[..., None] * spans[other, None]).max(axis=(1, 2)) < _COINCIDENT
    inside &= np.abs(along.mean(axis=1) - 0.5) < 0.5 + _COINCIDENT
    is_point = np.arange(len(cells)) < (len(points.pieces) if points else 0)
    inside &= is_point[one] | (np.minimum(lengths[one], lengths[other]) > 1e-12)
    inside &= (sources[one] != sources[other]) & (held[one] & held[other]).any(axis=1)
    with together(mesh.comm):
        if inside.any():
            a, b = one[inside.argmax()], other[inside.argmax()]
            place = format_point(ends[a].mean(axis=0) @ mesh.corners[cells[a]])
            first, second = (keys[entry] for entry in sorted(entries[[a, b]]))
            who = f"{first} repeats itself" if first == second else f"{second} repeats {first}"
            raise InputError(
                f"{who} at {place}: rigid supports at one place cannot share a force; remove "
                "one, or give it a `stiffness`"
            )


def _pairs_in_cells(cells: IntArray) -> tuple[IntArray, IntArray]:
    """All ordered pairs of rows with the same cell."""
    order = np.argsort(cells, kind="stable")
    starts, ends = (np.searchsorted(cells[order], cells, side) for side in ("left", "right"))
    return np.repeat(np.arange(len(cells)), ends - starts), order[
        expand_ranges(starts, ends - starts)
    ]
