"""[adapt]: refine until the tolerance is met. All collective."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from math import inf, sqrt
from time import perf_counter
from typing import Any

from qopt_mpi.analysis.correction import Start
from qopt_mpi.analysis.marking import Ancestry, Marking
from qopt_mpi.case import Case, SolverSpec
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.estimate import estimate
from qopt_mpi.driver.goals import Assessment, make_goal
from qopt_mpi.driver.limits import estimate_size
from qopt_mpi.driver.problems import make_problem
from qopt_mpi.driver.report import make_report, write_solution
from qopt_mpi.driver.series import Series
from qopt_mpi.driver.solution import Solution
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.driver.sweep import finish_sweep, naming_case, solutions
from qopt_mpi.errors import SolverError
from qopt_mpi.fem.transfer import nodal_unknowns, transfer
from qopt_mpi.mesh.curved import lag_notes
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.numbering import largest
from qopt_mpi.mesh.refine import Refinement, bisect, rebalance
from qopt_mpi.parallel import global_max
from qopt_mpi.parallel.memory import available_bytes
from qopt_mpi.parallel.stop import stop_requests

Report = dict[str, Any]

_LOG = logging.getLogger(__name__)
# A step has about this many times the unknowns of the last, or up to a size that costs little.
_GROWTH, _SMALL = 4.0, 8000
# The last step aims at so many times the cells that it needs, for a miss would cost another.
_SPARE, _LEAST_GAIN = 1.25, 0.9
# Less growth than this is not worth a step.
_LEAST_GROWTH = 1.1
_MOST_STEPS = 100
# The solver's error, as a share of the tolerance.
_SOLVER = {"energy": 1e-3, "probes": 1e-3, "reactions": 1e-3, "stresses": 1e-4}
# The share of the memory for one solve: the step before it is kept too.
_MEMORY = 0.6
# A step that has taken this long is written, since a launcher may kill the next without waiting.
_SAVE_SECONDS = 0.25
# The solutions of a sweep are kept up to so many unknowns a rank; more are solved again.
_KEPT = 10**6
# Below this relative error, only rounding keeps an estimate from falling.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Step:
    """A mesh and what was found on it. A long sweep keeps no `solutions`."""

    mesh: Mesh
    dofs: int
    solutions: list[Solution]
    assessment: Assessment
    marking: Marking


class Adaptation:
    """The adaptive run of a case, or of all `cases` of its sweep on one mesh."""

    def __init__(
        self, case: Case, cases: Sequence[Case], watch: Stopwatch, notes: Sequence[str]
    ) -> None:
        assert case.adapt is not None
        self.case, self.spec, self.cases = case, case.adapt, cases
        self.watch, self.notes = watch, notes
        self.goal = make_goal(self.spec)
        self.history: list[Report] = []
        self._order = case.method.degree - (case.problem == "plate")
        self._parents: Ancestry | None = None
        self._since, self._memory = perf_counter(), inf

    def run(self, mesh: Mesh) -> tuple[Report, Solution]:
        """Adapt from this mesh, and write the result. Returns the report and the first solution."""
        with stop_requests(mesh.comm) as requested:
            step = self._solve_and_estimate(mesh)
            while (error := step.assessment.relative) > self.spec.target:
                if step.assessment.is_hopeless:
                    break
                try:
                    refinement = self._refine(step, requested)
                    step = self._solve_and_estimate(refinement.mesh, (step, refinement))
                except (_Stop, SolverError) as cause:
                    return self._finish(step, f"the error is estimated at {error:.2g}, and {cause}")
            return self._finish(step, step.assessment.infinite)

    def _solve_and_estimate(self, mesh: Mesh, last: tuple[Step, Refinement] | None = None) -> Step:
        kept: list[Solution] = []
        with Series(self.case, mesh, self.watch, len(self.cases) + self.goal.solves) as series:
            dofs = series.discretisation.problem.space.global_size
            keeps = len(self.cases) == 1 or dofs * len(self.cases) <= _KEPT * mesh.comm.size
            start = self._start(series.discretisation, *last) if last else None

            def solve() -> Iterator[Solution]:
                for index, each in enumerate(self.cases):
                    with naming_case(self.case, index):
                        solution = Solution(series.load(each), self._rtol(each, mesh), start)
                    kept.extend([solution] * keeps)
                    yield solution

            while (assessment := self.goal.assess(solve())) is None:
                kept.clear()
        with self.watch.phase("mesh"):
            is_conforming = self.case.method.variant == "continuous" and self.goal.power == 1
            marking = Marking(
                mesh, assessment.indicators, self._order, self._parents, is_conforming
            )
        step = Step(mesh, dofs, kept, assessment.times(sqrt(marking.unseen)), marking)
        self._record(step)
        return step

    def _refine(self, step: Step, requested: Callable[[], str | None]) -> Refinement:
        """Mark, bisect and rebalance; with less growth if the mesh would be too large."""
        self._check_progress(step, requested)
        mesh, marking = step.mesh, step.marking
        rate = self.goal.power * self._order / mesh.dim
        aim = self.spec.target * min(_LEAST_GAIN, _SPARE**-rate)
        reduction = (aim / step.assessment.relative) ** (2 / self.goal.power)
        with self.watch.phase("mesh", f"refining {mesh.n_global} cells"):
            if marking.stuck > 0.5:
                place = largest(mesh, step.assessment.indicators, mesh.corners[mesh.owned, 0])[1]
                raise _Stop(
                    f"the cells near {place} are as small as double precision "
                    "allows. The solution may have infinite energy there, as it has where held "
                    'values jump; adapt.goal = "probes" needs no finite energy'
                )
            limit = self._limit(step)
            room = limit.unknowns / max(step.dofs, 1)
            growth = min(max(_GROWTH, _SMALL / max(step.dofs, 1)), room)
            while growth > _LEAST_GROWTH:
                marks = marking.mark(reduction, growth)
                refinement = rebalance(bisect(mesh, marks.times, marks.towards))
                excess = self._excess(step, refinement.mesh, limit)
                if excess <= 1:
                    self._parents = marking.ancestry(refinement)
                    return refinement
                growth = 1 + (growth - 1) * min(0.9, 0.95 * (room - 1) / (room * excess - 1))
        raise _Stop(f"a further step would exceed {limit.name}")

    def _excess(self, step: Step, fine: Mesh, limit: "_Limit") -> float:
        """A refined mesh's unknowns over the limit. They are counted only if that may matter."""
        likely = step.dofs * fine.n_global / step.mesh.n_global
        if self.spec.max_unknowns and (
            2 * likely > limit.unknowns or step.dofs < _SMALL > limit.unknowns
        ):
            likely = make_problem(self.cases[0], fine).space.global_size
        return likely / limit.unknowns

    def _check_progress(self, step: Step, requested: Callable[[], str | None]) -> None:
        """Stop if told to or if there is no hope; otherwise save a step that was long."""
        if signal := requested():
            raise _Stop(f"the run was stopped by {signal}")
        errors = [entry["estimate"] for entry in self.history]
        if len(errors) > 3 and min(errors[-3:]) > 0.8 * errors[-4] and errors[-1] < _ROUNDING:
            raise _Stop("rounding keeps it from falling")
        if len(errors) >= _MOST_STEPS:
            raise _Stop(f"{_MOST_STEPS} steps have not brought it down")
        if self.history[-1]["seconds"] > _SAVE_SECONDS and self.case.output.file and step.solutions:
            self._finish(step, f"the run was interrupted after step {len(errors)}")
            if signal := requested():
                raise _Stop(f"the run was stopped by {signal}")

    def _start(self, fine: Discretisation, step: Step, refinement: Refinement) -> Start | None:
        """The last solution on the refined mesh, where iterations from there pay."""
        if len(self.cases) > 1 or fine.problem.space.global_size < _SMALL:
            return None
        (solution,), problem = step.solutions, fine.problem
        with self.watch.phase("solve"):
            values = transfer(solution.field, refinement).coefficients
            if problem.lift is not None:
                values -= problem.lift.coefficients[fine.mesh.owned]
            unknowns = nodal_unknowns(problem.space, values)
        found = estimate(solution)
        # With infinite energy, each mesh finds a good part more of it.
        distance = found.relative if found.weights is None else 1.0
        return None if unknowns is None else Start(unknowns, max(distance, _ROUNDING))

    def _rtol(self, case: Case, mesh: Mesh) -> float | None:
        """The solver's tolerance, if another than the case's suits the error to be expected."""
        rtol, given = max(_SOLVER[self.spec.goal] * self.spec.target, 1e-13), case.solver.rtol
        # The energy next to these grows like a power of the cells' size, and would hide the rest.
        steep = {"dipole", "point"} if mesh.dim + mesh.axisymmetric == 3 else {"dipole"}
        is_loose = given == SolverSpec.rtol and all(spec.type not in steep for spec in case.loads)
        return rtol if rtol < given or is_loose else None

    def _limit(self, step: Step) -> "_Limit":
        if self.spec.max_unknowns:
            return _Limit(self.spec.max_unknowns, f"adapt.max_unknowns = {self.spec.max_unknowns}")
        comm, size = step.mesh.comm, estimate_size(self.case, step.mesh.dim, step.mesh.n_global)
        if step.dofs > _SMALL and self._memory == inf:
            self._memory = _MEMORY * available_bytes(comm) * comm.size
        room = min(self._memory / size.data_bytes, size.room(comm.size))
        return _Limit(room * step.dofs, "the memory; use more nodes, or a higher degree")

    def _record(self, step: Step) -> None:
        began, self._since = self._since, perf_counter()
        entry = {
            "cells": step.mesh.n_global,
            "dofs": step.dofs,
            "estimate": step.assessment.relative,
        }
        self.history.append(entry | {"seconds": global_max(step.mesh.comm, self._since - began)})
        _LOG.info(
            "step %d: %d unknowns, error about %.2g",
            len(self.history),
            step.dofs,
            entry["estimate"],
        )

    def _finish(self, step: Step, why_not: str | None) -> tuple[Report, Solution]:
        """Report and write a step."""
        case, notes = self.case, [*dict.fromkeys([*self.notes, *lag_notes(step.mesh)])]

        def complete(report: Report) -> Report:
            for index, own in enumerate(report.get("sweep", [report])):
                step.assessment.annotate(own, index)
            report["adapt"] = {"reached": why_not is None, "steps": list(self.history)}
            message = f"the tolerance of {self.spec.target:g} was not reached: {why_not}"
            if why_not and self.spec.tolerance:
                report["shortfall"] = message
            elif why_not:
                report["notes"].append(message)
            return report

        if case.sweep is None:
            (solution,) = step.solutions
            report = complete(make_report(solution, notes))
            write_solution(solution, report)
            return report, solution
        with closing(solutions(case, self.cases, step.mesh, self.watch)) as again:
            return finish_sweep(case, step.solutions or again, notes, complete)


@dataclass(frozen=True)
class _Limit:
    unknowns: float
    name: str


class _Stop(Exception):
    """Why there will be no further step."""
