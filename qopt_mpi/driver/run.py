"""The main job: read, assemble, solve, write. All collective."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qopt_mpi.case import Case, for_dimension, make_case, read_case
from qopt_mpi.driver.adapt import Adaptation
from qopt_mpi.driver.contents import solution_contents
from qopt_mpi.driver.meshes import MeshSource
from qopt_mpi.driver.paths import check_case_outputs
from qopt_mpi.driver.report import make_report, write_solution
from qopt_mpi.driver.result import Result, solved_result
from qopt_mpi.driver.solution import Solution, solve_once
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.driver.sweep import cases_of, changes_mesh, finish_sweep, naming_case, solutions
from qopt_mpi.parallel import on_root, together
from qopt_mpi.parallel.communicator import private

CaseLike = Case | Mapping[str, Any] | str | PathLike[str]


def as_case(comm: MPI.Comm, case: CaseLike) -> Case:
    """A case from its file, its keys or itself."""
    if isinstance(case, str | PathLike):
        path = Path(case)
        return on_root(comm, lambda: read_case(path))
    with together(comm):
        return case if isinstance(case, Case) else make_case(case)


def open_mesh(comm: MPI.Comm, case: Case, watch: Stopwatch) -> tuple[Case, MeshSource]:
    """The case with the shapes that its mesh implies, and the source of that mesh."""
    with watch.phase("mesh", f"reading {case.mesh.file}" if case.mesh.file else ""):
        source = MeshSource.open(comm, case.mesh)
    with together(comm):
        return for_dimension(case, source.dim), source


def solve(case: CaseLike, comm: MPI.Comm | None = None) -> Result:
    """Solve a case, and write its result file if it names one. Collective.

    Args:
        case: The path of a case file, a mapping with the same keys, or a `Case`.
        comm: The ranks that take part; by default all.

    Raises:
        InputError, SolverError: On all ranks alike.
    """
    comm = private(comm)
    watch = Stopwatch(comm)
    case = as_case(comm, case)
    check_case_outputs(comm, case, {})
    case, source = open_mesh(comm, case, watch)
    cases = cases_of(comm, case)
    with watch.phase("mesh"):
        mesh = source.build(case.mesh.refine, case)
    if case.adapt is not None:
        report, solution = Adaptation(case, cases, watch, source.notes).run(mesh)
    elif case.sweep is None:
        solution = solve_once(case, mesh, watch)
        report = make_report(solution, source.notes)
        write_solution(solution, report)
    else:
        solved = (
            _on_own_meshes(comm, case, cases, watch)
            if changes_mesh(case)
            else solutions(case, cases, mesh, watch)
        )
        with closing(solved):
            report, solution = finish_sweep(case, solved, source.notes)
    return solved_result(
        report | watch.report(),
        case.resolved(),
        solution.mesh,
        partial(solution_contents, solution),
    )


def _on_own_meshes(
    comm: MPI.Comm, case: Case, cases: Sequence[Case], watch: Stopwatch
) -> Generator[Solution, None, None]:
    for index, each in enumerate(cases):
        with naming_case(case, index):
            shaped, source = open_mesh(comm, each, watch)
            with watch.phase("mesh"):
                mesh = source.build(shaped.mesh.refine, shaped)
            solution = solve_once(shaped, mesh, watch)
        yield solution
