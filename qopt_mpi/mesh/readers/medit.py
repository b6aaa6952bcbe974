"""Medit's .mesh, as written by Mmg, FreeFEM, CGAL and Gmsh; and binary .meshb through meshio."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import library
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import Cursor, load, load_text, numbers
from qopt_mpi.mesh.readers.shapes import Shape

_TYPES = {  # keyword: number of nodes
    Shape.LINE: {b"edges": 2, b"edgesp2": 3},
    Shape.TRIANGLE: {b"triangles": 3, b"trianglesp2": 6},
    Shape.TETRAHEDRON: {b"tetrahedra": 4, b"tetrahedrap2": 10, b"tetrahedrons": 4},
    Shape.QUADRILATERAL: {b"quadrilaterals": 4, b"quadrangles": 4, b"quadrilateralsq2": 9},
    Shape.HEXAHEDRON: {b"hexahedra": 8, b"hexaedra": 8, b"hexahedraq2": 27},
    Shape.PRISM: {b"prisms": 6, b"pentahedra": 6},
    Shape.PYRAMID: {b"pyramids": 5},
}
_KINDS = {word: (shape, n) for shape, words in _TYPES.items() for word, n in words.items()}
_KEYWORD = re.compile(rb"([a-z](?<!\S.)(?<!n(?=an\b))(?<!i(?=nf\b))[a-z]\w+)")  # not nan or inf


def read(path: Path) -> Draft:
    """The reference numbers of elements become the groups."""
    if path.suffix.lower() == ".meshb":
        return library.read("medit", path, load(path))
    text = load_text(path, b"#").lower()
    pieces = _KEYWORD.split(text)
    if text.lstrip().startswith(b"mfem") or b"dimension" not in pieces[1::2]:
        raise InputError(
            "this is not a Medit mesh: it has no Dimension line. MFEM's .mesh is not supported"
        )
    draft, dim = Draft(), 3
    for word, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if word == b"end":
            return draft
        if word == b"dimension":
            dim = Cursor(numbers(body)).integer()
        elif word == b"vertices":
            cursor = Cursor(numbers(body))
            draft.add_nodes(cursor.table(cursor.integer(), ("f8", dim), ("f8", 1))[0], 1)
            cursor.finish()
        elif word in _KINDS:
            shape, width = _KINDS[word]
            cursor = Cursor(numbers(body, np.int64))
            nodes, tags = cursor.table(cursor.integer(), ("i8", width), ("i8", 1))
            cursor.finish()
            draft.add_tags(draft.add_elements(shape, nodes), tags[:, 0])
    draft.notes.append("The file has no End line: check that it is not truncated.")
    return draft
