"""The shapes of elements, and the tables that turn a format's type numbers into them."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError


class Shape(IntEnum):
    """The value of a simplex is its dimension."""

    POINT = 0
    LINE = 1
    TRIANGLE = 2
    TETRAHEDRON = 3
    QUADRILATERAL = 4
    POLYGON = 5
    HEXAHEDRON = 6
    PRISM = 7
    PYRAMID = 8
    POLYHEDRON = 9

    def counted(self, count: int) -> str:
        """Such as "1 prism" or "56 hexahedra"."""
        word = self.name.lower()
        if count != 1:
            word = word[:-2] + "a" if word.endswith("hedron") else word + "s"
        return f"{count} {word}"


def corner_lists(text: str) -> tuple[tuple[int, ...], ...]:
    """Turn "01 12" into ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in text.split())


DIMENSION = np.array([0, 1, 2, 3, 2, 2, 3, 3, 3, 3], np.int8)
CORNERS = np.array([1, 2, 3, 4, 4, 0, 8, 6, 5, 0], np.int8)

# Corners run round the base, then round the top or to the tip. The sides are in the order of
# Abaqus, and all those of a solid turn anticlockwise when seen from outside.
SIDES = {
    Shape.LINE: corner_lists("0 1"),
    Shape.TRIANGLE: corner_lists("01 12 20"),
    Shape.QUADRILATERAL: corner_lists("01 12 23 30"),
    Shape.TETRAHEDRON: corner_lists("021 013 123 203"),
    Shape.HEXAHEDRON: corner_lists("0321 4567 0154 1265 2376 3047"),
    Shape.PRISM: corner_lists("021 345 0143 1254 2035"),
    Shape.PYRAMID: corner_lists("0321 014 124 234 304"),
}
EDGES = {
    Shape.LINE: corner_lists("01"),
    Shape.TRIANGLE: corner_lists("01 12 02"),
    Shape.QUADRILATERAL: corner_lists("01 12 23 03"),
    Shape.TETRAHEDRON: corner_lists("01 12 02 03 13 23"),
    Shape.HEXAHEDRON: corner_lists("01 12 23 03 45 56 67 47 04 15 26 37"),
    Shape.PRISM: corner_lists("01 12 02 34 45 35 03 14 25"),
    Shape.PYRAMID: corner_lists("01 12 23 03 04 14 24 34"),
}


def translate(types: IntArray, table: Mapping[int, int]) -> IntArray:
    """Look up each element's type number in `table`."""
    known = np.array(sorted(table))
    place = np.searchsorted(known, types).clip(max=len(known) - 1)
    unknown = known[place] != types
    if unknown.any():
        raise unknown_type(int(types[unknown][0]))
    return np.array([table[key] for key in known])[place]


def unknown_type(name: object) -> InputError:
    """The error for an element type that no table lists."""
    return InputError(
        f"the element type {name} is not supported; mesh with triangles, quadrilaterals, "
        "tetrahedra, hexahedra, prisms or pyramids"
    )
