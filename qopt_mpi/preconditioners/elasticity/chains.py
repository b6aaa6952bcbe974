"""Coarse spaces for stretched cells at degree 1, from the chains of their large faces. Collective.

Such a cell ties the unknowns of its large faces. A whole chain of them can still move against
the small faces with little energy, which neither a sweep nor a continuous function finds. And a
sheet folds between its chains, where continuous functions would have to shear. So these get, on
each short chain, the values of least energy.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qopt_mpi.arrays import BoolArray, IntArray
from qopt_mpi.fast.node_blocks import node_matrix
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.linalg.csr import from_blocks, from_rows
from qopt_mpi.linalg.layout import Layout
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Level, Options

# A face is large if it has this share of the area of its cell's largest.
_LARGE = 1 / 3
# A chain is short up to so many unknowns: twelve layers of split cubes.
_SHORT = 112
_BY_RANK: Options = {
    "ksp_type": "preonly",
    "pc_type": "bjacobi",
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_ordering_type": "nd",
    "sub_pc_factor_zeropivot": 0,
}


def with_chains(
    linear: Level, form: Form, space: MappedSpace, stretched: BoolArray, scope: PetscScope
) -> list[Level]:
    """The linear functions' level, folded; and an exact solver on each rank's part of a chain."""
    assert linear.prolongation is not None
    chosen, chains = _chains(space, stretched)
    layout, coarse = (
        Layout(space.comm, len(chosen)),
        Layout(space.comm, linear.matrix.local_size[0]),
    )
    with PetscScope() as temporary:
        fine = temporary.keep(node_matrix(form, space))
        rows, hats = _rows(fine)[chosen], _rows(linear.prolongation)
        entries = rows[:, space.start + chosen].tocoo()
        entries.data[chains[entries.row] != chains[entries.col]] = 0
        blocks = entries.tocsr()
        blocks.eliminate_zeros()
        short = np.flatnonzero(np.bincount(chains)[chains] <= _SHORT)
        forces = _rows(temporary.keep(fine.matMult(linear.prolongation)))[chosen[short]]
        # Continuous functions have no jumps, but rounding leaves entries for the neighbours.
        sizes = np.repeat(blocks.diagonal()[short], np.diff(forces.indptr))
        forces.data[np.abs(forces.data) < 1e-13 * sizes] = 0
        forces.eliminate_zeros()
        steps = _solved(blocks[short][:, short], chains[short], forces)
        hats = hats - _picks(chosen[short], space.size, 0, len(short)) @ steps
        prolongation = scope.keep(from_rows(hats, space, coarse))
        matrix = scope.keep((getattr(fine, "ptap", None) or fine.PtAP)(prolongation))
        # The components that a roller holds have no function.
        diagonal = temporary.keep(matrix.getDiagonal())
        diagonal.array[:] = np.where(diagonal.array == 0, linear.matrix.getDiagonal().array, 0)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    none = sparse.csr_matrix((layout.size, layout.global_size))
    picks = from_rows(_picks(chosen, space.size, layout.start, layout.global_size), space, layout)
    return [
        replace(linear, matrix=matrix, prolongation=prolongation),
        Level(scope.keep(from_blocks(blocks, none, layout, layout)), _BY_RANK, scope.keep(picks)),
    ]


def _chains(space: MappedSpace, stretched: BoolArray) -> tuple[IntArray, IntArray]:
    """The owned unknowns of the large faces of these local cells, and the chain of each."""
    mesh, size = space.mesh, space.size
    large = (mesh.areas >= _LARGE * mesh.areas.max(axis=1, keepdims=True)) & stretched[:, None]
    large &= (mesh.opposite < 0) | large.ravel()[mesh.opposite]
    # A graph that joins each cell to the unknowns of its large faces.
    cells, components, faces = np.nonzero(large[:, None] & (space.owned_index < size))
    unknowns, count = space.owned_index[cells, components, faces], size + mesh.n_local
    graph = sparse.coo_matrix((np.ones(len(cells)), (unknowns, size + cells)), (count, count))
    chosen = np.unique(unknowns)
    return chosen, connected_components(graph, directed=False)[1][chosen] if count else chosen


def _solved(
    blocks: sparse.csr_matrix, chains: IntArray, loads: sparse.csr_matrix
) -> sparse.csr_matrix:
    """blocks⁻¹ loads. Each chain has few of the columns, so all share a few dense ones."""
    entries, width = loads.tocoo(), loads.shape[1]
    if not entries.nnz:
        return loads
    pairs, places = np.unique(
        chains[entries.row].astype(np.int64) * width + entries.col, return_inverse=True
    )
    starts = np.searchsorted(pairs // width, np.arange(chains.max() + 2))
    counts = np.diff(starts)[chains]
    dense = np.zeros((len(chains), counts.max()))
    dense[entries.row, places - starts[chains[entries.row]]] = entries.data
    rows, slots = np.nonzero(np.arange(dense.shape[1]) < counts[:, None])
    values = splu(blocks.tocsc()).solve(dense)[rows, slots]
    return sparse.csr_matrix(
        (values, (rows, pairs[starts[chains[rows]] + slots] % width)), loads.shape
    )


def _rows(matrix: PETSc.Mat) -> sparse.csr_matrix:
    return sparse.csr_matrix(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))


def _picks(rows: IntArray, height: int, start: int, width: int) -> sparse.csr_matrix:
    columns = start + np.arange(len(rows))
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (height, width))
