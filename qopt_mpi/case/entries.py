"""The entries [[boundary]] and [[load]]."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case.model import AXES, BoundarySpec, LoadSpec, Tags
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Value

MAX_QUADRATURE = 40

_PLATE_EDGES = {
    "clamped": ("value", "slope"),
    "simply-supported": ("value",),
    "symmetry": ("slope",),
}
# For each problem, the essential boundary types and the keys that each takes.
_ESSENTIAL: dict[str, dict[str, tuple[str, ...]]] = {
    "poisson": {"dirichlet": ("value",)},
    "elasticity": {"dirichlet": ("value", "components")},
    "plate": _PLATE_EDGES,
}
_NATURAL = ("natural", "free", "insulated")
_FACE_LOAD = 'a flux or traction on a boundary is a [[load]] with type = "face"'
_BOUNDARY_ADVICE = {
    **dict.fromkeys(_PLATE_EDGES, 'it is for plates; here fix values with "dirichlet"'),
    **dict.fromkeys(("neumann", "flux", "traction", "pressure"), _FACE_LOAD),
    "robin": "Robin conditions are not supported",
    "dirichlet": "a plate's edge is clamped or simply-supported",
}
_ROLLER = dict.fromkeys(("symmetry", "roller"), 'write "dirichlet" with components = ["x"], say')


class _LoadType(NamedTuple):
    keys: tuple[str, ...]
    plates_only: bool = False


_LOADS = {
    "volume": _LoadType(("value", "in")),
    "flux": _LoadType(("value", "in")),
    "moment": _LoadType(("value", "in"), plates_only=True),
    "face": _LoadType(("value", "on", "where")),
    "line": _LoadType(("value", "points")),
    "line-moment": _LoadType(("value", "points"), plates_only=True),
    "surface": _LoadType(("value", "triangles", "file")),
    "point": _LoadType(("value", "at")),
    "exact": _LoadType(()),
}
_LOAD_KEYS = {key for kind in _LOADS.values() for key in kind.keys}
_LOAD_KEY_ADVICE = {
    **{
        key: "it belongs to loads of type "
        + ", ".join(name for name, kind in _LOADS.items() if key in kind.keys)
        for key in _LOAD_KEYS
    },
    "pressure": "it belongs to face loads in elasticity; elsewhere write `value`",
    "region": "the cells of a load are named by `in`",
}
_LOAD_TYPE_ADVICE = {
    **{name: "only plates take it" for name, kind in _LOADS.items() if kind.plates_only},
    **dict.fromkeys(("neumann", "traction", "pressure", "boundary"), _FACE_LOAD),
    **dict.fromkeys(("body", "source", "gravity"), 'a load on cells has type = "volume"'),
}
_BOUNDARY_KEYS = ("type", "on", "where", "value", "components", "slope")


def read_boundary(table: Table, problem: str) -> BoundarySpec:
    """Check one [[boundary]]."""
    essential = _ESSENTIAL[problem]
    if "type" not in table:
        table.allow(_BOUNDARY_KEYS)
    advice = _BOUNDARY_ADVICE | _ROLLER if problem == "elasticity" else _BOUNDARY_ADVICE
    default = "dirichlet" if "dirichlet" in essential else None
    kind = table.word("type", (*essential, *_NATURAL), default, advice)
    keys = essential.get(kind, ())
    reason = f'type = "{kind}" does not take it in problem = "{problem}"'
    if kind in _NATURAL:
        kind, reason = "natural", f"a natural boundary fixes nothing, and {_FACE_LOAD}"
    table.allow(("type", "on", "where", *keys), dict.fromkeys(_BOUNDARY_KEYS, reason))
    value = _or_zero(table, "value", "value" in keys)
    slope = _or_zero(table, "slope", True) if "slope" in keys else None
    components = _components(table, value) if "components" in table else None
    return BoundarySpec(table.key, *_faces(table), kind, value, slope, components)


def _or_zero(table: Table, name: str, has_meaning: bool) -> Value:
    zero = Value.constant(0, table.key_of(name))
    return table.value(name) or (zero if has_meaning else replace(zero, source=None))


def _faces(table: Table) -> tuple[Tags | None, Value | None]:
    table.one_of("on", "where")
    tags = table.tags("on")
    tags = tags and tuple("all" if str(tag).lower() == "all" else tag for tag in tags)
    return tags, table.value("where")


def _components(table: Table, value: Value) -> tuple[int, ...]:
    names = [item.lower() if isinstance(item, str) else "" for item in table.listed("components")]
    if not set(names) <= set(AXES) or len(set(names)) < len(names):
        raise InputError(
            f'{table.key_of("components")} must name each of "x", "y", "z" at most once, '
            'as in ["x", "z"]'
        )
    if names != sorted(names) and not value.is_zero:
        raise InputError(
            f"{table.key_of('components')} must be in the order x, y, z, and `value` likewise"
        )
    return tuple(sorted(AXES.index(name) for name in names))


def read_load(table: Table, problem: str, smoother: str) -> LoadSpec:
    """Check one [[load]]."""
    if "type" not in table:
        table.allow(("type", "pressure", "quadrature", *sorted(_LOAD_KEYS)))
    names = [name for name, kind in _LOADS.items() if problem == "plate" or not kind.plates_only]
    kind = table.word("type", names, None, _LOAD_TYPE_ADVICE)
    if smoother == "none" and _LOADS[kind].plates_only:
        raise InputError(
            f'{table.key}: the classical method (smoother = "none") cannot take a {kind} load, '
            "because the slopes of its test functions jump between cells. Use another smoother"
        )
    keys = _LOADS[kind].keys
    amounts = ("value", "pressure") if (kind, problem) == ("face", "elasticity") else ("value",)
    table.allow(("type", *keys, *amounts[1:], "quadrature"), _LOAD_KEY_ADVICE)
    if "value" in keys:
        table.one_of(*amounts)
    on, where = _faces(table) if "on" in keys else (None, None)
    has_triangles = "triangles" in keys and table.one_of("triangles", "file") == "triangles"
    return LoadSpec(
        key=table.key,
        type=kind,
        value=table.value("value"),
        pressure=table.value("pressure"),
        region=table.tags("in"),
        on=on,
        where=where,
        points=_places(table) if "at" in keys else _polyline(table) if "points" in keys else None,
        triangles=_triangles(table) if has_triangles else None,
        file=table.path("file"),
        quadrature=(
            table.integer("quadrature", 0, MAX_QUADRATURE) if "quadrature" in table else None
        ),
    )


def _places(table: Table) -> FloatArray:
    points = table.coordinates(table.one_of("at"))
    if not len(points):
        raise table.wrong("at", "a point or a list of points")
    return points


def _polyline(table: Table) -> FloatArray:
    points = table.coordinates(table.one_of("points"))
    if np.all(points == points[:1]):
        raise InputError(
            f"{table.key_of('points')} needs at least two different points, as in [[0, 0], [1, 1]]"
        )
    return points


def _triangles(table: Table) -> FloatArray:
    triangles = table.coordinates("triangles", ndim=3)
    if triangles.shape[1:] != (3, 3):
        raise InputError(
            f"{table.key_of('triangles')} must list triangles of 3 corners with 3 coordinates "
            "each, as in [[[0, 0, 0], [1, 0, 0], [0, 1, 0]]]"
        )
    return triangles
