"""The entries [[boundary]] and [[support]]."""

from dataclasses import replace

import numpy as np

from qopt_mpi.case.model import AXES, BoundarySpec, SupportSpec
from qopt_mpi.case.places import FACE_LOAD, read_inner, read_points, read_polyline
from qopt_mpi.case.problems import PROBLEMS, ProblemKeys
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Value

_NATURAL = ("natural", "free", "insulated")
_KEYS = (
    *("type", "on", "where", "inner", "value", "components", "slope"),
    *("coefficient", "ambient", "stiffness"),
)
_TYPE_ADVICE = {
    **dict.fromkeys(PROBLEMS["plate"].boundaries, 'it is for plates; fix values with "dirichlet"'),
    **dict.fromkeys(("neumann", "flux", "traction", "pressure"), FACE_LOAD),
    **dict.fromkeys(("convection", "robin"), 'it is for problem = "poisson"'),
    **dict.fromkeys(("spring", "roller"), 'it is for problem = "elasticity"'),
    "dirichlet": "a plate's edge is clamped or simply-supported",
}
_OWN_TYPE_ADVICE = {
    "poisson": {"symmetry": 'a plane of symmetry is "insulated"'},
    "elasticity": {"symmetry": 'a plane of symmetry is a "roller"', "robin": 'write "spring"'},
    "plate": {"spring": "an edge on springs is a [[support]] with `stiffness`"},
}


def read_boundary(table: Table, problem: ProblemKeys) -> BoundarySpec:
    """Check one [[boundary]]."""
    types = problem.boundaries
    if "type" not in table:
        table.allow(_KEYS)
    words = (*types, *["robin"] * ("convection" in types), *_NATURAL)
    default = "dirichlet" if "dirichlet" in types else None
    word = table.word("type", words, default, _TYPE_ADVICE | _OWN_TYPE_ADVICE[problem.name])
    kind = "convection" if word == "robin" else "natural" if word in _NATURAL else word
    keys = types.get(kind, ())
    reason = f'type = "{word}" does not take it in problem = "{problem.name}"'
    if kind == "natural":
        reason = f"a natural boundary fixes nothing, and {FACE_LOAD}"
    table.allow(("type", "on", "where", *keys), dict.fromkeys(_KEYS, reason))
    table.one_of("on", "where")
    amount = "ambient" if kind == "convection" else "value"
    value = _or_zero(table, amount, amount in keys)
    weight = next((name for name in ("coefficient", "stiffness") if name in keys), None)
    coefficient = _coefficient(table, table.one_of(weight)) if weight else None
    normal = kind == "roller" or (kind == "spring" and _names(table) == ["normal"])
    return BoundarySpec(
        key=table.key,
        on=table.tags("on"),
        where=table.value("where"),
        type=kind,
        value=value,
        slope=_or_zero(table, "slope", True) if "slope" in keys else None,
        components=None if normal else _components(table, value, coefficient),
        coefficient=coefficient,
        normal=normal,
        inner=read_inner(table, False),
    )


def read_support(table: Table, problem: ProblemKeys) -> SupportSpec:
    """Check one [[support]]."""
    if not problem.has_supports:
        raise InputError(
            f'{table.key}: supports are for plates and elasticity; in problem = "{problem.name}" '
            "hold faces with a [[boundary]], which may be inside the body"
        )
    keys = ("at", "points", "on", "stiffness", "value", "name", *["components"] * problem.is_vector)
    advice = {
        "components": "a plate's support holds its deflection",
        "type": "a support is rigid, or a spring if it has `stiffness`",
        "where": "it selects the faces of a [[boundary]]",
    }
    table.allow(keys, advice)
    place = table.one_of("at", "points", "on")
    value, stiffness = _or_zero(table, "value", True), _coefficient(table, "stiffness")
    if stiffness is not None and stiffness.is_zero:
        raise table.wrong("stiffness", "positive", "; a rigid support leaves it out")
    return SupportSpec(
        key=table.key,
        value=value,
        at=read_points(table) if place == "at" else None,
        points=read_polyline(table) if place == "points" else None,
        on=table.tags("on"),
        stiffness=stiffness,
        components=_components(table, value, stiffness),
        name=table.text("name"),
        is_list=place == "at" and table.array("at").ndim == 2,
    )


def _or_zero(table: Table, name: str, has_meaning: bool) -> Value:
    zero = Value.constant(0, table.key_of(name))
    return table.value(name) or (zero if has_meaning else replace(zero, source=None))


def _coefficient(table: Table, name: str) -> Value | None:
    """One that depends on position is checked where it is evaluated."""
    value = table.value(name)
    if value is not None and value.degree == 0 and (least := value(np.zeros(3)).min()) < 0:
        raise InputError(f"{value.key} cannot be negative, but is {least:g}")
    return value


def _names(table: Table) -> list[str]:
    items = table.listed("components") if "components" in table else []
    return [item.strip().lower() if isinstance(item, str) else "" for item in items]


def _components(table: Table, *values: Value | None) -> tuple[int, ...] | None:
    names, key = _names(table), table.key_of("components")
    if "normal" in names:
        raise InputError(
            f'{key}: "normal" stands alone, on a boundary of type "spring"; '
            'a boundary of type "roller" holds the normal displacement'
        )
    if not set(names) <= set(AXES) or len(set(names)) < len(names):
        raise InputError(f'{key} must name each of "x", "y", "z" at most once, as in ["x", "z"]')
    for value in filter(None, values):
        if names != sorted(names) and not value.is_zero and (value.shape or value.takes_any_shape):
            name = value.key.rpartition(".")[2]
            raise InputError(f"{key} must be in the order x, y, z, and `{name}` likewise")
    return tuple(sorted(AXES.index(name) for name in names)) or None
