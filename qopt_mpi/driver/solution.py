"""One solve on one mesh, and its report. All collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qopt_mpi.analysis.correction import solve_accurately
from qopt_mpi.analysis.errors import Accuracy
from qopt_mpi.case import Case
from qopt_mpi.driver.loads import exact_derivatives, make_loads
from qopt_mpi.driver.probes import sample
from qopt_mpi.driver.problems import PROBLEMS, problem_data
from qopt_mpi.driver.report import balance_report
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.form import Form
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.points import locate
from qopt_mpi.output.result import write_result
from qopt_mpi.parallel import global_sum
from qopt_mpi.problems.base import Outputs, Problem
from qopt_mpi.solvers import Solver

_BROKEN_DERIVATIVES = (
    'with smoother = "none", `flux` and `exact` loads act on derivatives cell by cell, which does '
    "not converge even for smooth data; to try the classical method on its own ground, give the "
    "load as `volume`"
)


def make_problem(case: Case, mesh: Mesh) -> Problem:
    """The discrete problem of a case whose values have their shapes."""
    return PROBLEMS[case.problem](problem_data(case, mesh))


class Discretisation:
    """A case on its mesh, with everything checked that can be before solving."""

    def __init__(self, case: Case, mesh: Mesh, watch: Stopwatch) -> None:
        self.case, self.mesh, self.watch = case, mesh, watch
        with watch.phase("assembly", f"setting up {mesh.n_global} cells"):
            self.method = method = make_problem(case, mesh)
        with watch.phase("output"):
            self.probes = locate(mesh, case.output.probes, "output.probes")
        with watch.phase("load", "integrating the loads"):
            self.loads = make_loads(case, method.form)
            moments = Functional.zero(mesh, method.smoother.basis, method.form.components)
            for _, load in self.loads:
                load.add_to(moments)
            imbalance = method.null_space.balance(moments)
            self.right_side = method.right_side(moments)
        # They are large, and only reactions need them again.
        self.moments = moments if method.supports else None
        self.notes = list(method.notes)
        if method.smoother_name == "none" and {"flux", "exact"} & {s.type for s in case.loads}:
            self.notes.append(_BROKEN_DERIVATIVES)
        if floating := np.count_nonzero(method.null_space.counts):
            parts = len(method.null_space.counts)
            self.notes.append(
                f"{floating} of {parts} connected part(s) can move freely; the solution given "
                "has no mean free motion"
                + (f", and {imbalance:.1e} of the load was out of balance" if imbalance else "")
            )

    @contextmanager
    def solver(self, form: Form | None = None) -> Iterator[Solver]:
        """For the method's matrix, or for that of another form on its space."""
        spec, watch, system = self.case.solver, self.watch, self.method.system(form)
        system = replace(
            system,
            matrix=watch.timed("assembly", system.matrix),
            hierarchy=watch.timed("assembly", system.hierarchy),
        )
        space, limits = self.method.space, (spec.type, spec.rtol, spec.max_iterations)
        with (
            watch.phase("solve", f"solving for {space.global_size} unknowns"),
            Solver(self.mesh.comm, system, space.size, *limits) as solver,
        ):
            yield solver


class Solution:
    """The solution U of a discretised case, and what follows from it."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.case, self.method = problem, problem.case, problem.method
        with problem.solver() as solver:
            solved = solve_accurately(self.method, solver, problem.right_side)
        self.outcome, self.field, self.norm = solved.outcome, solved.field, solved.norm

    @cached_property
    def smoothed(self) -> Field:
        """EU, with the boundary values."""
        return self.method.smoother.apply(self.field, boundary_values=True)

    @cached_property
    def outputs(self) -> Outputs:
        """The method's derived results."""
        return self.method.outputs(self.field, self.smoothed)

    def report(self, notes: tuple[str, ...], best: bool = False) -> dict[str, Any]:
        """All of the report but times and memory. `best` adds the least error in the space."""
        problem, method, mesh = self.problem, self.method, self.problem.mesh
        with problem.watch.phase("output", "evaluating the solution"):
            report = {
                **describe(self.case, method),
                "solver": {
                    "name": self.outcome.name,
                    "iterations": self.outcome.iterations,
                    "converged": True,
                },
                "work": global_sum(mesh.comm, float(problem.right_side @ self.outcome.unknowns)),
                "energy_norm": self.norm,
                **balance_report(self.case, method, self.field, problem.loads, problem.moments),
                "probes": self._probes(),
                "notes": [*notes, *problem.notes],
            }
            if self.case.exact is not None:
                report["errors"] = self._errors(best)
        return report

    def write(self, report: dict[str, Any]) -> None:
        """Write the result file, if the case asks for one."""
        path, mesh, watch = self.case.output.file, self.problem.mesh, self.problem.watch
        if path is None:
            return
        with watch.phase("output", f"writing {path}"):
            fields = {"solution": self.field, "smoothed": self.smoothed}
            write_result(
                path,
                mesh,
                degree=self.case.output.degree or self.outputs.degree,
                point_fields={n: f.evaluate for n, f in fields.items()} | dict(self.outputs.points),
                cell_fields=self.outputs.cells,
                stored=fields,
                materials={n: v[mesh.owned] for n, v in self.method.setting.material.items()},
                case=self.case.resolved(),
                report=lambda: report | watch.report(),
            )

    def _probes(self) -> list[dict[str, Any]]:
        points, mesh = self.case.output.probes, self.problem.mesh
        if not len(points):
            return []
        shape = (mesh.dim,) if self.method.form.components > 1 else ()
        functions = {"value": (self.smoothed.evaluate, shape), **self.outputs.probes}
        columns = {"at": points.tolist()} | {
            name: sample(mesh, self.problem.probes, len(points), *function).tolist()
            for name, function in functions.items()
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _errors(self, best: bool) -> dict[str, float | None]:
        method, norm = self.method, self.norm
        accuracy = Accuracy(method, exact_derivatives(self.case), self.field, norm)
        energy = accuracy.energy(self.field)
        errors: dict[str, float | None] = {"energy": energy, "l2": accuracy.l2(self.field)}
        if best:
            residual = method.space.restrict(accuracy.residual(self.field))
            with self.problem.solver(method.form.norm()) as solver:
                step = solver.solve(residual).unknowns
            # U itself is a candidate, and the better one where both errors are rounding.
            least = min(accuracy.energy(method.solution(self.outcome.unknowns + step)), energy)
            # The ratio of two errors that are the solver's says nothing about the method.
            resolved = energy > 3 * self.case.solver.rtol * norm and least > 1e-12 * norm
            errors |= {"best": least, "ratio": energy / least if resolved else None}
        return errors


def describe(case: Case, method: Problem) -> dict[str, Any]:
    """The head of every report."""
    spec = case.method
    return {
        "problem": case.problem,
        "method": {
            "degree": spec.degree,
            "variant": spec.variant,
            "penalty": "auto" if spec.penalty is None else spec.penalty,
            "smoother": method.smoother_name,
            "averaging": spec.averaging,
        },
        "ranks": method.mesh.comm.size,
        "dofs": method.space.global_size,
        "mesh": method.mesh.describe(),
    }
