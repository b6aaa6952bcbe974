"""The table [sweep]."""

import numpy as np

from qopt_mpi.case.model import SweepSpec
from qopt_mpi.case.table import Table
from qopt_mpi.case.uses import Origin, dependent_keys
from qopt_mpi.errors import InputError
from qopt_mpi.wording import shortened, suggestion

MAX_CASES = 100_000


def read_sweep(table: Table, origin: Origin) -> SweepSpec:
    """Check [sweep]. The table's scope need only serve `from`, `to` and `count`."""
    values = {name: _values(table, name) for name in table.data if name != "names"}
    if not values:
        raise InputError("[sweep] needs a parameter with its values, as in s = [1, 2, 3]")
    declared = origin.data.get("parameters", {})
    for name in values:
        if name not in declared and not dependent_keys(origin, [name]):
            raise InputError(
                f"sweep.{shortened(name)} is no parameter of this case, and no formula uses it."
                f"{suggestion(name, declared)} To sweep a key, give it a parameter as its value"
            )
    names = _names(table) if "names" in table else None
    lengths = {name: len(listed) for name, listed in values.items()}
    if names:
        lengths["names"] = len(names)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(
            f"the lists of [sweep] are taken together and need one length, but {found}"
        )
    return SweepSpec(values, names)


def _values(table: Table, name: str) -> tuple[float | str, ...]:
    item = table.data[name]
    if isinstance(item, dict):
        steps = table.table(name)
        steps.allow(("from", "to", "count"), {"step": "give the number of values as `count`"})
        start, end = (steps.number(steps.one_of(key)) for key in ("from", "to"))
        share = np.linspace(0, 1, steps.integer(steps.one_of("count"), 2, MAX_CASES))
        # Rounding gives the 0.3 that a user would type, not 0.30000000000000004.
        digits = 14 - int(f"{max(abs(start), abs(end)):e}".partition("e")[2])
        inner = (round(x, digits) + 0.0 for x in (start * (1 - share) + end * share).tolist()[1:-1])
        return (start, *inner, end)
    if not isinstance(item, list) or not 0 < len(item) <= MAX_CASES:
        wanted = f"a list of 1 to {MAX_CASES:,} values, or {{ from = 0, to = 1, count = 11 }}"
        raise table.wrong(name, wanted)
    key = table.key_of(name)
    return tuple(x if isinstance(x, str) else table.scope.number(x, key) for x in item)


def _names(table: Table) -> tuple[str, ...]:
    names = table.listed("names")
    if not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise table.wrong("names", "a list of names in quotes")
    if len(set(names)) < len(names):
        raise InputError("sweep.names must differ from each other")
    return tuple(names)
