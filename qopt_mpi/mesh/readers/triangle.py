"""The .node and .ele files of Triangle and TetGen, with faces from .edge, .poly or .face."""

from pathlib import Path

import numpy as np

from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.orders import TRIANGLE
from qopt_mpi.mesh.readers.scan import Rows, check_count, damaged, load_text, rows, whole
from qopt_mpi.mesh.readers.shapes import DIMENSION, Shape, translate

_SHAPES = {3: Shape.TRIANGLE, 6: Shape.TRIANGLE, 4: Shape.TETRAHEDRON, 10: Shape.TETRAHEDRON}


def companions(path: Path) -> list[Path]:
    """The files of the same stem that belong to the mesh."""
    siblings = (_sibling(path, suffix) for suffix in (".node", ".ele", ".edge", ".poly", ".face"))
    return [sibling for sibling in siblings if sibling.exists()]


def read(path: Path) -> Draft:
    """The last attribute of the cells, and the markers of all else, become the groups."""
    draft = Draft()
    header, lines = _table(_load(draft, _sibling(path, ".node")), "nodes")
    dim = header[1] if len(header) > 1 else 3
    draft.add_nodes(lines.after(1).first(dim), lines.column(0))
    if len(header) > 3 and header[3]:
        draft.add_node_tags(lines.column(0), lines.after(1 + dim + header[2]).first(1)[:, 0])

    header, lines = _table(_load(draft, _sibling(path, ".ele")), "cells")
    width = header[1] if len(header) > 1 else dim + 1
    n_attributes = header[2] if len(header) > 2 else 0
    shape = int(translate(np.array([width]), _SHAPES)[0])
    if dim == 2 and width == 4:
        shape = Shape.QUADRILATERAL
    cells = draft.add_elements(shape, lines.after(1).first(width), TRIANGLE)
    if n_attributes:
        regions = lines.after(width + n_attributes).first(1)[:, 0]
        if (regions == np.rint(regions)).all():
            draft.add_tags(cells, whole(regions))
        else:
            draft.notes.append("The cells' attributes are not whole numbers, so they are no tags.")

    for suffix in (".face",) if shape == Shape.TETRAHEDRON else (".edge", ".poly"):
        source = _sibling(path, suffix)
        if source.exists() and _add_faces(draft, source, int(DIMENSION[shape]), width == 10):
            break
    if shape == Shape.TETRAHEDRON and (source := _sibling(path, ".edge")).exists():
        _add_faces(draft, source, 2, width == 10)
    return draft


def _sibling(path: Path, suffix: str) -> Path:
    suffixes = (suffix.upper(), suffix) if path.suffix.isupper() else (suffix, suffix.upper())
    candidates = [path.with_suffix(each) for each in suffixes]
    return next((each for each in candidates if each.exists()), candidates[0])


def _load(draft: Draft, path: Path) -> Rows:
    text = load_text(path, b"#")
    draft.note_open_end(text)
    return rows(text.replace(b",", b" ") if b", " in text else text)


def _table(lines: Rows, what: str, more: bool = False) -> tuple[list[int], Rows]:
    """A header that starts with a count, and that many lines; `more` allows others after them."""
    if not len(lines):
        raise damaged(f"the list of {what} is missing")
    header = whole(lines[:1].first(int(lines.counts[0]))[0]).tolist()
    body = lines[1 : 1 + header[0]] if more else lines[1:]
    check_count(header[0], len(body), what)
    return header, body


def _add_faces(draft: Draft, path: Path, dim: int, curved: bool) -> bool:
    """Add the elements of `dim` corners with a marker other than 0; return whether any has one."""
    lines = _load(draft, path)
    poly = path.suffix.lower() == ".poly"
    if poly:
        if len(_table(lines, "nodes", more=True)[1]):
            draft.notes.append(f"{path.name} is Triangle's input, so its markers are not used.")
            return False
        lines = lines[1:]
    header, lines = _table(lines, "faces", more=poly)
    if len(header) < 2 or not header[1]:
        return False
    # Newer TetGen lists a curved face's middle nodes before its marker.
    later = 1 + dim * (dim + 1) // 2
    markers = lines.column(later if curved and (lines.counts > later).all() else 1 + dim)
    faces = draft.add_elements(dim - 1, lines[markers != 0].after(1).first(dim))
    draft.add_tags(faces, markers[markers != 0])
    return True
