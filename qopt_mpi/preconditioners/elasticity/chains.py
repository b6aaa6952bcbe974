"""A subspace for stretched cells at degree 1: the chains of their large faces. Collective.

Such a cell ties the unknowns of its large faces. A whole chain of them can still move against
the small faces with little energy, which neither a sweep nor a continuous function finds.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qopt_mpi.arrays import BoolArray
from qopt_mpi.fast.node_blocks import node_matrix
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.linalg.csr import from_blocks, from_rows
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Level, Options

# A face is large if it has this share of the area of its cell's largest.
_LARGE = 1 / 3
_BY_RANK: Options = {
    "ksp_type": "preonly",
    "pc_type": "bjacobi",
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_ordering_type": "nd",
    "sub_pc_factor_zeropivot": 0,
}


def chain_level(form: Form, space: MappedSpace, stretched: BoolArray, scope: PetscScope) -> Level:
    """An exact solver on each rank's part of every chain through the `stretched` local cells."""
    mesh, size = space.mesh, space.size
    large = (mesh.areas >= _LARGE * mesh.areas.max(axis=1, keepdims=True)) & stretched[:, None]
    large &= (mesh.opposite < 0) | large.ravel()[mesh.opposite]
    # A graph that joins each cell to the unknowns of its large faces.
    cells, components, faces = np.nonzero(large[:, None] & (space.owned_index < size))
    unknowns, count = space.owned_index[cells, components, faces], size + mesh.n_local
    graph = sparse.coo_matrix((np.ones(len(cells)), (unknowns, size + cells)), (count, count))
    chosen = np.unique(unknowns)
    chains = connected_components(graph, directed=False)[1][chosen] if count else chosen

    with PetscScope() as temporary:
        rows = temporary.keep(node_matrix(form, space)).getValuesCSR()[::-1]
    entries = sparse.csr_matrix(rows, (size, space.global_size))[chosen][
        :, space.start + chosen
    ].tocoo()
    entries.data[chains[entries.row] != chains[entries.col]] = 0
    blocks, layout = entries.tocsr(), Layout(space.comm, len(chosen))
    blocks.eliminate_zeros()
    none = sparse.csr_matrix((layout.size, layout.global_size))
    columns = layout.start + np.arange(layout.size)
    picks = sparse.csr_matrix((np.ones(layout.size), (chosen, columns)), (size, layout.global_size))
    matrix = scope.keep(from_blocks(blocks, none, layout, layout))
    return Level(matrix, _BY_RANK, scope.keep(from_rows(picks, space, layout)))
