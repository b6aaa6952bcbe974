"""FreeFEM's .msh, in 2D and 3D."""

from pathlib import Path

import numpy as np

from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import Cursor, damaged, load_text, numbers


def read(path: Path) -> Draft:
    """Three counts, then vertices, cells and boundary faces, each with a label."""
    text = load_text(path)
    cursor = Cursor(numbers(text))
    n_vertices, n_cells, n_faces = cursor.take("i8", 3).tolist()
    sizes = {d: (d + 1) * (n_vertices + n_faces) + (d + 2) * n_cells + 3 for d in (2, 3)}
    dim = next((d for d, size in sizes.items() if size == len(cursor.data)), None)
    if dim is None:
        raise damaged("the header of this FreeFEM mesh claims other counts than the file holds")
    draft = Draft()
    points, labels = cursor.table(n_vertices, ("f8", dim), ("i8", 1))
    draft.add_nodes(points, 1)
    for shape, count in ((dim, n_cells), (dim - 1, n_faces)):
        nodes, tags = cursor.table(count, ("i8", shape + 1), ("i8", 1))
        draft.add_tags(draft.add_elements(shape, nodes), tags[:, 0])
    draft.add_node_tags(np.arange(1, n_vertices + 1), labels[:, 0])
    draft.note_open_end(text)
    return draft
