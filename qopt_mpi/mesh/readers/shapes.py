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


DIMENSION = np.array([0, 1, 2, 3, 2, 2, 3, 3, 3, 3], np.int8)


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
        f"the element type {name} is not supported; mesh with triangles or tetrahedra"
    )
