"""What [adapt] aims at: the error of all cases on one mesh, and its share by cell. Collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np

from qopt_mpi.analysis.geometry_error import sliver_shares
from qopt_mpi.analysis.history import History, Record
from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.case import AdaptSpec
from qopt_mpi.driver.duals import solve_dual
from qopt_mpi.driver.estimate import estimate
from qopt_mpi.driver.quantities import Probes, Quantities, Reactions
from qopt_mpi.driver.solution import Solution
from qopt_mpi.fem.fields import Field
from qopt_mpi.parallel import global_max, global_sum, together

Report = dict[str, Any]

# The most dual problems on one mesh. More quantities than this share them.
_DUALS = 2
# A quantity below this share of the largest is measured against that share.
_SMALL = 0.02
# The solver's error in a dual solution, as a share of the dual's own.
_SOLVER = 1e-2


@dataclass(frozen=True)
class Assessment:
    """The error on one mesh.

    Attributes:
        relative: The largest of any case and quantity.
        indicators: Each owned cell's share of the errors.
        annotate: Adds the uncertainties to the report of the case with this index.
        infinite: Names what has no finite value, if there is any such thing.
        is_hopeless: Whether that is all of the goal.
    """

    relative: float
    indicators: FloatArray
    annotate: Callable[[Report, int], None] = lambda report, index: None
    infinite: str | None = None
    is_hopeless: bool = False

    def times(self, factor: float) -> "Assessment":
        """With the error in energy so much larger, also in the reports."""

        def annotate(report: Report, index: int) -> None:
            self.annotate(report, index)
            found = report["error_estimate"]
            found |= {key: factor * found[key] for key in ("energy", "relative")}

        if factor == 1:
            return self
        return replace(self, relative=factor * self.relative, annotate=annotate)


class Goal(ABC):
    """Follows one run.

    Attributes:
        power: The error goes as this power of that in energy.
        solves: About how many it adds on each mesh.
    """

    power: int
    solves: int

    @abstractmethod
    def assess(self, solutions: Iterable[Solution]) -> Assessment | None:
        """Those of all cases on the next mesh; or None, to have the same ones again."""


def make_goal(spec: AdaptSpec) -> Goal:
    """For one run."""
    if spec.goal == "energy":
        return EnergyGoal()
    return QuantityGoal(Reactions if spec.goal == "reactions" else Probes, spec.target)


class EnergyGoal(Goal):
    """The relative error in the energy norm."""

    power, solves = 1, 0

    def assess(self, solutions: Iterable[Solution]) -> Assessment:
        worst, squares = 0.0, np.zeros(1)
        for found in map(estimate, solutions):
            worst = max(worst, found.relative)
            squares = squares + found.squares * (found.relative / (found.energy or 1)) ** 2
        return Assessment(worst, squares)


class QuantityGoal(Goal):
    """The relative error of each of some numbers, from the products of two indicators."""

    power, solves = 2, _DUALS

    def __init__(self, kind: type[Quantities], tolerance: float) -> None:
        self.kind, self.tolerance, self.history = kind, tolerance, History()
        self._largest = 0.0
        # Quantities of like size share a dual problem, and the same one on every mesh.
        self._order: IntArray | None = None
        self._given_up: BoolArray | None = None
        self._infinite: dict[str, None] = {}

    def assess(self, solutions: Iterable[Solution]) -> Assessment | None:
        rows: list[tuple[np.ndarray, ...]] = []
        indicators, duals, largest = np.zeros(1), None, 0.0
        for solution in solutions:
            found = self.kind(solution)
            wanted = found.wanted if self._given_up is None else found.wanted & ~self._given_up
            self._infinite |= {
                f"{found.name(k)} is infinite": None for k in np.flatnonzero(~found.wanted)
            }
            sizes = np.abs(found.values).max(axis=1)
            largest = max(largest, found.typical, sizes.max(initial=0, where=wanted))
            least = _SMALL * max(largest, self._largest if rows else 0)
            scales = np.maximum(sizes, least or 1.0)
            if self._order is None:
                self._order = np.argsort(np.rint(2 * np.log2(scales)), kind="stable")
            chosen = self._order[(wanted & ~found.given)[self._order]]
            if duals is None or not duals.serve(solution, chosen):
                duals = _Duals(solution, found, chosen, scales, self.tolerance)
            products, bounds, finest = duals.weigh(solution, found, scales)
            rows.append((found.values, bounds, scales, finest, wanted))
            indicators = indicators + products
        self._largest = largest
        record = Record(solution.problem.space.global_size, *map(np.array, zip(*rows, strict=True)))
        self.history.add(record)
        uncertainties, wanted = self.history.uncertainties(), record.wanted
        unsettled = self.history.unsettled(self.tolerance, found.least_cell).any(axis=0)
        relative = float((uncertainties / record.scales).max(initial=0.0, where=wanted))
        if unsettled.any():
            self._infinite |= {
                _UNSETTLED.format(found.name(k)): None for k in np.flatnonzero(unsettled)
            }
            self._given_up = unsettled if self._given_up is None else unsettled | self._given_up
            wanted = wanted & ~unsettled
            if wanted.any():
                self.history = History()
                return None
        listed = np.where(wanted, uncertainties, None).tolist()  # type: ignore[call-overload]
        return Assessment(
            relative if record.wanted.any() else estimate(solution).relative,
            indicators,
            lambda report, index: self.kind.annotate(report, listed[index]),
            self._summary(),
            not wanted.any(),
        )

    def _summary(self) -> str | None:
        if not self._infinite:
            return None
        first, *others = self._infinite
        return first + f"; {len(others)} more are like it" * bool(others)


_UNSETTLED = (
    "{} has no finite value: it does not settle however small the cells get, as at a re-entrant "
    "corner, a point load or the end of a held edge. Round the corner off, or ask at a distance"
)


class _Duals:
    """The dual solutions on one discretisation, each for a group of the wanted quantities."""

    def __init__(
        self,
        solution: Solution,
        found: Quantities,
        chosen: IntArray,
        scales: FloatArray,
        tolerance: float,
    ) -> None:
        self.discretisation, self.probes = solution.discretisation, solution.case.output.probes
        self.chosen, mesh = chosen, solution.mesh
        self.groups = [group for group in np.array_split(chosen, _DUALS) if len(group)]
        self.weights, self.shares = (
            np.ones(len(scales)),
            sliver_shares(mesh, getattr(solution, "corrected", None)),
        )
        self.indicators = np.empty((len(self.groups), 2, mesh.n_owned))
        # A derivative's dual has nearly all of its energy in the cells at the probe.
        rtol = _SOLVER * (tolerance if found.order else sqrt(tolerance))
        for group, indicators in zip(self.groups, self.indicators, strict=True):
            dual, self.weights[group] = found.dual(group, scales[group])
            field, squares = solve_dual(self.discretisation, dual, rtol)
            indicators[...] = self._indicators(field, squares)

    def serve(self, solution: Solution, chosen: IntArray) -> bool:
        """Whether they are those of another case too."""
        same = np.array_equal(solution.case.output.probes, self.probes)
        return (
            same
            and solution.discretisation is self.discretisation
            and np.array_equal(chosen, self.chosen)
        )

    def weigh(
        self, solution: Solution, quantities: Quantities, scales: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The relative error by cell; for each quantity its bound and its worst cell's size."""
        mesh, found = solution.mesh, estimate(solution)
        squares = found.squares if found.weights is None else found.squares / found.weights
        own = self._indicators(solution.field, squares * bool(found.relative))
        # What the loads decide is off by as much as the body's volume is.
        volumes, given = (
            mesh.volumes[mesh.owned],
            np.abs(quantities.values).max(axis=1) * quantities.given,
        )
        missing = self.shares * volumes / global_sum(mesh.comm, volumes.sum())
        total, bounds = (
            missing * (given / scales).max(),
            given * global_sum(mesh.comm, missing.sum()),
        )
        finest = np.ones(len(scales))
        sizes = volumes ** (1 / mesh.dim) / mesh.diagonal()
        for group, dual in zip(self.groups, self.indicators, strict=True):
            products = np.einsum("kn,kn->n", own, dual)
            bounds[group] = global_sum(mesh.comm, products.sum()) / self.weights[group]
            total += products / (self.weights * scales)[group].min()
            worst = products > global_max(mesh.comm, products.max(initial=0.0)) / 2
            finest[group] = global_max(mesh.comm, sizes.max(initial=0.0, where=worst))
        return total, bounds, finest

    def _indicators(self, field: Field, squares: FloatArray) -> FloatArray:
        """Those of the discretisation and of the geometry."""
        mesh, slivers = field.mesh, 0 * squares
        if mesh.cells.offsets is not None:
            with together(mesh.comm):
                slivers = self.shares * self.discretisation.problem.form.stiffness.energy(field)
        return np.sqrt(np.maximum([squares, slivers], 0))
