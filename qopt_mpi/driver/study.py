"""Convergence over uniform refinements, for one or several settings. All collective."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from math import log2
from numbers import Integral
from os import PathLike
from typing import Any

from mpi4py import MPI

from qopt_mpi.case import Case, with_overrides
from qopt_mpi.driver.estimate import reported
from qopt_mpi.driver.limits import check_size
from qopt_mpi.driver.report import make_report
from qopt_mpi.driver.run import CaseLike, as_case, open_mesh
from qopt_mpi.driver.solution import solve_once
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.errors import InputError
from qopt_mpi.parallel import together
from qopt_mpi.parallel.communicator import private

Report = dict[str, Any]
_MOST_LEVELS = 40
# The name of each rate, and where a level's report has its error.
_ERRORS = [(name, "errors", name) for name in ("energy", "l2", "best")]
_ERRORS += [("estimate", "error_estimate", "energy")]


def study(
    case: CaseLike,
    levels: int,
    comm: MPI.Comm | None = None,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    on_level: Callable[[Report], None] | None = None,
) -> Report:
    """The report of the `study` command; see `solve` for `case` and `comm`. Collective.

    Args:
        levels: The number of meshes: the case's own, then refined.
        vary: Values for keys, as `--set` takes them; every combination is studied.
        on_level: Called on all ranks with the report so far, after each solve.
    """
    comm = private(comm)
    case = as_case(comm, case)
    if not isinstance(levels, Integral) or not 1 <= levels <= _MOST_LEVELS:
        raise InputError(f"a study takes 1 to {_MOST_LEVELS} levels, not {levels}")
    vary = {k: [v] if isinstance(v, str | int | float) else v for k, v in (vary or {}).items()}
    settings = [dict(zip(vary, row, strict=True)) for row in product(*vary.values())]
    with together(comm):
        cases = [with_overrides(case, _overrides(row)) if row else case for row in settings]
    report: Report = {"levels": [], "extrapolated": []}
    for setting, varied in zip(settings, cases, strict=True):
        series: list[Report] = []
        report["extrapolated"].append({})
        for level in _solve_levels(comm, varied, levels):
            series.append({"level": len(series), "settings": setting, **level})
            series[-1]["rates"] = _rates(series)
            report["levels"].append(series[-1])
            report["extrapolated"][-1] = {"settings": setting, **_extrapolated(series)}
            if on_level is not None:
                on_level(report)
    return report


def _overrides(setting: Mapping[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        return (
            str(value)
            if isinstance(value, str | PathLike)
            else json.dumps(value, default=lambda item: item.tolist())
        )

    return [f"{key}={text(value)}" for key, value in setting.items()]


def _solve_levels(comm: MPI.Comm, case: Case, levels: int) -> Iterator[Report]:
    watch = Stopwatch(comm)
    case, source = open_mesh(comm, case, watch)
    check_size(comm, case, source.dim, source.count(case.mesh.refine + levels - 1))
    for level in range(levels):
        with watch.phase("mesh"):
            mesh = source.build(case.mesh.refine + level, case)
        solution = solve_once(case, mesh, watch)
        report = make_report(solution, source.notes, best=True)
        if level < levels - 1 and (estimate := reported(solution)):
            # All but the last mesh are meant to be coarse.
            coarse = estimate.notes(solution.case.adapt)
            report["notes"] = [note for note in report["notes"] if note not in coarse]
        del solution
        yield report | watch.report()
        watch = Stopwatch(comm)


def _rates(series: Sequence[Report]) -> dict[str, float | None]:
    """Orders in h: of each error from the last two levels, and of the work from three."""
    rates = {}
    for name, entry, key in _ERRORS:
        if all(key in level.get(entry, {}) for level in series[-2:]):
            errors = [level[entry][key] for level in series[-2:]]
            rates[name] = (
                log2(errors[0] / errors[1]) if len(errors) > 1 and min(errors) > 0 else None
            )
    return rates | {"work": richardson([level["work"] for level in series])[1]}


def _extrapolated(series: Sequence[Report]) -> Report:
    probes = []
    for history in zip(*(level["probes"] for level in series), strict=True):
        probe = {"at": history[0]["at"]}
        for name in (name for name in history[0] if name not in ("at", "uncertainty")):
            rate = "rate" if name == "value" else f"{name}_rate"
            probe[name], probe[rate] = _limits([level[name] for level in history])
        probes.append(probe)
    return {"work": richardson([level["work"] for level in series])[0], "probes": probes}


def _limits(values: Sequence[Any]) -> tuple[Any, Any]:
    """`richardson` for each entry of nested lists."""
    if not isinstance(values[0], list):
        return richardson(values)
    limits, rates = zip(*map(_limits, zip(*values, strict=True)), strict=True)
    return list(limits), list(rates)


def richardson(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The limit and the order of v + c h^r through the last three values, if they converge so."""
    if len(values) < 3:
        return None, None
    earlier, later = values[-2] - values[-3], values[-1] - values[-2]
    if max(abs(earlier), abs(later)) <= 1e-12 * abs(values[-1]):
        return values[-1], None
    # Steps that barely shrink are those of a diverging series, such as a point source's work.
    if later == 0 or earlier / later < 1.1:
        return None, None
    # Or they shrink by chance, and did not the level before.
    if len(values) > 3 and not 0.5 < (values[-3] - values[-4]) * later / earlier**2 < 2:
        return None, None
    return values[-1] + later / (earlier / later - 1), log2(earlier / later)
