"""The numbers that a goal of [adapt] is about, and their dual problems. All collective."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.driver.duals import Dual, mixture
from qopt_mpi.driver.probes import lie_on, sample
from qopt_mpi.driver.reactions import reactions_report
from qopt_mpi.driver.solution import Solution
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.quadrature import Batch
from qopt_mpi.loads.functionals import PieceLoad, singular_pieces
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.output.findings import force_rows
from qopt_mpi.parallel import global_min, global_sum

Report = dict[str, Any]

_HOLDING = ("dirichlet", "convection", "roller", "spring", "clamped", "simply-supported")
_STRESSES = {"poisson": "flux", "elasticity": "stress", "plate": "moments"}


class Quantities(ABC):
    """Those of one solution.

    Attributes:
        values: A row of components for each.
        typical: The size of such values, should all of these be zero.
        wanted: Which of them are not known to be infinite.
        given: Which the loads alone decide. They need no dual problem.
        order: Of the derivatives of the solution at a point that they are.
        least_cell: As a share of the body. What has not settled on such cells never will.
    """

    values: FloatArray
    typical: float
    wanted: BoolArray
    given: BoolArray
    order, least_cell = 0, 1e-6

    @abstractmethod
    def __init__(self, solution: Solution) -> None: ...

    @abstractmethod
    def name(self, index: int) -> str:
        """For a message."""

    @abstractmethod
    def dual(self, chosen: IntArray, scales: FloatArray) -> tuple[Dual, FloatArray]:
        """The dual problem of a weighted sum of some, which have these sizes; and the weights."""

    @staticmethod
    @abstractmethod
    def annotate(report: Report, uncertainties: list[float | None]) -> None:
        """Put one for each into a report."""


class Probes(Quantities):
    """The value at each probe or, for the goal "stresses", its flux, stress or moments."""

    def __init__(self, solution: Solution) -> None:
        case, mesh, problem = solution.case, solution.mesh, solution.problem
        self._points, self._found, self._problem = case.output.probes, solution.load.probes, problem
        count, components = len(self._points), problem.form.components
        if case.adapt and case.adapt.goal == "stresses":
            self._word, self.order = _STRESSES[case.problem], problem.form.order
            function, shape = solution.outputs.probes[self._word]
        else:
            self._word, self.order, self.least_cell = "value", 0, 1e-8
            function, shape = solution.smoothed.evaluate, (components,)
        self.values = sample(mesh, self._found, count, function, shape).reshape(count, -1)
        sizes, volumes = np.abs(function(mesh.owned, centre(mesh.dim))), mesh.volumes[mesh.owned]
        total, volume = global_sum(
            mesh.comm, np.array([sizes.max(axis=0)[0] @ volumes, volumes.sum()])
        )
        self.typical, self.wanted = total / volume, np.ones(count, bool)
        self.given = ~self.wanted
        for pieces in singular_pieces(load for _, load in solution.load.loads):
            self.wanted &= ~lie_on(mesh, self._found, count, pieces)

    def name(self, index: int) -> str:
        return f"the {self._word} at {format_point(self._points[index])}"

    def dual(self, chosen: IntArray, scales: FloatArray) -> tuple[Dual, FloatArray]:
        problem, order = self._problem, self.order
        weights = np.zeros(len(self._points))
        # Unequal, so that the errors at symmetric probes do not cancel.
        weights[chosen] = (1 - 0.6 * (0.618 * np.arange(len(chosen)) % 1)) * scales.min() / scales
        direction = mixture((problem.form.components, *[problem.mesh.dim] * order))
        if direction.ndim > 1 and direction.shape[-1] == direction.shape[-2]:
            # A stress has no part in a rotation.
            direction = np.triu(direction) + np.triu(direction, 1).swapaxes(-1, -2)

        def density(batch: Batch, x: FloatArray) -> FloatArray:
            sizes = weights[batch.source] * (problem.scale[batch.cells] if order else 1.0)
            return direction[..., None, None] * sizes

        pieces = self._found[np.flatnonzero(weights[self._found.source])]
        return Dual([PieceLoad(density, 0, pieces, True)]), weights[chosen]

    @staticmethod
    def annotate(report: Report, uncertainties: list[float | None]) -> None:
        for probe, uncertainty in zip(report["probes"], uncertainties, strict=True):
            probe["uncertainty"] = uncertainty


class Reactions(Quantities):
    """The reactions or boundary fluxes, and then the supports' forces, as the report has them."""

    def __init__(self, solution: Solution) -> None:
        self._problem, mesh, form = solution.problem, solution.mesh, solution.problem.form
        self._entries = [entry.key for entry in solution.case.boundaries]
        self._lists = [spec.is_list for spec in solution.case.supports]
        with solution.discretisation.watch.phase("output"):
            totals, forces = _rows(reactions_report(solution) | {"problem": solution.case.problem})
        self._totals, self._names = list(totals), [*totals, *forces]
        rows = [*totals.values(), *forces.values()]
        self.values = np.reshape(rows, (len(rows), form.components))
        self.wanted = np.ones(len(rows), bool)
        self.given = np.append(self._are_given(), np.zeros(len(forces), bool))
        # A hundredth of the force that would store the solution's energy in the softest material.
        length = mesh.diagonal()
        softest = global_min(mesh.comm, self._problem.scale.min(initial=np.inf))
        spanned = mesh.dim + mesh.axisymmetric - 2 * form.order
        self.typical = 0.01 * solution.norm * np.sqrt(softest * length**spanned)

    def _are_given(self) -> BoolArray:
        """Nothing holds the faces of some tags, and the sum of all is known from the balance."""
        problem, names = self._problem, self._totals
        mesh, c = problem.data.mesh, problem.form.components
        held = problem.data.faces(c, *_HOLDING).any(axis=2)
        counts = np.bincount(mesh.cells.face_labels[held], minlength=mesh.face_tags.n_labels)
        which, labels = mesh.face_tags.labels_of(names)
        counts = global_sum(mesh.comm, counts)
        sides = np.bincount(which, counts[labels], len(names))
        is_balance = problem.surroundings.bulk is None and not (
            problem.data.supports and counts.any()
        )
        types = dict(
            zip(self._entries, (each.type for each in problem.data.conditions), strict=True)
        )
        others = [types[name] not in _HOLDING if name in types else is_balance for name in names]
        return np.where(np.isin(np.arange(len(names)), which), sides == 0, others)

    def name(self, index: int) -> str:
        return f'what passes through "{self._names[index]}"'

    def dual(self, chosen: IntArray, scales: FloatArray) -> tuple[Dual, FloatArray]:
        data, totals = self._problem.data, self._totals
        # With one sign for all, an inflow would cancel its outflow.
        signs = np.zeros(len(self._names), np.int8)
        signs[chosen] = (-1) ** np.arange(len(chosen))
        which, labels = data.mesh.face_tags.labels_of(totals)
        by_entry = dict(zip(totals, signs, strict=False))
        # The other names are sums over all that holds the body, or the rest of the load.
        sums = ~np.isin(np.arange(len(totals)), which) & ~np.isin(totals, self._entries)
        rest = int(signs[: len(totals)][sums].any())
        by_label = np.full(data.mesh.face_tags.n_labels, rest, np.int8)
        by_label[labels[signs[which] != 0]] = signs[which][signs[which] != 0]
        tagged = by_label[data.mesh.cells.face_labels]
        faces = [
            np.full_like(tagged, by_entry[k]) if by_entry.get(k) else tagged for k in self._entries
        ]
        counts = np.where(self._lists, [each.count for each in data.supports], 1)
        parts = np.split(np.where(signs, signs, rest)[len(totals) :], np.cumsum(counts, dtype=int))
        points = [
            np.resize(part, each.count) for each, part in zip(data.supports, parts, strict=False)
        ]
        return Dual((), faces, points), np.ones(len(chosen))

    @staticmethod
    def annotate(report: Report, uncertainties: list[float | None]) -> None:
        totals, forces = _rows(report)
        report["uncertainty"] = dict(zip([*totals, *forces], uncertainties, strict=True))


def _rows(report: Report) -> tuple[Report, Report]:
    """The totals, and the supports' forces, by the names that the summary has for them."""
    totals = report.get("boundary_flux") or report["reactions"]
    if "absorbed" in report:
        totals = totals | {"absorbed": report["absorbed"]}
    supports: Report = {key: report[key] for key in ("problem", "supports") if key in report}
    return totals, force_rows(supports, {}).get("supports", {})
