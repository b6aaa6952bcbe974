"""Nastran bulk data."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, expand_ranges
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.cards import Deck
from qopt_mpi.mesh.readers.draft import Draft, Numbering, by_tag, joined
from qopt_mpi.mesh.readers.includes import expand
from qopt_mpi.mesh.readers.orders import EXODUS
from qopt_mpi.mesh.readers.scan import Allowance, Rows, damaged, decode, listed
from qopt_mpi.mesh.readers.shapes import CORNERS, Shape

_INCLUDE = re.compile(rb"\n[ \t]*include[ \t]+(?P<file>'[^']*'|[^\n$]+)[^\n]*", re.IGNORECASE)
_CARDS = {  # by shape and the most nodes
    (Shape.LINE, 2): b"CROD CBAR CBEAM CTUBE",
    (Shape.TRIANGLE, 3): b"CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3",
    (Shape.TRIANGLE, 6): b"CTRIA6 CTRAX6 CPLSTN6 CPLSTS6 CTRIAX CTRIAX6",
    (Shape.QUADRILATERAL, 4): b"CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4",
    (Shape.QUADRILATERAL, 8): b"CQUAD8 CQUADX8 CPLSTN8 CPLSTS8",
    (Shape.QUADRILATERAL, 9): b"CQUAD CQUADX",
    (Shape.TETRAHEDRON, 10): b"CTETRA",
    (Shape.HEXAHEDRON, 20): b"CHEXA",
    (Shape.PRISM, 15): b"CPENTA",
    (Shape.PYRAMID, 13): b"CPYRAM CPYRA",
}
_AXISYMMETRIC = b"CTRAX3 CTRAX6 CTRIAX CTRIAX6 CQUADX CQUADX4 CQUADX8"
# Cards that start like elements, but are no part of a body.
_NO_CELLS = re.compile(
    rb"C(ORD|ON[MRTV]|ELAS|DAMP|MASS|BUSH|GAP|VISC|AERO|WELD|FAST|SEAM|HBDY|SET|SSCH|SUP|BARAO"
    rb"|BEND|LOAD|REEP|OMB|END|YAX|YJOIN|AMPB)"
)
_LISTS = {b"SET1": 1, b"SET3": 2, b"SET": 8, b"SPC1": 2}  # the field where their members start


def companions(path: Path) -> list[Path]:
    """The included files."""
    return expand(path, _INCLUDE)[1]


def read(path: Path) -> Draft:
    """Property numbers, sets and the nodes of constraints become the groups."""
    draft = Draft()
    deck = Deck(_bulk(expand(path, _INCLUDE)[0], draft))
    grids = deck.cards(b"GRID")
    if len(grids) == 0:
        raise InputError("the file has no GRID cards: it is not Nastran bulk data, or is truncated")
    points, systems = deck.vectors(grids, 2), _Systems(deck)
    default = int(deck.field(deck.cards(b"GRDSET"), 1).max(initial=0))
    for system, chosen in by_tag(deck.field(grids, 1, blank=default)):
        points[chosen] = systems.to_basic(system, points[chosen])
    draft.add_nodes(points, deck.field(grids, 0))

    shapes, widths = np.zeros((2, len(deck.names)), np.int64)
    for (shape, width), names in _CARDS.items():
        chosen = deck.cards(names)
        shapes[chosen], widths[chosen] = shape, width
    others = np.unique(deck.names[widths == 0]).tolist()
    draft.note_unknown("cards", [decode(name) for name in others if _may_be_element(name)])
    cards = np.flatnonzero(widths)
    draft.add_elements(shapes[cards], _nodes(deck, cards, shapes[cards], widths[cards]), EXODUS)
    draft.add_tags(np.arange(len(cards)), deck.field(cards, 1))
    rigid = np.isin(deck.names, [name for name in others if re.match(rb"C(?!ORD)|R|PLOTEL", name)])
    if not rigid.any():  # such cards share the elements' numbers
        draft.note_gap(np.unique(deck.field(cards, 0)))
    draft.axisymmetric = len(deck.cards(_AXISYMMETRIC)) > 0
    _add_sets(draft, deck, cards)
    return draft


def _may_be_element(name: bytes) -> bool:
    if not re.fullmatch(rb"[A-Z][A-Z\d_]*", name):
        return True
    like_one = name.startswith(b"C") or re.search(rb"TRIA|QUAD|TETRA|HEXA|PENTA|PYRA", name)
    return bool(like_one) and not _NO_CELLS.match(name)


def _nodes(deck: Deck, cards: IntArray, shapes: IntArray, widths: IntArray) -> Rows:
    """A blank leaves a second-order node out, and becomes 0."""
    widths_here = np.minimum(widths, deck.lengths(cards) - 2)
    starts, counts = np.cumsum(widths) - widths, CORNERS[shapes].astype(np.int64)
    values = np.zeros(widths.sum(), np.int64)
    for k in range(int(widths_here.max(initial=0))):
        wanted = np.flatnonzero(k < widths_here)
        values[starts[wanted] + k] = found = deck.field(cards[wanted], 2 + k)
        curved = wanted[(found != 0) & (k >= counts[wanted])]
        counts[curved] = widths[curved]
    # A card whose name is lost looks like more fields of the one before.
    names, spare = deck.names[cards], np.maximum(8, 2 + widths)
    checked = np.isin(names, b"CTRIA3 CQUAD4 CTETRA CPENTA CPYRAM CHEXA".split())
    checked &= deck.lengths(cards) > spare
    if (deck.words(cards[checked], spare[checked]) != b"").any():
        raise damaged("an element has more fields than its card allows")
    ring = np.flatnonzero(names == b"CTRIAX6")  # its nodes go round
    values[starts[ring, None] + np.arange(6)] = values[starts[ring, None] + [0, 2, 4, 1, 3, 5]]
    return Rows(values, starts, counts)


def _add_sets(draft: Draft, deck: Deck, elements: IntArray) -> None:
    """SET1 does not say what it lists: it is a node set if its numbers are those of nodes."""
    single = deck.cards(b"SPC")
    nodes = np.column_stack([deck.field(single, 1), deck.field(single, 4)])
    for number, chosen in by_tag(deck.field(single, 0)):
        draft.add_node_set(f"SPC {number}", None, np.intersect1d(nodes[chosen], draft.numbers()))
    cards = deck.cards(b" ".join(_LISTS))
    if not len(cards):
        return
    first = np.array([_LISTS[name] for name in deck.names[cards].tolist()])
    counts = (deck.lengths(cards) - first).clip(0)
    lists = np.split(
        deck.words(np.repeat(cards, counts), expand_ranges(first, counts)), np.cumsum(counts)[:-1]
    )
    element_numbers, kept = np.unique(deck.field(elements, 0), return_index=True)
    known = {
        b"GRID": Numbering(draft.numbers(), "node"),
        b"ELEM": Numbering(element_numbers, "cell"),
    }
    allowance, skipped = Allowance(len(deck.text)), []
    for name, label, kind, words in zip(
        deck.names[cards], deck.words(cards, 0), deck.words(cards, 1), lists, strict=True
    ):
        title = f"{name[:3].decode()} {decode(label)}"
        words = words[words != b""]
        ranges, digits = np.flatnonzero(words == b"THRU"), np.char.isdigit(words)
        inner = (ranges > 0) & (ranges < len(words) - 1)
        plain = (
            digits.sum() + inner.sum() == len(words) and np.char.str_len(words).max(initial=0) < 19
        )
        if name in (b"SET1", b"SPC1"):
            kind = b"GRID"
        if not plain or kind not in known or not label.isdigit():
            skipped.append(title)
            continue
        values = np.where(digits, words, b"0").astype(np.int64)
        lone = digits.copy()
        lone[ranges - 1] = lone[ranges + 1] = False
        if name == b"SET1" and (known[kind].search(values[lone]) < 0).any():
            kind = b"ELEM"
        spans = [known[kind].between(values[k - 1], values[k + 1]) for k in ranges]
        allowance.spend(sum(span.nbytes for span in spans))
        members = joined([values[lone], *spans])
        found = known[kind].search(members)
        if kind == b"ELEM":
            draft.add_group(title, None, kept[found[found >= 0]])
        else:
            draft.add_node_set(title, None if name == b"SPC1" else int(label), members[found >= 0])
    if skipped:
        draft.notes.append(
            f"Left out, as they are no plain lists of nodes or elements: {listed(skipped)}."
        )


def _bulk(text: bytes, draft: Draft) -> bytes:
    """The bulk data in upper case, each line after a line end, without comments or blank lines."""
    text = re.sub(rb"\$[^\n]*", b"", text).upper().expandtabs(8)
    begin = re.search(rb"\n *BEGIN +BULK[^\n]*", text)
    end = re.search(rb"\n *ENDDATA", text)
    if not end:
        draft.note_cut("The file has no ENDDATA line")
    text = text[begin.end() if begin else 0 : end.start() if end else None]
    if re.search(rb"\n *BEGIN +(?:BULK +)?SUPER", text):
        raise InputError("superelements are not supported; export the model as one bulk section")
    if re.search(rb"\n=", text):
        raise InputError("replicated cards (=) are not supported; export every card in full")
    if b"CORDM" in text:  # OptiStruct's material axes, among the nodes of a solid
        text = re.sub(rb"\n[ +*,][^\n]{0,15}CORDM[^\n]*", b"", text)
    return re.sub(rb"\n *(?=\n|$)", b"", text)


class _Systems:
    """Rectangular, cylindrical and spherical systems, each given by three points."""

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        cards = deck.cards(b"CORD2R CORD2C CORD2S")[::-1]
        self.cards = dict(zip(deck.field(cards, 0).tolist(), cards.tolist(), strict=True))

    def to_basic(self, system: int, points: FloatArray, depth: int = 0) -> FloatArray:
        """Transform points from one of them."""
        if system == 0:
            return points
        if system not in self.cards or depth > 20:
            raise InputError(
                f"the coordinate system {system} is not defined by a CORD2R, CORD2C or CORD2S "
                "card. Export the nodes in the basic system"
            )
        deck, card = self.deck, np.array([self.cards[system]])
        given = np.concatenate([deck.vectors(card, k) for k in (2, 5, 8)])
        origin, on_z, in_xz = self.to_basic(int(deck.field(card, 1)[0]), given, depth + 1)
        z = on_z - origin
        y = np.cross(z, in_xz - origin)
        axes = np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
        r, theta, phi = points[:, 0], np.radians(points[:, 1]), np.radians(points[:, 2])
        if deck.names[card[0]] == b"CORD2C":
            points = np.column_stack([r * np.cos(theta), r * np.sin(theta), points[:, 2]])
        elif deck.names[card[0]] == b"CORD2S":
            across = r * np.sin(theta)
            points = np.column_stack(
                [across * np.cos(phi), across * np.sin(phi), r * np.cos(theta)]
            )
        return origin + points @ axes
