"""Nastran bulk data in small, large and free fields."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, by_tag
from qopt_mpi.mesh.readers.includes import expand
from qopt_mpi.mesh.readers.scan import Rows, damaged, numbers
from qopt_mpi.mesh.readers.shapes import Shape

_INCLUDE = re.compile(rb"\n[ \t]*include[ \t]+(?P<file>'[^']*'|[^\n$]+)[^\n]*", re.IGNORECASE)
_CARDS = {
    Shape.LINE: b"CROD CBAR CBEAM CTUBE",
    Shape.TRIANGLE: b"CTRIA3 CTRIA6 CTRIAR CTRAX3 CTRAX6 CPLSTN3 CPLSTN6 CPLSTS3 CPLSTS6",
    Shape.TETRAHEDRON: b"CTETRA",
    Shape.QUADRILATERAL: b"CQUAD CQUAD4 CQUAD8 CQUADR CSHEAR CQUADX CQUADX4 CQUADX8 "
    b"CPLSTN4 CPLSTN8 CPLSTS4 CPLSTS8",
    Shape.HEXAHEDRON: b"CHEXA",
    Shape.PRISM: b"CPENTA",
    Shape.PYRAMID: b"CPYRAM CPYRA",
}
_SPACE = ord(" ")
_WIDEST_FIELD = 64


class _Deck:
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
        characters = self._characters(start, np.where(present, end, start))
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


def companions(path: Path) -> list[Path]:
    """The included files."""
    return expand(path, _INCLUDE)[1]


def read(path: Path) -> Draft:
    """Property numbers become the groups."""
    deck = _Deck(_bulk(expand(path, _INCLUDE)[0]))
    draft = Draft()
    grids = deck.cards(b"GRID")
    if len(grids) == 0:
        raise InputError("the file has no GRID cards: it is not Nastran bulk data, or is truncated")
    points = deck.vectors(grids, 2)
    default = int(deck.field(deck.cards(b"GRDSET"), 1).max(initial=0))
    for system, chosen in by_tag(deck.field(grids, 1, blank=default)):
        points[chosen] = _to_basic(deck, system, points[chosen])
    draft.add_nodes(points, deck.field(grids, 0))

    shapes = np.full(len(deck.names), -1)
    for shape, names in _CARDS.items():
        shapes[deck.cards(names)] = shape
    cards = np.flatnonzero(shapes >= 0)
    # One node past the corners is enough to tell a curved element.
    nodes, counts = np.zeros((len(cards), 5), np.int64), np.minimum(shapes[cards] + 1, 4)
    may_curve = np.isin(deck.names[cards], b"CTETRA CTRIA6 CTRAX6 CPLSTN6 CPLSTS6".split())
    for k in range(5):
        wanted = k < counts + may_curve
        nodes[wanted, k] = deck.field(cards[wanted], 2 + k)
    counts = np.count_nonzero(nodes, axis=1)
    elements = draft.add_elements(
        shapes[cards], Rows(nodes.ravel(), 5 * np.arange(len(cards)), counts)
    )
    draft.add_tags(elements, deck.field(cards, 1))
    return draft


def _bulk(text: bytes) -> bytes:
    """The bulk data in upper case, each line after a line end, without comments or blank lines."""
    text = re.sub(rb"\$[^\n]*", b"", text).upper().expandtabs(8)
    begin = re.search(rb"\n *BEGIN +BULK[^\n]*", text)
    end = re.search(rb"\n *ENDDATA", text)
    if not end and (begin or not text.endswith(b"\n")):
        raise damaged("ENDDATA is missing")
    text = text[begin.end() if begin else 0 : end.start() if end else None]
    if re.search(rb"\n *BEGIN +(?:BULK +)?SUPER", text):
        raise InputError("superelements are not supported; export the model as one bulk section")
    if re.search(rb"\n=", text):
        raise InputError("replicated cards (=) are not supported; export every card in full")
    return re.sub(rb"\n *(?=\n|$)", b"", text)


def _to_basic(deck: _Deck, system: int, points: FloatArray, depth: int = 0) -> FloatArray:
    """Transform from a rectangular, cylindrical or spherical system given by three points."""
    if system == 0:
        return points
    cards = deck.cards(b"CORD2R CORD2C CORD2S")
    card = cards[deck.field(cards, 0) == system][:1]
    if len(card) == 0 or depth > 20:
        raise InputError(
            f"the coordinate system {system} is not defined by a CORD2R, CORD2C or CORD2S card. "
            "Export the nodes in the basic system"
        )
    given = np.concatenate([deck.vectors(card, k) for k in (2, 5, 8)])
    origin, on_z, in_xz = _to_basic(deck, int(deck.field(card, 1)[0]), given, depth + 1)
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    axes = np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
    r, theta, phi = points[:, 0], np.radians(points[:, 1]), np.radians(points[:, 2])
    if deck.names[card[0]] == b"CORD2C":
        points = np.column_stack([r * np.cos(theta), r * np.sin(theta), points[:, 2]])
    elif deck.names[card[0]] == b"CORD2S":
        across = r * np.sin(theta)
        points = np.column_stack([across * np.cos(phi), across * np.sin(phi), r * np.cos(theta)])
    return origin + points @ axes
