"""[material] and its regions."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

from qopt_mpi.case.model import MaterialSpec
from qopt_mpi.case.moduli import Modulus, convert, sources, violations
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Value

Given = Mapping[str, float | Value]
Coefficients = Mapping[str, float | Modulus]

_STIFFNESS = {
    "poisson": ("conductivity",),
    "elasticity": ("young", "poisson", "mu", "lambda", "stiffness"),
    "plate": ("young", "poisson", "thickness", "rigidity"),
}
_OPTIONAL = {
    "poisson": ("reaction", "ambient", "capacity"),
    "elasticity": ("expansion", "density"),
    "plate": ("foundation", "density"),
}
_MATRICES = ("conductivity", "stiffness", "rigidity")
# The ways to state a stiffness. A table uses one, and inherits nothing of the others.
_WAYS: dict[str, tuple[set[str], ...]] = {
    "poisson": (),
    "elasticity": ({"young", "poisson"}, {"mu", "lambda"}, {"stiffness"}),
    "plate": ({"young"}, {"rigidity"}),
}
_NEEDS = {
    "elasticity": "young and poisson, or mu and lambda, or stiffness",
    "plate": "young, poisson and thickness, or rigidity",
}
_SYMBOLS = {
    **dict.fromkeys(("E", "youngs_modulus"), "Young's modulus is `young`"),
    **dict.fromkeys(("nu", "poisson_ratio"), "Poisson's ratio is `poisson`"),
    **dict.fromkeys(("rho", "mass"), "the mass by volume is `density`"),
}
_ALL = {"plane"}.union(*_STIFFNESS.values(), *_OPTIONAL.values())


def read_material(table: Table, problem: str) -> MaterialSpec:
    """Check [material]. A region takes from it the keys that it leaves out."""
    is_elastic = problem == "elasticity"
    base = _given(table, problem, ("plane", "regions") if is_elastic else ("regions",))
    plane = table.word("plane", ("strain", "stress"), "strain")
    listed = table.table("regions")
    own = {name: _given(listed.table(name), problem, ()) for name in listed.data}
    if problem == "poisson":
        base.setdefault("conductivity", 1.0)
    # A rigidity of 1 beside numbers in physical units would be an accident.
    if problem == "plate" and not {"young", "thickness"} & set(base).union(*own.values()):
        base = {"rigidity": 1.0, **({} if _is_matrix(base) else {"poisson": 0.0}), **base}

    regions = {}
    for name, given in own.items():
        key = listed.key_of(name)
        merged = _inherited(base, given, problem)
        regions[name] = _coefficients(merged, problem, plane, key) or _refuse(key, problem, merged)
    default = _coefficients(base, problem, plane, table.key)
    if default is None and not regions:
        _refuse(table.key, problem, base)
    written: dict[str, Any] = {**base, "regions": own or None}
    if "plane" in table:
        written["plane"] = plane
    return MaterialSpec(default, regions, written)


def _refuse(key: str, problem: str, given: Given) -> NoReturn:
    found = f"only {' and '.join(given)}" if given else "none of them"
    raise InputError(f"[{key}] needs {_NEEDS[problem]}, but has {found}")


def _given(table: Table, problem: str, others: tuple[str, ...]) -> dict[str, float | Value]:
    keys = _STIFFNESS[problem] + _OPTIONAL[problem]
    if not table.data.keys() <= {*keys, *others}:
        table.allow(keys + others, _advice(table, problem, others))
    given = {name: _entry(table, name) for name in keys if name in table}
    if sum(bool(way & given.keys()) for way in _WAYS[problem]) > 1:
        raise InputError(f"[{table.key}] takes {_NEEDS[problem]}, not a mixture")
    if "poisson" in given and _is_matrix(given):
        raise InputError(f"{table.key_of('poisson')} has no meaning beside a matrix; remove it")
    return given


def _advice(table: Table, problem: str, others: tuple[str, ...]) -> dict[str, str]:
    advice = dict.fromkeys(_ALL, f'it is not a key of problem = "{problem}"')
    if problem == "elasticity":
        advice["plane"] = "it holds for the whole mesh, and belongs under [material]"
    if "regions" in others:
        tables = (name for name, item in table.data.items() if isinstance(item, dict))
        advice |= dict.fromkeys(tables, "a region is headed [material.regions.NAME]")
    return advice if problem == "poisson" else advice | _SYMBOLS


def _entry(table: Table, name: str) -> float | Value:
    """A number, unless it is a matrix or depends on the position."""
    if type(table.data[name]) not in (int, float) or name == "stiffness":
        value = table.value(name)
        assert value is not None
        if value.shape and name not in _MATRICES:
            raise table.wrong(name, "one number or formula")
        if value.shape or value.degree != 0 or name == "stiffness":
            return value
    number = table.number(name)
    for wrong, wanted, advice in violations(name, number):
        if wrong:
            raise table.wrong(name, wanted, advice)
    return number


def _is_matrix(given: Given) -> bool:
    return isinstance(rigidity := given.get("rigidity"), Value) and bool(rigidity.shape)


def _inherited(base: Given, own: Given, problem: str) -> Given:
    used = [way for way in _WAYS[problem] if way & own.keys()]
    dropped = set().union(*_WAYS[problem]) - used[0] if used else set()
    return {**{name: base[name] for name in base if name not in dropped}, **own}


def _coefficients(given: Given, problem: str, plane: str, key: str) -> Coefficients | None:
    """None if a key is missing."""
    names: tuple[str, ...] = ("conductivity",)
    if problem == "elasticity":
        if not any(way <= given.keys() for way in _WAYS[problem]):
            return None
        names = ("stiffness",) if "stiffness" in given else ("mu", "lambda", "lambda_z")
    elif problem == "plate":
        if "rigidity" not in given and not {"young", "poisson", "thickness"} <= given.keys():
            return None
        given = {"poisson": 0.0, "thickness": math.nan, **given}
        names = ("rigidity", "poisson", "thickness")
    names += tuple(name for name in _OPTIONAL[problem] if name in given)
    return {name: _coefficient(name, sources(name, given), plane, key) for name in names}


def _coefficient(name: str, given: Mapping[str, Any], plane: str, key: str) -> float | Modulus:
    if any(isinstance(item, Value) for item in given.values()):
        return Modulus(name, key, given, plane)
    if "lambda" in given and given["lambda"] <= (least := -2 / 3 * given["mu"]):
        raise InputError(
            f"{key}.lambda = {given['lambda']:g} leaves no positive bulk modulus: "
            f"it must exceed -2 mu / 3 = {least:g}"
        )
    found = float(convert(name, given, plane))
    if math.isinf(found) or (found == 0 and name in ("mu", "rigidity")):
        raise InputError(f"[{key}] gives a stiffness beyond floating point; choose other units")
    return found
