"""Typed access to one table of a case, with messages that name the key."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case.model import LEFT_OUT, Tags
from qopt_mpi.case.text import BACKSLASHES
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Scope, Value
from qopt_mpi.formula.program import Program, Step
from qopt_mpi.wording import DECIMAL_COMMA, described, shortened, suggestion

MAX_DEPTH = 10
_NUMBERS = frozenset((float, int))
_NO_ADVICE: Mapping[str, str] = {}


def plain_data(item: Any, depth: int = 0) -> Any:
    """A copy in the types of TOML, but for arrays and functions. A key set to None is dropped."""
    if type(item) in (float, int, str, bool):
        return item
    if depth > MAX_DEPTH:
        raise InputError(f"the case is nested too deeply; the limit is {MAX_DEPTH} levels")
    if type(item) is list and _NUMBERS.issuperset(map(type, item)):
        return item.copy()
    if type(item) is list:
        return [plain_data(entry, depth + 1) for entry in item]
    if type(item) is dict or isinstance(item, Mapping):
        return {str(k): plain_data(v, depth + 1) for k, v in item.items() if v is not None}
    if isinstance(item, np.ndarray) and item.ndim >= 2 and item.dtype.kind in "iuf":
        return np.array(item)
    if isinstance(item, np.ndarray):
        return plain_data(item.tolist(), depth + 1)
    if isinstance(item, np.generic):
        return float(item) if isinstance(item, np.floating) else item.item()
    if isinstance(item, (list, tuple, range)):
        return [plain_data(entry, depth + 1) for entry in item]
    return os.fspath(item) if isinstance(item, os.PathLike) else item


def comma_advice(items: Iterable[object], wanted: int) -> str:
    """A list with decimal commas is valid TOML: it is too long, with whole numbers in pairs."""
    whole = [x if isinstance(x, int | float) and x % 1 == 0 else None for x in items]
    splits = any(a is not None and b is not None and b >= 0 for a, b in pairwise(whole))
    is_likely = splits and wanted < len(whole) <= 2 * wanted
    return f". If a comma splits a number, {DECIMAL_COMMA}" if is_likely else ""


class Table:
    """The keys under `key`. A getter's default stands for a key that is left out."""

    def __init__(self, data: Any, key: str, scope: Scope, folder: Path) -> None:
        if not isinstance(data, dict):
            raise InputError(f"{key} must be a table of keys, not {described(data)}")
        self.data: dict[str, Any] = data
        self.key = key
        self.scope = scope
        self.folder = folder

    def __contains__(self, name: str) -> bool:
        return name in self.data

    def key_of(self, name: str) -> str:
        """The full key, for messages."""
        return f"{self.key}.{name}" if self.key else name

    def wrong(self, name: str, wanted: str, advice: str = "") -> InputError:
        """The error for a key that holds something else than is wanted."""
        found = described(self.data[name])
        return InputError(f"{self.key_of(name)} must be {wanted}, not {found}{advice}")

    def allow(self, names: Collection[str], advice: Mapping[str, str] = _NO_ADVICE) -> None:
        """Refuse any other key. `advice` says where some of the others belong."""
        for name in self.data:
            if name not in names:
                key, listed = self.key_of(shortened(name)), f"The keys here are {', '.join(names)}."
                if name in advice:
                    raise InputError(f"{key} is not allowed here: {advice[name]}. {listed}")
                raise InputError(f"unknown key `{key}`.{suggestion(name, names)} {listed}")

    def one_of(self, *names: str) -> str:
        """The one key of these that is given."""
        given = [name for name in names if name in self.data]
        if len(given) != 1:
            wanted = " or ".join(f"`{name}`" for name in given[:2] or names)
            raise InputError(f"{self.key} needs {wanted}" + (", not both" if given else ""))
        return given[0]

    def is_on(self, name: str) -> bool:
        """Whether a table that turns something on is there, and not set to false."""
        return self.data.get(name, False) is not False

    def table(self, name: str) -> "Table":
        """A table inside this one; empty if left out. `adapt = true` is an empty one too."""
        item = self.data.get(name, {})
        item = {} if item is True and name == "adapt" else item
        return Table(item, self.key_of(name), self.scope, self.folder)

    def entries(self, name: str) -> list["Table"]:
        """The tables [[name]]. A single [name] counts as one."""
        items, key = self.data.get(name, []), self.key_of(name)
        items = [items] if isinstance(items, dict) else items
        if not isinstance(items, list):
            raise self.wrong(name, f"a list of tables, each headed [[{key}]]")
        return [Table(d, f"{key}[{i}]", self.scope, self.folder) for i, d in enumerate(items)]

    def word(
        self,
        name: str,
        words: Collection[str],
        default: str | None = None,
        advice: Mapping[str, str] = _NO_ADVICE,
    ) -> str:
        """One of `words`, in any case and with any joining sign. Required without a default."""
        item = self.data.get(name, default)
        if isinstance(item, str) and item in words:
            return item
        word = re.sub(r"[\s_]+", "-", item.strip().lower()) if isinstance(item, str) else ""
        if word in words:
            return word
        listed = ", ".join(words)
        if item is None:
            raise InputError(f"{self.key_of(name)} is missing: choose from {listed}")
        hint = f": {advice[word]}." if word in advice else f".{suggestion(word, words)}"
        raise InputError(
            f"{self.key_of(name)} cannot be {described(item)}{hint} Choose from {listed}."
        )

    def number(self, name: str, default: float | None = None) -> float:
        """A finite number, or a formula of parameters."""
        return self.scope.number(self.data.get(name, default), self.key_of(name))

    def positive(self, name: str) -> float | None:
        """A positive number, if it is given."""
        if name not in self.data:
            return None
        if (number := self.number(name)) <= 0:
            raise self.wrong(name, "positive")
        return number

    def flag(self, name: str, default: bool = False) -> bool:
        """true or false."""
        item = self.data.get(name, default)
        if not isinstance(item, bool):
            raise self.wrong(name, "true or false, without quotes")
        return item

    def text(self, name: str) -> str | None:
        """One line, if it is given. A whole number stands for its digits."""
        if name not in self.data:
            return None
        item = self.data[name]
        text = str(item).strip() if type(item) in (str, int) else ""
        if not text or re.search(r"[\x00-\x1f\x7f]", text):
            raise self.wrong(name, "one line of text")
        return text

    def numbers(self, name: str) -> tuple[float, ...]:
        """A list of numbers. One number is a list of one."""
        items = self.listed(name)
        return tuple(self.scope.number(item, self.key_of(name)) for item in items)

    def integer(self, name: str, low: int, high: int, default: int | None = None) -> int:
        """A whole number from `low` to `high`."""
        number = self.number(name, default)
        if not (number.is_integer() and low <= number <= high):
            raise self.wrong(name, f"a whole number from {low} to {high}")
        return int(number)

    def listed(self, name: str) -> list[Any]:
        """A list that is not empty. Anything else is a list of one."""
        item = self.data[name]
        if isinstance(item, list) and not item:
            raise InputError(f"{self.key_of(name)} is an empty list")
        return item if isinstance(item, list) else [item]

    def value(self, name: str) -> Value | None:
        """A function of position, in the shape in which it is written."""
        if name not in self.data:
            return None
        item = self.data[name]
        # Thousands of entries may each have a number, which needs no place among the formulas.
        if type(item) in _NUMBERS and abs(item) < 1e300:
            program = Program((Step("constant", (), float(item)),), (0,))
            return Value((), self.key_of(name), item, program)
        item = item.tolist() if isinstance(item, np.ndarray) else item
        return self.scope.value(item, self.key_of(name))

    def tags(self, name: str) -> Tags | None:
        """Names and numbers of the mesh's tags."""
        if name not in self.data:
            return None
        items = self.listed(name)
        for item in items:
            if isinstance(item, bool) or not isinstance(item, str | int) or item == "":
                raise InputError(
                    f"{self.key_of(name)} takes names or numbers of tags, not {described(item)}"
                )
        return tuple(dict.fromkeys(items))

    def array(self, name: str) -> FloatArray:
        """Finite numbers or formulas of parameters, read-only, in the shape that they have."""
        key, item = self.key_of(name), self.data.get(name, [])
        if isinstance(item, str) and item.startswith(LEFT_OUT):
            raise InputError(f"{key} was an {item.strip('<>')}, which must be passed again")
        try:
            if not isinstance(item, np.ndarray) and not _holds_only_numbers(item):
                item = self._evaluated(item, key)
            array = np.array(item, float)
        except ValueError:
            rows = sorted((row for row in item if isinstance(row, list)), key=len)
            advice = comma_advice(rows[-1], len(rows[0])) if rows else ""
            raise InputError(f"{key} has rows of different lengths{advice}") from None
        except OverflowError:
            array = np.array(np.inf)
        if np.count_nonzero(np.isfinite(array)) < array.size:
            raise InputError(f"{key} must hold finite numbers")
        array.flags.writeable = False
        return array

    def coordinates(self, name: str, ndim: int = 2) -> FloatArray:
        """Read-only points (m, k) or simplices (m, j, k). A single one needs no outer list."""
        array = self.array(name)
        if array.ndim == ndim and array.size:
            return array
        if not array.size:
            return np.zeros((0,) * ndim)
        if array.ndim > ndim:
            raise InputError(f"{self.key_of(name)} has too many levels of brackets")
        return array.reshape((1,) * (ndim - array.ndim) + array.shape)

    def _evaluated(self, item: Any, key: str) -> Any:
        if isinstance(item, list | np.ndarray):
            return [self._evaluated(entry, key) for entry in item]
        return self.scope.number(item.item() if isinstance(item, np.generic) else item, key)

    def path(self, name: str) -> Path | None:
        """An absolute path; a relative one starts from the case's folder."""
        if name not in self.data:
            return None
        item, key = self.data[name], self.key_of(name)
        if not isinstance(item, str) or not item.strip():
            raise self.wrong(name, "the name of a file")
        if os.name != "nt" and re.search(r"[\\\x00-\x1f]", item):
            # TOML has read the \n of "meshes\new.msh" as a line break: show it as it was typed.
            typed = repr(item)[1:-1].replace("\\\\", "\\").replace("\\x08", "\\b")
            typed = typed.replace("\\x0c", "\\f")
            raise InputError(f'{key} = "{shortened(typed)}": {BACKSLASHES}')
        if os.name != "nt" and re.match(r"[A-Za-z]:/", item):
            raise InputError(
                f"{key} names the Windows drive {item[:2]}; give a path on this system"
            )
        return self.folder / (Path.home() / item[2:] if item.startswith("~/") else item)


def _holds_only_numbers(item: Any) -> bool:
    """Whether numpy can take nested lists as they are. It would also take true and "1"."""
    level = [item]
    while (kinds := set(map(type, level))) == {list}:
        level = list(chain.from_iterable(level))
    return kinds <= _NUMBERS
