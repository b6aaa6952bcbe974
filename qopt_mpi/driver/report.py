"""The report and the result file of one solution. All collective."""

from collections.abc import Sequence
from typing import Any

from qopt_mpi.analysis.errors import Accuracy
from qopt_mpi.arrays import FloatArray
from qopt_mpi.case import Case
from qopt_mpi.driver.estimate import estimate
from qopt_mpi.driver.loads import exact_derivatives
from qopt_mpi.driver.probes import sample
from qopt_mpi.driver.reactions import reactions_report
from qopt_mpi.driver.selection import where_report
from qopt_mpi.driver.solution import Solution
from qopt_mpi.jit.compiler import fallback_notes
from qopt_mpi.output.result import write_result
from qopt_mpi.parallel import global_sum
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
        if solution.case.output.estimate:
            report["error_estimate"] = estimate(solution).report()
        if where := where_report(solution.case, solution.mesh):
            report["where"] = where
        if solution.case.exact is not None:
            report["errors"] = _errors(solution, best)
    coarse = estimate(solution).notes() if solution.case.output.estimate else []
    notes = [*notes, *load.notes, *coarse, *fallback_notes(comm)]
    return report | {"notes": [*dict.fromkeys(notes)]}


def write_solution(solution: Solution, report: dict[str, Any]) -> None:
    """Write the result file, if the case asks for one."""
    case, mesh, watch = solution.case, solution.mesh, solution.discretisation.watch
    if case.output.file is None:
        return
    with watch.phase("output", f"writing {case.output.file}"):
        fields, outputs = (
            {"solution": solution.field, "smoothed": solution.smoothed},
            solution.outputs,
        )
        material = solution.problem.data.material
        write_result(
            case.output.file,
            mesh,
            degree=case.output.degree or outputs.degree,
            point_fields={n: f.evaluate for n, f in fields.items()} | dict(outputs.points),
            cell_fields={**outputs.cells, **_indicators(solution)},
            stored=fields,
            materials={n: v.by_cell[mesh.owned] for n, v in material.items() if v.is_scalar},
            case=case.resolved(),
            report=lambda: report | watch.report(),
        )


def describe(case: Case, problem: Problem) -> dict[str, Any]:
    """The head of every report."""
    spec = case.method
    return {
        "problem": case.problem,
        "method": {
            "degree": spec.degree,
            "variant": spec.variant,
            "penalty": "auto" if spec.penalty is None else spec.penalty,
            "smoother": problem.smoother_name,
            "averaging": spec.averaging,
        },
        "ranks": problem.mesh.comm.size,
        "dofs": problem.space.global_size,
        "mesh": problem.data.mesh.describe(),
    }


def _indicators(solution: Solution) -> dict[str, FloatArray]:
    return {"indicator": estimate(solution).squares ** 0.5} if solution.case.output.estimate else {}


def _probes(solution: Solution) -> list[dict[str, Any]]:
    points, mesh = solution.case.output.probes, solution.mesh
    if not len(points):
        return []
    shape = (mesh.dim,) if solution.problem.form.components > 1 else ()
    functions = {"value": (solution.smoothed.evaluate, shape), **solution.outputs.probes}
    columns = {"at": points.tolist()} | {
        name: sample(mesh, solution.load.probes, len(points), *function).tolist()
        for name, function in functions.items()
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
