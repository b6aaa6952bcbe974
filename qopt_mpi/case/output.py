"""The table [output]."""

from collections.abc import Mapping
from pathlib import Path

from qopt_mpi.case.model import LineSpec, OutputSpec
from qopt_mpi.case.problems import ProblemKeys
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError

MAX_OUTPUT_DEGREE = 13
MAX_LINE_POINTS = 1_000_000
KEYS = ("file", "probes", "lines", "csv", "degree", "estimate", "bound", "extremes", "quantity")


def read_output(
    table: Table, problem: ProblemKeys, name: str | None, inputs: Mapping[str, Path | None]
) -> OutputSpec:
    """Check [output], and that it overwrites none of the inputs, which are listed by key."""
    table.allow(KEYS)
    spec = OutputSpec(
        file=_file(table, "file", name and f"{name}.vtkhdf", name is not None),
        probes=table.coordinates("probes"),
        degree=table.integer("degree", 1, MAX_OUTPUT_DEGREE) if "degree" in table else None,
        estimate=table.flag("estimate", True),
        bound=table.flag("bound"),
        extremes=table.flag("extremes", True),
        quantity=table.text("quantity"),
        lines=tuple(map(_line, table.entries("lines"))),
        csv=_file(table, "csv", name and f"{name}.csv", False),
    )
    for output, target in (("output.file", spec.file), ("output.csv", spec.csv)):
        for key, path in inputs.items():
            if target and path and _same_file(target, path):
                raise InputError(f"{output} {target} would overwrite an input, {key}")
    if spec.file and spec.csv and _same_file(spec.file, spec.csv):
        raise InputError(f"output.csv and output.file are both {spec.file}")
    if spec.csv and not (len(spec.probes) or spec.lines):
        raise InputError("output.csv would be empty: it holds the values at `probes` and `lines`")
    if spec.bound and not problem.has_bound:
        raise InputError(f"output.bound is not allowed here: {problem.lacks_it}")
    if spec.bound and not spec.estimate:
        raise InputError("output.bound is part of the estimate, so it needs estimate = true")
    return spec


def _file(table: Table, name: str, usual: str | None, default: bool) -> Path | None:
    """true stands for the usual name, and false for no file."""
    item = table.data.get(name, default)
    if item is True and usual is None:
        raise table.wrong(name, "the name of a file, since this case has no name")
    if isinstance(item, str) and item.lower() in ("true", "false"):
        raise table.wrong(name, "the name of a file, or false without quotes")
    if isinstance(item, bool):
        return table.folder / usual if item and usual else None
    return table.path(name)


def _line(table: Table) -> LineSpec:
    table.allow(("from", "to", "count"))
    start, end = (table.numbers(table.one_of(name)) for name in ("from", "to"))
    if start == end:
        raise InputError(f"{table.key}: `from` and `to` must be different points")
    return LineSpec(table.key, start, end, table.integer("count", 2, MAX_LINE_POINTS, 101))


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return first == second
