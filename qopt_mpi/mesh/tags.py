"""Named groups of cells or of faces, which may overlap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np

from qopt_mpi.arrays import BoolArray, IntArray, compact
from qopt_mpi.errors import InputError
from qopt_mpi.wording import suggestion


@dataclass(frozen=True)
class Tags:
    """The groups of one kind, the same on all ranks.

    Each cell or face carries one label, which stands for a set of groups. Label 0 is no group.

    Attributes:
        names: The name of each group; its number as text if it has none.
        numbers: The number of each group in the mesh file, where it has one.
        table: Whether a label includes a group, shape (n_labels, n_groups).
    """

    names: tuple[str, ...]
    numbers: tuple[int | None, ...]
    table: BoolArray

    @classmethod
    def disjoint(cls, names: Sequence[str] = ()) -> "Tags":
        """Groups that do not overlap: label i + 1 is group i."""
        table = np.eye(len(names) + 1, len(names), -1, dtype=bool)
        return cls(tuple(names), (None,) * len(names), table)

    @classmethod
    def from_members(
        cls, count: int, groups: Iterable[tuple[str | None, int | None, IntArray]]
    ) -> tuple["Tags", IntArray]:
        """The tags of (name, number, members) groups, and the labels of the `count` items."""
        names, numbers = [], []
        labels = np.zeros(count, np.int32)
        sets: list[tuple[int, ...]] = [()]
        for group, (name, number, members) in enumerate(groups):
            names.append(str(number) if name is None else name)
            numbers.append(number)
            before = labels[members]
            labels[members] = len(sets) + compact(before)[0]
            sets += [(*sets[label], group) for label in np.unique(before)]
        table = np.zeros((len(sets), len(names)), bool)
        for label, included in enumerate(sets):
            table[label, list(included)] = True
        return cls(tuple(names), tuple(numbers), table), labels

    def totals(self, by_label: np.ndarray, present: BoolArray) -> dict[str, np.ndarray]:
        """Sum rows given by label over each name that has a label among `present`."""
        chosen = {name: self._labels(name) & present for name in self.names}
        return {name: by_label[rows].sum(axis=0) for name, rows in chosen.items() if rows.any()}

    def select(self, tags: Iterable[str | int], kind: str, key: str) -> BoolArray:
        """For each label, whether it has one of `tags`. `kind` and `key` go into the refusal."""
        chosen = np.zeros(len(self.table), bool)
        for tag in tags:
            if not self.has(tag):
                raise InputError(
                    f"{key}: the mesh has no {kind} tag {tag!r}. {self._hint(tag, kind)}"
                )
            chosen |= self._labels(tag)
        return chosen

    def has(self, tag: str | int) -> bool:
        """Whether some group has this name or number."""
        return bool(self._groups(tag))

    def _labels(self, tag: str | int) -> BoolArray:
        return np.asarray(self.table[:, self._groups(tag)].any(axis=1))

    def _groups(self, tag: str | int) -> list[int]:
        by_name = [i for i, name in enumerate(self.names) if _plain(name) == _plain(str(tag))]
        by_number = [i for i, n in enumerate(self.numbers) if n is not None and str(n) == str(tag)]
        return (by_name or by_number) if isinstance(tag, str) else (by_number or by_name)

    def _hint(self, tag: str | int, kind: str) -> str:
        if not self.names:
            advice = '; select faces with `where`, or on = "all"' if kind == "face" else ""
            return f"It has no {kind} tags at all{advice}."
        listed = ", ".join(
            name if number is None or name == str(number) else f"{name} ({number})"
            for name, number in zip(self.names, self.numbers, strict=True)
        )
        return f"{suggestion(str(tag), self.names)} Its {kind} tags are: {listed}.".lstrip()


def _plain(name: str) -> str:
    """One spelling for an accented letter, however an editor composed it."""
    return normalize("NFC", name)
