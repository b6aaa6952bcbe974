"""SU2's native text format."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import Rows, check_count, counted, damaged, decode, load_text, rows
from qopt_mpi.mesh.readers.shapes import translate
from qopt_mpi.mesh.readers.vtk import SHAPES


def read(path: Path) -> Draft:
    """Markers become face groups, with their names."""
    text = load_text(path, b"%")
    pieces = re.split(rb"\n[ \t]*([A-Z][A-Z_]*)[ \t]*=", b"\n" + text)
    sections = list(zip(pieces[1::2], pieces[2::2], strict=True))
    bodies = dict(sections)
    if pieces[1::2].count(b"NDIME") > 1:
        raise InputError("the file holds several zones; save the one to solve on in its own file")
    for word in (b"NDIME", b"NELEM", b"NPOIN", b"NMARK"):
        if word not in bodies:
            raise damaged(f"{word.decode()}= is missing")
    draft = Draft()
    count, rest = counted(bodies[b"NPOIN"])
    lines = rows(rest)
    check_count(count, len(lines), "points")
    draft.add_nodes(lines.first(counted(bodies[b"NDIME"])[0]), 0)
    _add_elements(draft, bodies[b"NELEM"])
    names = [decode(body) for word, body in sections if word == b"MARKER_TAG"]
    markers = [body for word, body in sections if word == b"MARKER_ELEMS"]
    check_count(counted(bodies[b"NMARK"])[0], len(markers), "markers")
    for name, body in zip(names, markers, strict=True):
        if name != "SEND_RECEIVE":  # the halo of a partition
            draft.add_group(name, None, _add_elements(draft, body))
    draft.note_open_end(text)
    return draft


def _add_elements(draft: Draft, body: bytes) -> IntArray:
    count, rest = counted(body)
    lines = rows(rest, np.int64)
    check_count(count, len(lines), "elements")
    shapes = translate(lines.column(0), SHAPES)  # SU2 has the type numbers of VTK
    # The element's own number may follow its nodes.
    counts = lines.counts - 1 - (lines.counts == shapes + 3)
    return draft.add_elements(shapes, Rows(lines.values, lines.starts + 1, counts))
