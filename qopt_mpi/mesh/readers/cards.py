"""The syntax of Nastran's bulk data: cards in small, large and free fields."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.mesh.readers.scan import damaged, numbers

_SPACE = ord(" ")
_WIDEST_FIELD = 64


class Deck:
    """Finds field k of many cards at once; k = 0 is the field after the card's name."""

    def __init__(self, text: bytes) -> None:
        self.text = np.frombuffer(text + b"\n", np.uint8)
        breaks = np.flatnonzero(self.text == ord("\n"))
        self.start, self.end = breaks[:-1] + 1, breaks[1:]
        self.commas = np.append(np.flatnonzero(self.text == ord(",")), len(self.text))
        self.comma = np.searchsorted(self.commas, self.start)
        self.n_commas = np.searchsorted(self.commas, self.end) - self.comma
        self.free = (self.n_commas > 0) & (self.commas[self.comma] < self.start + 10)
        name_end = np.where(self.free, self.commas[self.comma], self.end)
        head = self._characters(self.start, np.minimum(name_end, self.start + 8))
        self.large = (head == ord("*")).any(axis=1)
        head[head == ord("*")] = _SPACE
        names = np.char.strip(head.view(f"S{head.shape[1]}")[:, 0])
        goes_on = (names == b"") | np.isin(self.text[self.start], list(b"+*"))
        n_fields = np.where(self.large, 4, 8)
        # A free line may run past the place of the continuation mark.
        n_fields = np.where(self.free & (self.n_commas > n_fields + 1), self.n_commas, n_fields)
        self.first_field = np.append(0, np.cumsum(n_fields))
        self.names = names[~goes_on]
        self.card_field = self.first_field[np.append(np.flatnonzero(~goes_on), len(names))]

    def cards(self, names: bytes) -> IntArray:
        """The cards that have one of these names."""
        return np.flatnonzero(np.isin(self.names, names.split()))

    def field(self, cards: IntArray, k: int, real: bool = False, blank: int = 0) -> NDArray[Any]:
        """The number in field k of each card."""
        characters = self._field(cards, k)
        filled = (characters != _SPACE).any(axis=1)
        text = characters[filled].tobytes()
        if real:  # 1.5-3 is 1.5e-3
            text = re.sub(rb"-(?<=[\d.]-)", b"E-", re.sub(rb"\+(?<=[\d.]\+)", b"E+", text))
        found = numbers(text, np.float64 if real else np.int64)
        if len(found) != filled.sum():
            raise damaged("a field holds two numbers, so the columns are out of line")
        values = np.full(len(cards), blank, found.dtype)
        values[filled] = found
        return values

    def words(self, cards: IntArray, k: int | IntArray) -> NDArray[np.bytes_]:
        """The text of field k of each card."""
        characters = self._field(cards, k)
        return np.char.strip(characters.view(f"S{characters.shape[1]}")[:, 0])

    def lengths(self, cards: IntArray) -> IntArray:
        """The number of fields that the lines of each card have room for."""
        return self.card_field[cards + 1] - self.card_field[cards]

    def _field(self, cards: IntArray, k: int | IntArray) -> NDArray[np.uint8]:
        index = self.card_field[cards] + k
        present = index < self.card_field[cards + 1]
        line = np.searchsorted(self.first_field[:-1], index, "right") - 1
        place = index - self.first_field[line]
        width = np.where(self.large[line], 16, 8)
        comma = np.minimum(self.comma[line] + place, len(self.commas) - 1)
        following = self.commas[np.minimum(comma + 1, len(self.commas) - 1)]
        free = self.free[line]
        start = np.where(free, self.commas[comma] + 1, self.start[line] + 8 + width * place)
        end = np.minimum(np.where(free, following, start + width), self.end[line])
        return self._characters(start, np.where(present, end, start))

    def vectors(self, cards: IntArray, k: int) -> FloatArray:
        """Fields k to k + 2, shape (n_cards, 3)."""
        return np.column_stack([self.field(cards, k + axis, real=True) for axis in range(3)])

    def _characters(self, start: IntArray, end: IntArray) -> NDArray[np.uint8]:
        """Ranges of the text as rows that end in at least one space."""
        width = int((end - start).max(initial=0))
        if width > _WIDEST_FIELD:
            raise damaged(f"a field is longer than {_WIDEST_FIELD} characters")
        characters = np.full((len(start), width + 1), _SPACE, np.uint8)
        for column in range(width):
            found = self.text.take(start + column, mode="clip")
            characters[:, column] = np.where(start + column < end, found, _SPACE)
        return characters
