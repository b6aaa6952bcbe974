"""From a mesh to its refinement."""

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks, row_keys
from qopt_mpi.fem.fields import Field
from qopt_mpi.fem.space import MappedSpace, Space
from qopt_mpi.mesh.refine import Refinement
from qopt_mpi.mesh.refine.children import distinct


def transfer(field: Field, refinement: Refinement) -> Field:
    """The same broken polynomial, on the owned cells of the refined mesh. Collective.

    Where vertices move onto a shape, the polynomial moves with them.
    """
    basis, lineage = field.basis, refinement.lineage
    assert not basis.split
    # Children of many kinds have their nodes at the same few points of their parents.
    points = (basis.nodes @ lineage.corners).reshape(-1, basis.dim + 1)
    grid = (basis.degree or basis.dim + 1) * lineage.denominator()
    numbers, examples = distinct(row_keys(np.rint(grid * points[:, 1:]).astype(np.int64)))
    table, numbers = basis.values(points[examples]), numbers.reshape(-1, basis.size)

    rows = field.coefficients.take(lineage.parents, axis=0)
    cut = np.flatnonzero(
        ~(lineage.corners == np.eye(basis.dim + 1)).all(axis=(1, 2))[lineage.kinds]
    )
    for part in chunks(len(cut), basis.size**2):
        cells = cut[part]
        matrices = table.take(numbers.take(lineage.kinds[cells], axis=0), axis=0)
        rows[cells] = np.einsum("nij,ncj->nci", matrices, rows.take(cells, axis=0))
    return Field(refinement.mesh, basis, refinement.send(rows))


def nodal_unknowns(space: Space, values: FloatArray) -> FloatArray | None:
    """The owned unknowns for coefficients on the owned cells, if those are values at nodes."""
    if not isinstance(space, MappedSpace):
        return values.ravel()
    if space.shapes is not None:
        return None
    return space.turn(space.mesh.owned, values).take(space.places())
