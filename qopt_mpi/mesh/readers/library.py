"""The formats that meshio reads for us."""

import io
import re
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.fields import tag_field
from qopt_mpi.mesh.readers.shapes import Shape, unknown_type

_SHAPES = {
    "vertex": Shape.POINT,
    "line|curve": Shape.LINE,
    "triangle": Shape.TRIANGLE,
    "tetra": Shape.TETRAHEDRON,
    "hexahedron|voxel": Shape.HEXAHEDRON,
    "quad|pixel": Shape.QUADRILATERAL,
    "polygon": Shape.POLYGON,
    "wedge|prism": Shape.PRISM,
    "pyramid": Shape.PYRAMID,
    "polyhedron": Shape.POLYHEDRON,
}


def read(module: str, path: Path, data: bytes) -> Draft:
    """Read the content `data` of a file with one of meshio's modules.

    `meshio.read` itself would print and exit.
    """
    try:
        import meshio
    except ImportError:
        raise InputError(
            'this format needs meshio. Install it with: pip install "qopt-mpi[formats]"'
        ) from None
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), ExitStack() as stack:
        if len(data) != path.stat().st_size:  # gzipped, or with a byte order mark
            path = Path(stack.enter_context(TemporaryDirectory())) / f"plain.{module}"
            path.write_bytes(data)
        mesh = getattr(meshio, module).read(str(path))
    draft = Draft()
    draft.add_nodes(mesh.points, 0)
    for block in mesh.cells:
        shape = next(
            (s for word, s in _SHAPES.items() if re.search(word, block.type.lower())), None
        )
        if shape is None:
            raise unknown_type(block.type)
        nodes = np.zeros((len(block), 0)) if shape == Shape.POLYHEDRON else block.data
        if shape == Shape.POLYGON and nodes.shape[1] == 3:
            shape = Shape.TRIANGLE
        draft.add_elements(shape, nodes)
    fields = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    tags = tag_field(fields, draft.notes)
    if tags is not None:
        draft.add_tags(np.arange(draft.n_elements), tags)
    return draft
