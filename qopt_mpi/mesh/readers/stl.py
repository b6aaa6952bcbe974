"""STL surfaces, text and binary."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import Cursor, damaged, load, numbers
from qopt_mpi.mesh.readers.shapes import Shape


def read(path: Path) -> FloatArray:
    """The corners of the triangles, shape (n, 3, 3)."""
    data = load(path)
    count = int.from_bytes(data[80:84], "little")
    # Binary files may begin with "solid" too, but their count has a zero byte or fits the size.
    if len(data) == 84 + 50 * count or b"\0" in data[:84]:
        cursor = Cursor(data[84:])
        corners = cursor.table(count, ("f4", 3), ("f4", 9), ("u2", 1))[1]
    else:
        corners = _text_corners(data.lower())
    if corners.size == 0:
        raise InputError("the file holds no triangles")
    if not np.isfinite(corners).all():
        raise InputError("a corner has a coordinate that is not finite; export the surface again")
    return corners.reshape(-1, 3, 3)


def read_flat(path: Path) -> Draft:
    """The triangles as a mesh, which they are if they lie in a plane."""
    return joined_triangles(read(path))


def joined_triangles(corners: FloatArray) -> Draft:
    """The mesh of triangles (n, 3, d) that meet where their corners are equal."""
    draft = Draft()
    points, nodes = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    draft.add_nodes(points, 0)
    draft.add_elements(Shape.TRIANGLE, nodes.reshape(-1, 3))
    return draft


def _text_corners(text: bytes) -> FloatArray:
    if not text.lstrip().startswith(b"solid"):
        raise InputError("this is not an STL file")
    if not re.search(rb"end ?solid", text[max(text.rfind(b"endloop"), 0) :]):
        raise damaged("endsolid is missing")
    text = re.sub(rb"solid[^\r\n]*", b"", text)  # names may hold any word
    corners = numbers(b" ".join(re.findall(rb"vertex(\s+\S+\s+\S+\s+\S+)", text)))
    if len(corners) != 9 * text.count(b"endloop"):
        raise damaged("a facet does not have three corners")
    return corners
