"""What each command does. All collective; only rank 0's printing is seen."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
from mpi4py import MPI

from qopt_mpi.case import Case, MeshSpec, read_case
from qopt_mpi.cli import examples, pictures, summary
from qopt_mpi.cli.arguments import varied
from qopt_mpi.cli.doctor import doctor_summary, examine
from qopt_mpi.cli.progress import Progress, showing_progress
from qopt_mpi.driver.constants import constants
from qopt_mpi.driver.dry_run import dry_run
from qopt_mpi.driver.inspect import inspect_mesh
from qopt_mpi.driver.limits import check_finite
from qopt_mpi.driver.modes import modes, modes_file
from qopt_mpi.driver.paths import check_case_outputs, check_outputs, mesh_inputs
from qopt_mpi.driver.run import solve
from qopt_mpi.driver.study import Report, study
from qopt_mpi.errors import InputError, SolverError
from qopt_mpi.files.atomic import is_stream, replacing
from qopt_mpi.output.convergence import plot_convergence
from qopt_mpi.output.figure import new_figure
from qopt_mpi.parallel import on_root
from qopt_mpi.parallel.communicator import private

# A command gives its report, if it has one, and the text to print.
Command = Callable[[Namespace, MPI.Comm, Progress], tuple[Report, str]]

_NEXT_STEPS = """
That was the bundled case "hotplate". To go on:
  qopt-mpi example hotplate   copy it here, to edit and solve (`example` alone lists all)
  qopt-mpi hotplate.toml      solve it and write hotplate.vtkhdf, for ParaView, `plot` or `report`
  qopt-mpi --help             all commands; in a checkout, type scripts/run for qopt-mpi"""


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    """Run the parsed command, and return the exit status.

    Raises:
        SolverError: After all is written and printed, if the report has a `shortfall`.
    """
    comm = private(comm)
    # An overflow gets one message, from `check_finite`, and not a warning from each rank.
    with showing_progress(comm.rank == 0) as progress, np.errstate(all="ignore"):
        report, text = _COMMANDS[arguments.command](arguments, comm, progress)
    check_finite(report)
    _write_json(comm, arguments.json, report)
    if text:
        print(text, flush=True)
    comm.Barrier()
    if shortfall := report.get("shortfall"):
        raise SolverError(shortfall)
    return int(bool(report.get("faults")))


def _write_json(comm: MPI.Comm, path: Path | None, report: Report) -> None:
    def write(target: Path) -> None:
        # Indenting is five times slower, and nobody reads a report of megabytes.
        text = json.dumps(report, allow_nan=False)
        text = text if len(text) > 1 << 21 else json.dumps(report, indent=1)
        with replacing(target) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    if path is not None:
        on_root(comm, lambda: write(path))


def _case(arguments: Namespace, comm: MPI.Comm, writes: bool, plot: Path | None = None) -> Case:
    path = arguments.case or examples.bundled()[examples.FIRST]
    case = on_root(comm, lambda: read_case(path, arguments.set))
    if not writes:
        case = replace(case, output=replace(case.output, file=None, csv=None))
    check_case_outputs(comm, case, {"--json": arguments.json, "--plot": plot})
    return case


def _solve(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    if arguments.ranks and not arguments.dry_run:
        raise InputError(f"--ranks is for --dry-run; to solve, use mpirun -n {arguments.ranks}")
    case = _case(arguments, comm, writes=arguments.case is not None)
    if arguments.dry_run:
        report = dry_run(case, comm, arguments.ranks)
        return report, summary.estimate_summary(report)
    result = solve(case, comm)
    text = summary.solve_summary(result.report, case.output.file, result.case)
    return result.report, text if arguments.case else f"{text}\n{_NEXT_STEPS}"


def _study(arguments: Namespace, comm: MPI.Comm, progress: Progress) -> tuple[Report, str]:
    case = _case(arguments, comm, writes=False, plot=arguments.plot)
    if arguments.plot:
        on_root(comm, lambda: bool(new_figure(1, 1)))  # Without matplotlib, stop now.

    def show(report: Report) -> None:
        check_finite(report["levels"][-1])
        # A study that is cut off keeps its finished levels.
        if arguments.json and on_root(comm, lambda: not is_stream(arguments.json)):
            _write_json(comm, arguments.json, report)
        progress.clear()
        print(summary.study_lines(report["levels"][-1], case.resolved()), flush=True)

    report = study(case, arguments.levels, vary=varied(arguments.vary), comm=comm, on_level=show)
    if arguments.plot:
        on_root(comm, lambda: _plot_study(report, arguments.plot))
    return report, summary.study_ending(report, case.resolved())


def _plot_study(report: Report, path: Path) -> None:
    curves, exact = {}, "errors" in report["levels"][0]
    estimated = all("error_estimate" in level for level in report["levels"])
    for label, group in groupby(report["levels"], lambda r: summary.settings_label(r["settings"])):
        levels = list(group)
        dofs, suffix = [level["dofs"] for level in levels], f" ({label})" if label else ""
        if exact:
            for name in ("energy", "l2") if label else ("energy", "best", "l2"):
                curves[name + suffix] = dofs, [level["errors"][name] for level in levels]
        if estimated:
            curves["estimate" + suffix] = (
                dofs,
                [level["error_estimate"]["energy"] for level in levels],
            )
        elif not exact:
            changes = [abs(fine["work"] - coarse["work"]) for coarse, fine in pairwise(levels)]
            curves["work" + suffix] = dofs[1:], changes
    ylabel = "error" if exact or estimated else "change from the level before"
    plot_convergence(curves, path, "unknowns", ylabel)


def _modes(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    case = _case(arguments, comm, writes=True)
    report = modes(case, arguments.count, comm)
    return report, summary.solve_summary(report, modes_file(case), case.resolved())


def _constants(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    report = constants(_case(arguments, comm, writes=False), comm)
    return report, summary.constants_summary(report)


def _mesh(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    keys = ("file", "face_tags_file", "refine", "scale", "merge", "name", "size")
    spec = MeshSpec(**{key: getattr(arguments, key) for key in keys})
    outputs = {"mesh -o": arguments.output, "--json": arguments.json}
    on_root(comm, lambda: check_outputs(outputs, mesh_inputs(spec.file, spec.face_tags_file)))
    report = inspect_mesh(comm, spec, arguments.output)
    return report, summary.mesh_summary(report, arguments.output)


def _example(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    name = arguments.name
    return {}, on_root(comm, lambda: examples.copy(name, Path()) if name else examples.listing())


def _doctor(arguments: Namespace, comm: MPI.Comm, _: Progress) -> tuple[Report, str]:
    on_root(comm, lambda: check_outputs({"--json": arguments.json}, []))
    report = examine(comm)
    return report, doctor_summary(report)


_COMMANDS: dict[str, Command] = {
    "solve": _solve,
    "study": _study,
    "modes": _modes,
    "constants": _constants,
    "mesh": _mesh,
    "plot": pictures.plot,
    "report": pictures.report,
    "example": _example,
    "doctor": _doctor,
}
