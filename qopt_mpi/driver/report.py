"""The report and the result file of one solution. All collective."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from mpi4py import MPI

from qopt_mpi.analysis.errors import Accuracy
from qopt_mpi.case import Case
from qopt_mpi.driver.contents import fields_with_extremes, solution_contents
from qopt_mpi.driver.estimate import reported
from qopt_mpi.driver.extremes import extremes_report
from qopt_mpi.driver.limits import check_finite
from qopt_mpi.driver.loads import exact_derivatives
from qopt_mpi.driver.probes import sample
from qopt_mpi.driver.reactions import reactions_report
from qopt_mpi.driver.selection import where_report
from qopt_mpi.driver.solution import Solution
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.fem.penalty import harmonic_mean
from qopt_mpi.jit.compiler import fallback_notes
from qopt_mpi.output.result import writing_result
from qopt_mpi.output.table import write_csv
from qopt_mpi.parallel import global_max, global_sum, on_root
from qopt_mpi.problems.base import Problem


def make_report(solution: Solution, notes: Sequence[str], best: bool = False) -> dict[str, Any]:
    """All of the report but times and memory. `best` adds the least error in the space."""
    load, outcome, comm = solution.load, solution.outcome, solution.mesh.comm
    with solution.discretisation.watch.phase("output", "evaluating the solution"):
        report = {
            **describe(solution.case, solution.problem),
            "solver": {"name": outcome.name, "iterations": outcome.iterations, "converged": True},
            "work": global_sum(comm, float(load.right_side @ outcome.unknowns)),
            "energy_norm": solution.norm,
            **reactions_report(solution),
            "probes": _probes(solution),
        }
        if solution.case.output.lines:
            report["lines"] = load.lines.report(_at_points(solution))
        if solution.case.output.extremes:
            report["extremes"] = extremes_report(solution.mesh, fields_with_extremes(solution))
        if estimate := reported(solution):
            report["error_estimate"] = estimate.report()
        if solution.corrected is not None:
            report["solver"] |= {"passes": solution.passes}
        if where := where_report(solution.case, solution.mesh):
            report["where"] = where
        if solution.case.exact is not None:
            report["errors"] = _errors(solution, best)
    check_finite(report)
    coarse = estimate.notes(solution.case.adapt) if estimate else []
    notes = [*notes, *load.notes, *coarse, *fallback_notes(comm)]
    return report | {"notes": [*dict.fromkeys(notes)]}


def write_solution(solution: Solution, report: dict[str, Any]) -> None:
    """Write the result file and the CSV file, if the case asks for them."""
    case, mesh, watch = solution.case, solution.mesh, solution.discretisation.watch
    if case.output.file is not None:
        with (
            watch.phase("output", f"writing {case.output.file}"),
            writing_result(case.output.file, mesh, case.resolved()) as result,
        ):
            result.add(solution_contents(solution))
            result.report = report | watch.report()
    write_table(mesh.comm, case, report)


def write_table(comm: MPI.Comm, case: Case, report: dict[str, Any]) -> None:
    """Write the CSV file of a solve or of a whole sweep, if the case asks for one."""
    if (path := case.output.csv) is not None:
        on_root(comm, lambda: write_csv(path, report, case.resolved()))


def describe(case: Case, problem: Problem) -> dict[str, Any]:
    """The head of every report."""
    spec = case.method
    return {
        "problem": case.problem,
        "method": {
            "degree": spec.degree,
            "variant": spec.variant,
            "penalty": "auto" if spec.penalty is None else spec.penalty,
            **(_penalty_used(problem) if spec.variant != "continuous" else {}),
            "smoother": problem.smoother_name,
            "averaging": spec.averaging,
        },
        "ranks": problem.mesh.comm.size,
        "dofs": problem.space.global_size,
        "mesh": problem.data.mesh.describe(),
    }


def _penalty_used(problem: Problem) -> dict[str, Any]:
    """The least and the largest η = ω h / κ_F on the faces that have a penalty."""
    form, mesh = problem.form, problem.mesh
    stiffness = harmonic_mean(mesh, form.law.on_sides(mesh, form.components, form.order))
    weights = reduce(np.maximum, form.jumps.penalty.transpose(2, 0, 1))
    eta = (weights * mesh.face_diameters / stiffness)[mesh.owned]
    least, most = global_max(
        mesh.comm, [-eta.min(where=eta > 0, initial=np.inf), eta.max(initial=0)]
    )
    return {"penalty_used": {"min": -float(least), "max": float(most)}} if most else {}


def _at_points(solution: Solution) -> dict[str, tuple[Sampled, tuple[int, ...]]]:
    """What a probe reports, each with its shape."""
    shape = (solution.mesh.dim,) if solution.problem.form.components > 1 else ()
    return {"value": (solution.smoothed.evaluate, shape), **solution.outputs.probes}


def _probes(solution: Solution) -> list[dict[str, Any]]:
    points, mesh = solution.case.output.probes, solution.mesh
    if not len(points):
        return []
    columns = {"at": points.tolist()} | {
        name: sample(mesh, solution.load.probes, len(points), *function).tolist()
        for name, function in _at_points(solution).items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _errors(solution: Solution, best: bool) -> dict[str, float | None]:
    problem, field, norm = solution.problem, solution.field, solution.norm
    accuracy = Accuracy(problem, exact_derivatives(solution.case), field, norm)
    energy = accuracy.energy(field)
    errors: dict[str, float | None] = {"energy": energy, "l2": accuracy.l2(field)}
    if best:
        residual = problem.space.restrict(accuracy.residual(field))
        with solution.discretisation.solving(problem.form.norm()) as solver:
            step = solver.solve(residual).unknowns
        # U itself is a candidate, and the better one where both errors are rounding.
        least = min(accuracy.energy(problem.solution(solution.outcome.unknowns + step)), energy)
        # The ratio of two errors that are the solver's says nothing about the method.
        resolved = energy > 3 * solution.case.solver.rtol * norm and least > 1e-12 * norm
        errors |= {"best": least, "ratio": energy / least if resolved else None}
    return errors
