"""Named groups of cells, faces, edges or points, which may overlap. Rank-local."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any
from unicodedata import normalize

import numpy as np
from scipy.sparse import csr_matrix

from qopt_mpi.arrays import BoolArray, IntArray, compact, expand_ranges, row_keys
from qopt_mpi.errors import InputError
from qopt_mpi.wording import suggestion

Tag = str | int

_MOST_LISTED = 40


@dataclass(frozen=True, eq=False)
class Tags:
    """The groups of one kind, the same on all ranks.

    Each item carries one label, which stands for a set of groups. Label 0 is no group.

    Attributes:
        names: The name of each group; its number as text if it has none.
        numbers: The number of each group in the mesh file, where it has one.
        table: Whether a label includes a group; sparse, shape (n_labels, n_groups).
    """

    names: tuple[str, ...]
    numbers: tuple[int | None, ...]
    table: csr_matrix

    @classmethod
    def disjoint(cls, names: Sequence[str] = ()) -> "Tags":
        """Groups that do not overlap: label i + 1 is group i."""
        groups = np.arange(len(names))
        table = incidence(groups + 1, groups, (len(names) + 1, len(names)))
        return cls(tuple(names), (None,) * len(names), table)

    @classmethod
    def from_members(
        cls, count: int, groups: Iterable[tuple[str | None, int | None, IntArray]]
    ) -> tuple["Tags", IntArray]:
        """The tags of (name, number, members) groups, and the labels of the `count` items."""
        groups = list(groups)
        which, items = pairs([members for _, _, members in groups])
        # An extra, empty row in front takes label 0.
        rows = incidence(items + 1, which, (count + 1, len(groups)))
        labels, n_labels = _number_rows(rows)
        examples = np.empty(n_labels, np.int64)
        examples[labels] = np.arange(count + 1)
        names = tuple(str(number) if name is None else name for name, number, _ in groups)
        tags = cls(names, tuple(number for _, number, _ in groups), rows[examples])
        return tags, labels[1:].astype(np.int32)

    @property
    def n_labels(self) -> int:
        """One more than the largest label."""
        return int(self.table.shape[0])

    def has(self, tag: Tag) -> bool:
        """Whether some group has this name or number."""
        return bool(self._groups(tag))

    def labels_of(self, tags: Iterable[Tag]) -> tuple[IntArray, IntArray]:
        """All pairs of a position in `tags` and a label that has this tag, by position.

        A tag that the mesh lacks is in no pair.
        """
        found = [self._groups(tag) for tag in tags]
        which = np.repeat(np.arange(len(found)), np.fromiter(map(len, found), np.int64))
        groups, table = np.fromiter(chain.from_iterable(found), np.int64), self._by_group
        counts = table.indptr[groups + 1] - table.indptr[groups]
        labels = table.indices[expand_ranges(table.indptr[groups], counts)]
        keys = np.unique(np.repeat(which, counts) * self.n_labels + labels)
        return keys // self.n_labels, keys % self.n_labels

    def select(self, tags: Iterable[Tag], kind: str, key: str) -> BoolArray:
        """For each label, whether it has one of `tags`. `kind` and `key` go into the refusal."""
        chosen = np.zeros(self.n_labels, bool)
        starts, labels = self._by_group.indptr, self._by_group.indices
        for tag in tags:
            if not (groups := self._groups(tag)):
                raise self.refusal(tag, kind, key)
            for group in groups:
                chosen[labels[starts[group] : starts[group + 1]]] = True
        return chosen

    def totals(self, by_label: np.ndarray, present: BoolArray) -> dict[str, Any]:
        """Sum rows given by label over each name that has a label among `present`."""
        names = list(dict.fromkeys(self.names))
        which, labels = self.labels_of(names)
        shown, starts = np.unique(which[present[labels]], return_index=True)
        sums = np.add.reduceat(by_label[labels[present[labels]]], starts) if len(shown) else ()
        return {names[place]: total for place, total in zip(shown, sums, strict=True)}

    def refusal(self, tag: Tag, kind: str, key: str) -> InputError:
        """The error for a tag that is not among these, which are of a `kind` such as "face"."""
        if self.names:
            hint = f"{suggestion(str(tag), self.names)} Its {kind} tags are: {self.listing()}."
        else:
            advice = '; select faces with `where`, or on = "all"' if kind == "face" else ""
            hint = f" It has no {kind} tags at all{advice}."
        return InputError(f"{key}: the mesh has no {kind} tag {tag!r}.{hint}")

    def listing(self) -> str:
        """The first names, with their numbers, for a message."""
        listed = ", ".join(
            name if number is None or name == str(number) else f"{name} ({number})"
            for name, number in zip(self.names[:_MOST_LISTED], self.numbers, strict=False)
        )
        more = len(self.names) - _MOST_LISTED
        return f"{listed} and {more} more" if more > 0 else listed

    @cached_property
    def _by_group(self) -> csr_matrix:
        return self.table.T.tocsr()

    @cached_property
    def _index(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """The groups by name, and by number as text."""
        by_name: dict[str, list[int]] = {}
        by_number: dict[str, list[int]] = {}
        for group, (name, number) in enumerate(zip(self.names, self.numbers, strict=True)):
            by_name.setdefault(_plain(name), []).append(group)
            if number is not None:
                by_number.setdefault(str(number), []).append(group)
        return by_name, by_number

    def _groups(self, tag: Tag) -> list[int]:
        by_name, by_number = (index.get(_plain(str(tag)), []) for index in self._index)
        return (by_name or by_number) if isinstance(tag, str) else (by_number or by_name)


def incidence(rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> csr_matrix:
    """The sparse matrix that is True at these places."""
    return csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def pairs(lists: Sequence[IntArray]) -> tuple[IntArray, IntArray]:
    """For all entries of some lists, the list's position and the entry."""
    which = np.repeat(np.arange(len(lists)), np.fromiter(map(len, lists), np.int64))
    return which, np.concatenate(lists) if len(lists) else which


def _number_rows(rows: csr_matrix) -> tuple[IntArray, int]:
    """Number the distinct rows, the empty one first, by comparing one entry after another."""
    lengths = np.diff(rows.indptr)
    labels, active, used, depth = np.zeros(len(lengths), np.int64), np.flatnonzero(lengths), 1, 0
    while len(active):
        entries = rows.indices[rows.indptr[active] + depth]
        found, count = compact(row_keys(np.column_stack([labels[active], entries])))
        labels[active] = used + found
        used, depth = used + count, depth + 1
        active = active[lengths[active] > depth]
    return compact(labels)


def _plain(name: str) -> str:
    """One spelling for an accented letter, however an editor composed it."""
    return normalize("NFC", name)


NO_TAGS = Tags.disjoint()
