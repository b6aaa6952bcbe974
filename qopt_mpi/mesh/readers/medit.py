"""Medit's .mesh, as written by Mmg, FreeFEM, CGAL and Gmsh."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import Cursor, decode, load_text, numbers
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
_NO_CELLS = re.compile(
    rb"^(meshversion|corners|ridges|required|normal|tangent|subdomain|solat|parallel|identifier)"
    rb"|geom|periodic|cracked|equivalen|ordering|boundingbox"
)
_KEYWORD = re.compile(rb"([a-z](?<!\S.)(?<!n(?=an\b))(?<!i(?=nf\b))[a-z]\w+)")  # not nan or inf


def read(path: Path) -> Draft:
    """The reference numbers of elements and vertices become the groups."""
    text = load_text(path, b"#").lower()
    pieces = _KEYWORD.split(text)
    if b"vertices" not in pieces[1::2]:
        raise InputError("this is no mesh of Medit, which has a Vertices section, nor of MFEM")
    draft, dim, unknown = Draft(), None, []
    for word, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if word == b"end":
            break
        if word == b"dimension":
            dim = Cursor(numbers(body)).integer()
        elif word == b"vertices":
            cursor = Cursor(numbers(body))
            count = cursor.integer()
            width = dim or (len(cursor.data) - 1) // max(count, 1) - 1  # some leave Dimension out
            points, tags = cursor.table(count, ("f8", width), ("f8", 1))
            cursor.finish()
            draft.add_nodes(points, 1)
            draft.add_node_tags(np.arange(1, count + 1), tags[:, 0])
        elif word in _KINDS:
            shape, width = _KINDS[word]
            cursor = Cursor(numbers(body, np.int64))
            nodes, tags = cursor.table(cursor.integer(), ("i8", width), ("i8", 1))
            cursor.finish()
            draft.add_tags(draft.add_elements(shape, nodes), tags[:, 0])
        elif not _NO_CELLS.search(word) and body.count(b"\n") > 2:
            unknown.append(decode(word))
    else:
        draft.note_cut("The file has no End line")
    draft.note_unknown("sections", unknown)
    return draft
