"""The entries [[load]]."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qopt_mpi.case.model import LoadSpec
from qopt_mpi.case.places import (
    FACE_LOAD,
    read_inner,
    read_points,
    read_polyline,
    read_segments,
    read_triangles,
)
from qopt_mpi.case.problems import PROBLEMS, ProblemKeys
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError

MAX_QUADRATURE = 40


class _Keys(NamedTuple):
    """A load has one of its amounts, one of its places, and any of its options."""

    amounts: tuple[str, ...]
    places: tuple[str, ...] = ()
    options: tuple[str, ...] = ()


_TYPES = {
    "volume": _Keys(("value", "total"), options=("in",)),
    "flux": _Keys(("value",), options=("in",)),
    "moment": _Keys(("value",), options=("in",)),
    "gravity": _Keys(("value",), options=("in",)),
    "temperature": _Keys(("value", "file"), options=("reference", "in")),
    "face": _Keys(("value", "total"), ("on", "where"), ("inner",)),
    "line": _Keys(("value", "values", "total"), ("points", "segments", "file", "on"), ("radius",)),
    "line-moment": _Keys(("value", "values"), ("points", "segments")),
    "surface": _Keys(("value", "total"), ("triangles", "file")),
    "point": _Keys(("value", "values", "total"), ("at", "file", "on"), ("radius",)),
    "dipole": _Keys(("value", "values"), ("at", "file", "on")),
    "exact": _Keys(()),
}
_KEYS = {kind: (*keys.amounts, *keys.places, *keys.options) for kind, keys in _TYPES.items()}
_KEY_ADVICE = {
    **{
        name: "it belongs to loads of type "
        + ", ".join(kind for kind in _KEYS if name in _KEYS[kind])
        for name in sorted(set[str]().union(*_KEYS.values()))
    },
    "pressure": "it belongs to face loads in elasticity; elsewhere write `value`",
}
_REGION_ADVICE = _KEY_ADVICE | {"region": "the cells of a load are named by `in`"}
_TYPE_ADVICE = {
    **{
        kind: "it is for problem = "
        + " or ".join(f'"{name}"' for name, keys in PROBLEMS.items() if kind in keys.loads)
        for kind in _TYPES
    },
    **dict.fromkeys(("moment", "line-moment"), "only plates take it"),
    **dict.fromkeys(("neumann", "traction", "pressure", "boundary"), FACE_LOAD),
    **dict.fromkeys(("body", "source"), 'a load on cells has type = "volume"'),
    **dict.fromkeys(("convection", "robin"), "it is a type of [[boundary]]"),
}


def read_load(table: Table, problem: ProblemKeys, smoother: str) -> LoadSpec:
    """Check one [[load]]."""
    data = table.data
    if "type" not in data:
        table.allow(("type", "quadrature", *_KEY_ADVICE))
    kind = table.word("type", problem.loads, None, _TYPE_ADVICE)
    if smoother == "none" and kind in ("moment", "line-moment"):
        raise InputError(
            f'{table.key}: the classical method (smoother = "none") cannot take a {kind} load, '
            "because the slopes of its test functions jump between cells. Use another smoother"
        )
    amounts, places, options = _TYPES[kind]
    if kind == "face" and problem.is_vector:
        amounts = (*amounts, "pressure")
    table.allow(("type", *amounts, *places, *options, "quadrature"), _REGION_ADVICE)
    place = table.one_of(*places) if places else None
    # A file of points or segments may bring its own values.
    if amounts and not (
        place == "file" and "values" in amounts and data.keys().isdisjoint(amounts)
    ):
        table.one_of(*amounts)
    if place == "on" and "values" in data:
        raise InputError(
            f"{table.key_of('values')} cannot go with `on`, since a tag has no order; "
            "`value` may be a formula of position"
        )
    given = {
        _FIELDS.get(name, name): _READERS[name](table, name) for name in data if name != "type"
    }
    spec = LoadSpec(table.key, kind, **given)
    if spec.total is not None and spec.total.degree != 0:
        raise table.wrong("total", "constant", "; `value` may depend on position")
    if "inner" in data and spec.inner and spec.pressure:
        raise InputError(f"{table.key_of('inner')}: a pressure acts on outer faces only")
    return spec


_FIELDS = {"in": "region", "at": "points"}
_READERS: dict[str, Callable[[Table, str], Any]] = {
    **dict.fromkeys(("value", "total", "pressure", "reference", "where"), Table.value),
    **dict.fromkeys(("in", "on"), Table.tags),
    "values": Table.array,
    "file": Table.path,
    "radius": Table.positive,
    "at": lambda table, _: read_points(table),
    "points": lambda table, _: read_polyline(table),
    "segments": lambda table, _: read_segments(table),
    "triangles": lambda table, _: read_triangles(table),
    "inner": lambda table, _: read_inner(table, True),
    "quadrature": lambda table, name: table.integer(name, 0, MAX_QUADRATURE),
}
