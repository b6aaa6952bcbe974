"""SU2's native text format."""

import re
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import Rows, check_count, counted, damaged, decode, load_text, rows
from qopt_mpi.mesh.readers.shapes import CORNERS, translate
from qopt_mpi.mesh.readers.vtk_data import SHAPES


def read(path: Path, name: str | None = None) -> Draft:
    """Markers become face groups, with their names. The zones are named 1, 2 and so on."""
    text = load_text(path, b"%", spare=rb"MARKER_TAG[ \t]*=[ \t]*\S+")
    pieces = re.split(rb"\n[ \t]*([A-Z][A-Z_]*)[ \t]*=", b"\n" + text)
    zones: list[list[tuple[bytes, bytes]]] = []
    for word, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if word == b"NDIME":
            zones.append([])
        if zones:
            zones[-1].append((word, body))
    if not zones:
        raise damaged("NDIME= is missing")
    draft = Draft()
    sections = zones[draft.choose([str(k + 1) for k in range(len(zones))], name)]
    bodies = dict(sections)
    for word in (b"NELEM", b"NPOIN", b"NMARK"):
        if word not in bodies:
            raise damaged(f"{word.decode()}= is missing")
    count, rest = counted(bodies[b"NPOIN"])
    lines = rows(rest)
    check_count(count, len(lines), "points")
    draft.add_nodes(lines.first(counted(bodies[b"NDIME"])[0]), 0)
    _add_elements(draft, bodies[b"NELEM"])
    labels = [decode(body) for word, body in sections if word == b"MARKER_TAG"]
    markers = [body for word, body in sections if word == b"MARKER_ELEMS"]
    check_count(counted(bodies[b"NMARK"])[0], len(markers), "markers")
    for label, body in zip(labels, markers, strict=True):
        if label != "SEND_RECEIVE":  # the halo of a partition
            draft.add_group(label, None, _add_elements(draft, body))
    draft.note_open_end(text)
    return draft


def _add_elements(draft: Draft, body: bytes) -> IntArray:
    count, rest = counted(body)
    lines = rows(rest, np.int64)
    check_count(count, len(lines), "elements")
    shapes = translate(lines.column(0), SHAPES)  # SU2 has the type numbers of VTK
    # The element's own number may follow its nodes.
    counts = lines.counts - 1 - (lines.counts == CORNERS[shapes] + 2)
    if ((counts != CORNERS[shapes]) & (lines.column(0) < 15)).any():
        raise damaged("an element has the wrong number of nodes for its type")
    return draft.add_elements(shapes, Rows(lines.values, lines.starts + 1, counts))
