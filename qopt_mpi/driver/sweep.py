"""[sweep]: all cases of a run, their one result file and their envelope. All collective."""

import logging
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from qopt_mpi.case import Case, touched_keys, with_parameters
from qopt_mpi.driver.contents import solution_contents
from qopt_mpi.driver.limits import check_finite
from qopt_mpi.driver.report import make_report, write_table
from qopt_mpi.driver.series import Series
from qopt_mpi.driver.solution import Solution
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.errors import InputError, QoptError
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.output.result import writing_result
from qopt_mpi.parallel import together

Report = dict[str, Any]

_LOG = logging.getLogger(__name__)
_HEAD = ("problem", "method", "ranks", "dofs", "mesh")
# The steps of one result file share these.
_LAYOUT = ("mesh.", "method.degree", "output.degree", "output.estimate")


def cases_of(comm: MPI.Comm, case: Case) -> list[Case]:
    """The cases of a sweep, all checked before the first is solved; or else the one case."""
    if (sweep := case.sweep) is None:
        return [case]
    with together(comm):
        layout = sorted(key for key in touched_keys(case, sweep.values) if key.startswith(_LAYOUT))
        if layout and case.output.file is not None:
            raise InputError(
                f"sweep changes {layout[0]}, but the cases of one result file share their mesh and "
                "degree; set output.file = false, or run each case by itself with --set"
            )
        return [with_parameters(case, sweep.parameters(index)) for index in range(sweep.count)]


def changes_mesh(case: Case) -> bool:
    """Whether its cases have meshes of their own."""
    keys = touched_keys(case, case.sweep.values) if case.sweep else ()
    return any(key.startswith("mesh.") for key in keys)


def solutions(
    case: Case, cases: Sequence[Case], mesh: Mesh, watch: Stopwatch
) -> Generator[Solution, None, None]:
    """Those of the cases on one mesh, each computed when it is asked for."""
    with Series(case, mesh, watch, len(cases)) as series:
        for index, each in enumerate(cases):
            with naming_case(case, index):
                solution = series.solve(each)
            yield solution


@contextmanager
def naming_case(case: Case, index: int) -> Iterator[None]:
    """Say in an error which case of the sweep it is about."""
    try:
        yield
    except QoptError as error:
        if case.sweep is None:
            raise
        setting = ", ".join(
            f"{name} = {value}" for name, value in case.sweep.parameters(index).items()
        )
        raise type(error)(f"with {setting}: {error}") from error.__cause__


def finish_sweep(
    case: Case,
    solved: Iterable[Solution],
    notes: Sequence[str],
    more: Callable[[Report], Report] = lambda report: report,
) -> tuple[Report, Solution]:
    """Report and write the cases as they are solved. Only the first is kept, and returned.

    Args:
        more: Completes the whole report before it is written.
    """
    assert case.sweep is not None
    names, reports, result = _names(case), [], None
    with ExitStack() as stack:
        for index, solution in enumerate(solved):
            _LOG.info("case %d of %d: %s", index + 1, len(names), names[index])
            mesh, watch = solution.mesh, solution.discretisation.watch
            with naming_case(case, index):
                own = make_report(solution, ())
            reports.append(
                {"name": names[index], "parameters": case.sweep.parameters(index), **own}
            )
            if not index:
                first = solution
            if case.output.file is not None:
                with watch.phase("output"):
                    given = (
                        case.output.file,
                        mesh,
                        case.resolved() if not index else {},
                        names,
                        _times(case),
                    )
                    result = result or stack.enter_context(writing_result(*given))
                    result.add(solution_contents(solution))
        report = {key: reports[0][key] for key in _HEAD}
        report |= {"sweep": reports, "envelope": _envelope(reports)}
        report = more(report | {"notes": [*notes, *_merged_notes(reports)]})
        check_finite(report)
        if result is not None:
            result.report = report | watch.report()
    write_table(mesh.comm, case, report)
    return report, first


def _names(case: Case) -> list[str]:
    sweep = case.sweep
    assert sweep is not None

    def name(index: int) -> str:
        values = sweep.parameters(index).items()
        return ", ".join(
            f"{key} = {value if isinstance(value, str) else format(value, '.10g')}"
            for key, value in values
        )

    return list(sweep.names or map(name, range(sweep.count)))


def _times(case: Case) -> list[float] | None:
    """The first parameter, if it rises as a time would."""
    assert case.sweep is not None
    values = [item for item in next(iter(case.sweep.values.values())) if not isinstance(item, str)]
    return values if len(values) == case.sweep.count and (np.diff(values) > 0).all() else None


def _merged_notes(reports: Sequence[Report]) -> list[str]:
    """Each kind of note once, with the first case that has it unless all have the same."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for report in reports:
        for note in report["notes"]:
            kinds.setdefault(re.sub(r"[-+.e\d]*\d", "", note), []).append((report["name"], note))
    merged = []
    for found in kinds.values():
        (name, note), others = found[0], len({name for name, _ in found}) - 1
        if len(found) == len(reports) and all(text == note for _, text in found):
            merged.append(note)
        else:
            merged.append(f"{name}{f' (and {others} more cases)' * bool(others)}: {note}")
    return merged


def _envelope(reports: Sequence[Report]) -> Report:
    """The least and largest of each probe's quantities, and of each support's force."""

    def extremes(values: Sequence[Any]) -> Report:
        return {"min": np.min(values, axis=0).tolist(), "max": np.max(values, axis=0).tolist()}

    probes = []
    for history in zip(*(report["probes"] for report in reports), strict=True):
        others = [key for key in history[0] if key not in ("at", "value", "uncertainty")]
        probes.append(
            {"at": history[0]["at"], **extremes([probe["value"] for probe in history])}
            | {
                key: extremes([probe[key] for probe in history])
                for key in others
                if all(key in p for p in history)
            }
        )
    supports = [
        {"name": history[0]["name"], **extremes([support["force"] for support in history])}
        for history in zip(*(report.get("supports", ()) for report in reports), strict=True)
    ]
    return {"probes": probes, **({"supports": supports} if supports else {})}
