"""Makes a case from a file or a mapping, with every check that needs no mesh."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from qopt_mpi.case.boundaries import read_boundary, read_support
from qopt_mpi.case.dimension import for_dimension
from qopt_mpi.case.loads import read_load
from qopt_mpi.case.material import read_material
from qopt_mpi.case.mesh import read_mesh
from qopt_mpi.case.model import Case
from qopt_mpi.case.output import read_output
from qopt_mpi.case.overrides import overridden
from qopt_mpi.case.problems import PROBLEMS
from qopt_mpi.case.settings import read_adapt, read_exact, read_method, read_solver
from qopt_mpi.case.sweep import read_sweep
from qopt_mpi.case.table import Table, plain_data
from qopt_mpi.case.text import read_tables
from qopt_mpi.case.uses import Origin, dependent_keys
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Scope
from qopt_mpi.wording import described, shortened, suggestion

Record = TypeVar("Record")

_KEYS = (
    *("title", "problem", "parameters", "mesh", "material", "method"),
    *("boundary", "support", "load", "exact", "solver", "adapt", "sweep", "output"),
)
_HOMES = {
    name: f"it belongs under [{home}]"
    for home, names in {
        "mesh": ("box", "refine", "scale", "merge", "axisymmetric"),
        "material": ("conductivity", "young", "poisson", "plane", "regions", "thickness"),
        "method": ("degree", "variant", "penalty", "smoother", "averaging"),
        "solver": ("rtol", "max_iterations"),
        "adapt": ("tolerance", "goal", "max_unknowns"),
        "output": ("probes", "lines", "csv", "estimate", "bound", "quantity"),
    }.items()
    for name in names
}


def read_case(path: Path | str, overrides: Sequence[str] = ()) -> Case:
    """Read a case file. Each override is a string such as "method.degree=2"."""
    source = Path(path).absolute()
    data = overridden(read_tables(Path(path)), overrides)
    return _build(Origin(data, source.parent, source.stem), source)


def make_case(data: Mapping[str, Any], folder: Path | str = ".", name: str | None = None) -> Case:
    """Make a case from the keys of a case file.

    Args:
        data: May also hold tuples, numpy arrays, paths, and functions f(x) in place of values.
        folder: Where relative paths start.
        name: The stem of the default result file. Without it there is none.
    """
    if not isinstance(data, Mapping):
        raise InputError(f"a case is a mapping of keys, not {described(data)}")
    return _build(Origin(plain_data(data), Path(folder).absolute(), name), None)


def with_overrides(case: Case, overrides: Sequence[str]) -> Case:
    """The case as it was given, with overrides. It needs `for_dimension` again."""
    data = overridden(case.origin.data, overrides)
    return _build(Origin(data, case.origin.folder, case.origin.name), case.source)


def with_parameters(case: Case, values: Mapping[str, float | str]) -> Case:
    """One case, with no sweep, for other values of some parameters; shaped if `case` is.

    A record that they do not touch is not read again: it is the very object that `case` has.
    """
    if not isinstance(values, Mapping):
        raise InputError(f"parameters are a mapping of names to values, not {described(values)}")
    given = plain_data(values)
    for name in sorted(given.keys() - case.parameters.keys()):
        listed = ", ".join(case.parameters) or "none"
        raise InputError(
            f"the case has no parameter `{shortened(name)}`.{suggestion(name, case.parameters)} "
            f"Its parameters are: {listed}."
        )
    changed = [name for name, item in given.items() if item != case.parameters[name]]
    touched = {table for table, _ in dependent_keys(case.origin, changed)}
    kept = {key: record for key, record in case.records().items() if key not in touched}
    data = {**case.origin.data, "parameters": {**case.parameters, **given}}
    data.pop("sweep", None)
    # A formula may use other parameters than the number that it replaces.
    uses = {} if any(isinstance(given[name], str) for name in changed) else case.origin.uses
    try:
        new = _build(Origin(data, case.origin.folder, case.origin.name, uses), case.source, kept)
        return new if case.dim is None else for_dimension(new, case.dim, kept)
    except InputError as error:
        setting = ", ".join(f"{name} = {described(item)}" for name, item in given.items())
        raise InputError(f"with {shortened(setting)}: {error}") from None


def touched_keys(case: Case, parameters: Collection[str]) -> set[str]:
    """The keys that depend on these parameters, without numbers: "load.at", "mesh.refine"."""
    pairs = dependent_keys(case.origin, parameters)
    return {re.sub(r"\[\d+\]", "", table) + f".{key}" for table, key in pairs}


def _build(origin: Origin, source: Path | None, kept: Mapping[str, Any] | None = None) -> Case:
    """`kept` holds the records, by key, that need not be read."""
    root = Table(dict(origin.data), "", Scope(), origin.folder)
    root.allow(_KEYS, _HOMES)
    _refuse_late_problem(root)
    problem = PROBLEMS[root.word("problem", PROBLEMS)]
    title = root.data.get("title", "")
    if not isinstance(title, str) or "\n" in title.strip():
        raise root.wrong("title", "one line of text")
    parameters, sweep = dict(root.table("parameters").data), None
    if root.is_on("sweep"):
        root.scope = Scope(dict.fromkeys(root.table("sweep").data, 1) | parameters)
        sweep = read_sweep(root.table("sweep"), origin)
        parameters |= sweep.parameters(0)
    root.scope = Scope(parameters)

    def read(table: Table, reader: Callable[..., Record], *arguments: object) -> Record:
        return kept[table.key] if kept and table.key in kept else reader(table, *arguments)

    mesh = read(root.table("mesh"), read_mesh, problem, parameters)
    material = read(root.table("material"), read_material, problem.name)
    method = read(root.table("method"), read_method, problem)
    boundaries = tuple(read(table, read_boundary, problem) for table in root.entries("boundary"))
    supports = tuple(read(table, read_support, problem) for table in root.entries("support"))
    loads = tuple(read(t, read_load, problem, method.smoother) for t in root.entries("load"))
    inputs = {
        "the case file": source,
        "mesh.file": mesh.file,
        "mesh.face_tags_file": mesh.face_tags_file,
        **{f"{load.key}.file": load.file for load in loads if load.file},
    }
    case = Case(
        problem=problem.name,
        mesh=mesh,
        material=material,
        method=method,
        boundaries=boundaries,
        loads=loads,
        exact=read(root.table("exact"), read_exact, problem) if "exact" in root else None,
        solver=read(root.table("solver"), read_solver),
        output=read(root.table("output"), read_output, problem, origin.name, inputs),
        parameters=parameters,
        origin=origin,
        source=source,
        title=title.strip(),
        supports=supports,
        adapt=read(root.table("adapt"), read_adapt) if root.is_on("adapt") else None,
        sweep=sweep,
    )
    _check_combinations(case)
    return case


def _check_combinations(case: Case) -> None:
    for load in case.loads:
        if load.type == "exact" and case.exact is None:
            raise InputError(f'{load.key} has type = "exact", which needs an [exact] table')
    named: dict[str, str] = {}
    for support in case.supports:
        if (first := named.setdefault(support.label, support.key)) != support.key:
            raise InputError(f"{first} and {support.key} have the same name, {support.label}")
    if case.mesh.axisymmetric and "plane" in case.material.table:
        raise InputError("material.plane does not apply to an axisymmetric mesh; remove it")
    if case.adapt is None:
        return
    goal = case.adapt.goal
    if not case.output.estimate:
        raise InputError(
            "[adapt] refines by the error estimate, so it needs output.estimate = true"
        )
    if goal in ("probes", "stresses") and not len(case.output.probes):
        raise InputError(f'adapt.goal = "{goal}" needs points: list them in output.probes')
    if goal == "reactions" and not (
        case.supports or any(boundary.type != "natural" for boundary in case.boundaries)
    ):
        raise InputError('adapt.goal = "reactions" needs a boundary or a support that has one')
    for key in sorted(touched_keys(case, case.sweep.values)) if case.sweep else ():
        if key.startswith(("mesh.", "adapt.")):
            raise InputError(f"with [adapt] one mesh serves all cases, so {key} cannot be swept")


def _refuse_late_problem(root: Table) -> None:
    """In TOML, a key below a heading belongs to that table, however many blank lines part them."""
    if "problem" not in root:
        for name, item in root.data.items():
            if isinstance(item, dict) and "problem" in item:
                raise InputError(f"`problem` is under [{name}]; move it above the first table")
