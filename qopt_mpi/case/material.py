"""[material] and its regions, converted to the coefficients of the forms."""

import math
from collections.abc import Mapping
from typing import Any

from qopt_mpi.case.model import MaterialSpec
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError

Numbers = Mapping[str, float]

_KEYS = {
    "poisson": ("conductivity",),
    "elasticity": ("young", "poisson", "mu", "lambda"),
    "plate": ("young", "poisson", "thickness", "rigidity"),
}
# Two ways to state a stiffness. A table uses one, and inherits nothing of the other.
_WAYS = {
    "poisson": (set[str](), set[str]()),
    "elasticity": ({"young", "poisson"}, {"mu", "lambda"}),
    "plate": ({"young"}, {"rigidity"}),
}
_NEEDS = {
    "elasticity": "young and poisson, or mu and lambda",
    "plate": "young, poisson and thickness, or rigidity",
}
_SYMBOLS = {
    **dict.fromkeys(("E", "youngs_modulus"), "Young's modulus is `young`"),
    **dict.fromkeys(("nu", "poisson_ratio"), "Poisson's ratio is `poisson`"),
}


def read_material(table: Table, problem: str) -> MaterialSpec:
    """Check [material]. A region takes from it the keys that it leaves out."""
    is_elastic = problem == "elasticity"
    base = _numbers(table, problem, ("plane", "regions") if is_elastic else ("regions",))
    plane = table.word("plane", ("strain", "stress"), "strain")
    listed = table.table("regions")
    own = {name: _numbers(listed.table(name), problem, ()) for name in listed.data}
    if problem == "poisson":
        base.setdefault("conductivity", 1.0)
    # A rigidity of 1 beside numbers in physical units would be an accident.
    if problem == "plate" and not {"young", "thickness"} & set(base).union(*own.values()):
        base = {"rigidity": 1.0, "poisson": 0.0, **base}

    regions = {}
    for name, numbers in own.items():
        key = listed.key_of(name)
        merged = _inherited(base, numbers, problem)
        regions[name] = _coefficients(merged, problem, plane, key) or _refuse(key, problem, merged)
    default = _coefficients(base, problem, plane, table.key)
    if default is None and not regions:
        _refuse(table.key, problem, base)
    written: dict[str, Any] = {**base, "regions": own or None}
    if "plane" in table:
        written["plane"] = plane
    return MaterialSpec(default, regions, written)


def _refuse(key: str, problem: str, numbers: Numbers) -> Numbers:
    found = f"only {' and '.join(numbers)}" if numbers else "none of them"
    raise InputError(f"[{key}] needs {_NEEDS[problem]}, but has {found}")


def _numbers(table: Table, problem: str, others: tuple[str, ...]) -> dict[str, float]:
    foreign = {"plane"}.union(*_KEYS.values())
    advice = dict.fromkeys(foreign, f'it is not a key of problem = "{problem}"')
    if problem == "elasticity":
        advice["plane"] = "it holds for the whole mesh, and belongs under [material]"
    if "regions" in others:
        tables = (name for name, item in table.data.items() if isinstance(item, dict))
        advice |= dict.fromkeys(tables, "a region is headed [material.regions.NAME]")
    table.allow(_KEYS[problem] + others, advice if problem == "poisson" else advice | _SYMBOLS)
    numbers = {name: table.number(name) for name in _KEYS[problem] if name in table}
    for name, number in numbers.items():
        if name not in ("poisson", "lambda") and number <= 0:
            raise table.wrong(name, "positive")
    if numbers.get("poisson", 0) >= 0.5:
        advice_for_rubber = "; for a nearly incompressible material use 0.4999"
        raise table.wrong("poisson", "less than 0.5", advice_for_rubber)
    if numbers.get("poisson", 0) <= -1:
        raise table.wrong("poisson", "greater than -1")
    if all(way & numbers.keys() for way in _WAYS[problem]):
        raise InputError(f"[{table.key}] takes {_NEEDS[problem]}, not a mixture")
    return numbers


def _inherited(base: Numbers, own: Numbers, problem: str) -> Numbers:
    first, second = _WAYS[problem]
    dropped = second if first & own.keys() else first if second & own.keys() else set()
    return {**{name: base[name] for name in base if name not in dropped}, **own}


def _coefficients(numbers: Numbers, problem: str, plane: str, key: str) -> Numbers | None:
    """None if a key is missing."""
    if problem == "poisson":
        return dict(numbers)
    found = _elastic(numbers, plane, key) if problem == "elasticity" else _plate(numbers)
    if found and (math.inf in found.values() or 0 in (found.get("mu"), found.get("rigidity"))):
        raise InputError(f"[{key}] gives a stiffness beyond floating point; choose other units")
    return found


def _elastic(numbers: Numbers, plane: str, key: str) -> Numbers | None:
    if {"young", "poisson"} <= numbers.keys():
        ratio = numbers["poisson"]
        mu = numbers["young"] / (2 * (1 + ratio))
        lame = mu * (2 * ratio / (1 - 2 * ratio))
    elif {"mu", "lambda"} <= numbers.keys():
        mu, lame = numbers["mu"], numbers["lambda"]
        if lame <= -2 / 3 * mu:
            raise InputError(
                f"{key}.lambda = {lame:g} leaves no positive bulk modulus: "
                f"it must exceed -2 mu / 3 = {-2 / 3 * mu:g}"
            )
    else:
        return None
    if plane == "stress" and mu > 0:
        return {"mu": mu, "lambda": 2 * mu * (lame / (lame + 2 * mu)), "lambda_z": 0.0}
    return {"mu": mu, "lambda": lame, "lambda_z": lame}


def _plate(numbers: Numbers) -> Numbers | None:
    ratio, thickness = numbers.get("poisson", 0.0), numbers.get("thickness", math.nan)
    if "rigidity" in numbers:
        rigidity = numbers["rigidity"]
    elif {"young", "poisson", "thickness"} <= numbers.keys():
        # A product overflows to infinity, where a power would raise.
        rigidity = numbers["young"] * math.prod([thickness] * 3) / (12 * (1 - ratio**2))
    else:
        return None
    return {"rigidity": rigidity, "poisson": ratio, "thickness": thickness}
