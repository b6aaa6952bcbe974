"""What a case was made from, and which of its keys depend on which parameters."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qopt_mpi.formula.tokens import NAME

# These keys hold words, tags or paths, and never a formula.
_WORDS = {
    *("type", "on", "in", "file", "face_tags_file", "csv", "name", "names", "quantity", "plane"),
    *("components", "variant", "smoother", "averaging", "goal"),
}
_NUMBER_OR_NAME = re.compile(rf"[\d.]+(?:[eE][-+]?\d+)?|({NAME})")


@dataclass(frozen=True)
class Origin:
    """The arguments that a case was made from, to which overrides apply.

    `uses` remembers where each parameter occurs, once that has been asked.
    """

    data: Mapping[str, Any]
    folder: Path
    name: str | None
    uses: dict[str, set[tuple[str, str]]] = field(default_factory=dict, compare=False)


def dependent_keys(origin: Origin, parameters: Collection[str]) -> set[tuple[str, str]]:
    """The pairs of a table and its key, as ("load[3]", "at"), that depend on these parameters."""
    if not origin.uses:
        origin.uses.update(_uses(origin.data))
    found: set[tuple[str, str]] = set()
    waiting = list(parameters)
    while waiting:
        new = origin.uses.get(waiting.pop(), set()) - found
        found |= new
        waiting += [key for table, key in new if table == "parameters"]
    return found


def _uses(data: Mapping[str, Any]) -> dict[str, set[tuple[str, str]]]:
    """For each name in a formula, the tables and keys that hold it."""
    tables: dict[str, Any] = {}
    for name, item in data.items():
        if name in ("boundary", "support", "load"):
            entries = item if isinstance(item, list) else [item]
            tables |= {f"{name}[{index}]": entry for index, entry in enumerate(entries)}
        else:
            tables[name] = item
    uses: dict[str, set[tuple[str, str]]] = {}
    for table, keys in tables.items():
        for key, item in keys.items() if isinstance(keys, dict) else ():
            # The keys of these two are parameters, whatever their names.
            home = "parameters" if table == "sweep" else table
            if key not in _WORDS or home == "parameters":
                for name in _mentioned(item):
                    uses.setdefault(name, set()).add((home, key))
    return uses


def _mentioned(item: Any) -> Iterator[str]:
    if isinstance(item, str):
        yield from (match[1] for match in _NUMBER_OR_NAME.finditer(item) if match[1])
    elif isinstance(item, list | dict):
        for entry in item.values() if isinstance(item, dict) else item:
            if not isinstance(entry, float | int):
                yield from _mentioned(entry)
