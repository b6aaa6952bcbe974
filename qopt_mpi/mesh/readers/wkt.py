"""A TIN in well-known text. meshio's reader takes exponential time over one that is cut."""

import re
from pathlib import Path

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import damaged, load_text, rows
from qopt_mpi.mesh.readers.stl import joined_triangles


def read(path: Path) -> Draft:
    """Each triangle is a ring of four points, of which the last repeats the first."""
    text = load_text(path).upper()
    header = re.match(rb"\s*TIN\s*(?:Z?(M?))\s*\(", text)
    if not header:
        raise InputError("this well-known text is no TIN, and so holds no triangles")
    points = rows(text[header.end() :].translate(bytes.maketrans(b"\n,()", b" \n  ")))
    count = text.count(b"(")
    if count != text.count(b")") or len(points) != 2 * (count - 1):
        raise damaged("the brackets of the triangles do not match their points")
    corners = points.first(min(3, int(points.counts.min()) - len(header[1])))
    return joined_triangles(corners.reshape(len(points) // 4, 4, -1)[:, :3])
