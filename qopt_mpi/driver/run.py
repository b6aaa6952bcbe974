"""The main job: read, assemble, solve, write. All collective."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qopt_mpi.case import Case, for_dimension, make_case, read_case
from qopt_mpi.driver.contents import solution_contents
from qopt_mpi.driver.meshes import MeshSource
from qopt_mpi.driver.paths import check_case_outputs
from qopt_mpi.driver.report import make_report, write_solution
from qopt_mpi.driver.result import Result, solved_result
from qopt_mpi.driver.solution import solve_once
from qopt_mpi.driver.stopwatch import Stopwatch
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
    with watch.phase("mesh"):
        mesh = source.build(case.mesh.refine, case)
    solution = solve_once(case, mesh, watch)
    report = make_report(solution, source.notes)
    write_solution(solution, report)
    return solved_result(
        report | watch.report(), case.resolved(), mesh, partial(solution_contents, solution)
    )
