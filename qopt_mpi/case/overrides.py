"""Changes to a case's tables, written as key.path=value."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qopt_mpi.case.mesh import SOURCES
from qopt_mpi.case.table import plain_data
from qopt_mpi.case.text import parse_toml
from qopt_mpi.errors import InputError
from qopt_mpi.wording import described, shortened

_PART = re.compile(r"""\.(?:"([^"]*)"|'([^']*)'|([^."'\[\]=]+))|\[([0-9]+)\]""")
_ENTRY_LISTS = ("load", "boundary", "support")


def overridden(data: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A copy of the tables with the overrides applied in order. Lists count from 0."""
    tables = dict(plain_data(data))
    for override in [overrides] if isinstance(overrides, str) else overrides:
        try:
            _apply(tables, *_split(override))
        except ValueError as error:
            raise InputError(f"--set {shortened(override)}: {error}") from None
    return tables


def _split(override: str) -> tuple[list[str], Any]:
    text, position, parts = "." + override.strip(), 0, []
    while match := _PART.match(text, position):
        parts.append(next(group for group in match.groups() if group is not None).strip())
        position = match.end()
    before, equals, value = text[position:].partition("=")
    if not (parts and equals and value.strip()) or before.strip():
        raise ValueError("write key=value, as in method.degree=2 or load.0.value=1")
    return parts, _value(value.strip())


def _value(text: str) -> Any:
    try:
        tables = parse_toml(f"value = {text}")
    except ValueError:
        tables = {}
    if len(tables) == 1:
        return tables["value"]
    if text[0] in "[{\"'":
        raise ValueError(
            "the value is not valid TOML. Words and formulas in a list need quotes that the shell "
            """keeps, as in 'load.0.value=["x", 0]', and paths need / in place of backslashes"""
        )
    return {"true": True, "false": False}.get(text.lower(), text)


def _apply(tables: dict[str, Any], parts: list[str], value: Any) -> None:
    if parts[0] in _ENTRY_LISTS and len(parts) > 1:
        entries = tables.setdefault(parts[0], [])
        if isinstance(entries, dict):
            entries = tables[parts[0]] = [entries]
        if not parts[1].isdecimal() and isinstance(entries, list) and len(entries) <= 1:
            parts = [parts[0], "0", *parts[1:]]
    holder: Any = tables
    for depth, part in enumerate(parts):
        place = _place(holder, part, ".".join(parts[:depth]))
        if depth == len(parts) - 1:
            holder[place] = value
        else:
            if hasattr(holder[place], "tolist"):
                holder[place] = holder[place].tolist()
            holder = holder[place]
    # Naming one source of the mesh drops the others.
    if len(parts) == 2 and parts[0] == "mesh" and parts[1] in SOURCES:
        for name in set[str]().union(*SOURCES.values()).difference(SOURCES[parts[1]]):
            holder.pop(name, None)


def _place(holder: Any, part: str, key: str) -> str | int:
    """Where a part of a key leads. A missing table, or one more entry of a list, is made."""
    if isinstance(holder, dict):
        holder.setdefault(part, {})
        return part
    if not isinstance(holder, list):
        raise ValueError(f"{key} is {described(holder)}, which has no `{part}`")
    if not part.isdecimal() or int(part) > len(holder):
        raise ValueError(
            f"{key} is {described(holder)}; name an entry by its number, counting from 0, "
            f"as in {key}.0 ({key}.{len(holder)} adds one)"
        )
    if int(part) == len(holder):
        holder.append({})
    return int(part)
