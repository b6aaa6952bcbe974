"""Makes a case from a file or a mapping, with every check that needs no mesh."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qopt_mpi.case.entries import read_boundary, read_load
from qopt_mpi.case.material import read_material
from qopt_mpi.case.model import Case, Origin
from qopt_mpi.case.overrides import overridden
from qopt_mpi.case.settings import (
    DEGREES,
    read_exact,
    read_mesh,
    read_method,
    read_output,
    read_solver,
)
from qopt_mpi.case.table import Table, plain_data
from qopt_mpi.case.text import read_tables
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Scope
from qopt_mpi.wording import described

_KEYS = (
    *("title", "problem", "parameters", "mesh", "material", "method"),
    *("boundary", "load", "exact", "solver", "output"),
)
_HOMES = {
    name: f"it belongs under [{home}]"
    for home, names in {
        "mesh": ("box", "refine"),
        "material": ("conductivity", "young", "poisson", "plane", "regions", "thickness"),
        "method": ("degree", "variant", "penalty", "smoother", "averaging"),
        "solver": ("rtol", "max_iterations"),
        "output": ("probes",),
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


def _build(origin: Origin, source: Path | None) -> Case:
    root = Table(plain_data(origin.data), "", Scope(), origin.folder)
    root.allow(_KEYS, _HOMES)
    _refuse_late_problem(root)
    problem = root.word("problem", DEGREES)
    title = root.data.get("title", "")
    if not isinstance(title, str) or "\n" in title.strip():
        raise root.wrong("title", "one line of text")
    parameters = root.table("parameters").data
    root.scope = Scope(parameters)

    mesh = read_mesh(root.table("mesh"))
    material = read_material(root.table("material"), problem)
    method = read_method(root.table("method"), problem)
    boundaries = tuple(read_boundary(table, problem) for table in root.entries("boundary"))
    loads = tuple(read_load(table, problem, method.smoother) for table in root.entries("load"))
    exact = read_exact(root.table("exact"), problem) if "exact" in root else None
    for load in loads:
        if load.type == "exact" and exact is None:
            raise InputError(f'{load.key} has type = "exact", which needs an [exact] table')
    inputs = {
        "the case file": source,
        "mesh.file": mesh.file,
        "mesh.face_tags_file": mesh.face_tags_file,
        **{f"{load.key}.file": load.file for load in loads if load.file},
    }
    return Case(
        problem=problem,
        mesh=mesh,
        material=material,
        method=method,
        boundaries=boundaries,
        loads=loads,
        exact=exact,
        solver=read_solver(root.table("solver")),
        output=read_output(root.table("output"), origin.name, inputs),
        parameters=parameters,
        origin=origin,
        source=source,
        title=title.strip(),
    )


def _refuse_late_problem(root: Table) -> None:
    """In TOML, a key below a heading belongs to that table, however many blank lines part them."""
    if "problem" not in root:
        for name, item in root.data.items():
            if isinstance(item, dict) and "problem" in item:
                raise InputError(f"`problem` is under [{name}]; move it above the first table")
