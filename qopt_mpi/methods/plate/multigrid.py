"""A V-cycle whose coarse spaces are splines, on any mesh. Collective.

Splines stand for the unknowns only where the plate is plain. Along edges, jumps of the rigidity
and badly shaped cells, each level keeps a strip of the one before. The coarsest space is thus
graded towards those places. It has about √n unknowns, and is factorised.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.methods.averaging import NodeAverage
from qopt_mpi.methods.form import Form
from qopt_mpi.methods.plate import splines
from qopt_mpi.methods.plate.matrix import local_numbers
from qopt_mpi.methods.plate.splines import Unknowns
from qopt_mpi.methods.plate.summed import Summed
from qopt_mpi.methods.space import SharedSpace
from qopt_mpi.methods.system import Level, Options, Scope, chebyshev, factorisation
from qopt_mpi.parallel import global_min, global_sum

# Beyond these a point smoother fails: ratios of rigidities, and of a cell's length to its height.
_CONTRAST, _ASPECT = 10.0, 5.0
# Grids so fine that they serve less than this share of the nodes are not worth a level.
_RARE = 0.02
# Coarsening ends when it would reach less than this share of the unknowns.
_WORTHWHILE = 0.3
# Splines that are cut off may depend on each other. This share of their rows makes them definite.
_SHIFT = 1e-12
_COARSE_UNKNOWNS_A_RANK = 100_000


def spline_levels(
    matrix: Summed,
    form: Form,
    space: SharedSpace,
    vertices: Nodes,
    rigidity: FloatArray,
    scope: Scope,
) -> list[Level]:
    """The levels from `matrix` down."""
    comm, levels = matrix.comm, []
    unknowns, marks = _nodes(form, space, vertices, rigidity)
    smoothing = chebyshev(2 * (form.basis.degree - 1), 1.0, 0.08 / (form.basis.degree - 1) ** 2)
    while (chosen := _choose(matrix, unknowns, marks)) is not None:
        local, unknowns = splines.coarsen(unknowns, chosen)
        local, unknowns, numbers, owned = _number(matrix, local, unknowns)
        prolongation = _prolongation(matrix, local, numbers, owned, scope)
        levels.append(
            Level(matrix.operator(scope), smoothing, prolongation, _Scaling(matrix, scope))
        )
        matrix, smoothing = matrix.coarsened(local, numbers, owned), chebyshev(2, 1.0, 0.08)
    if levels:
        shift = sparse.diags(_SHIFT * matrix.sizes * (unknowns.keys >= 0) + 0.0)
        matrix = replace(matrix, part=matrix.part + shift)
    options = _direct(comm.size, global_sum(comm, matrix.owned))
    return [*levels, Level(matrix.assembled(scope), options)]


class _Scaling:
    """Jacobi's method with a diagonal that puts the spectrum in (0, 1], on any partition."""

    def __init__(self, matrix: Summed, scope: Scope) -> None:
        self.inverse = matrix.majorant(scope)
        self.inverse.reciprocal()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.pointwiseMult(self.inverse, residual)


def _nodes(
    form: Form, space: SharedSpace, vertices: Nodes, rigidity: FloatArray
) -> tuple[Unknowns, FloatArray]:
    """The finest unknowns, and the points (2, m) that splines must keep away from."""
    mesh, nodes = form.mesh, form.basis.nodes
    corners = np.ascontiguousarray(mesh.corners.transpose(2, 1, 0))
    extents = np.log2(corners.max(axis=1) - corners.min(axis=1))
    mean = global_sum(mesh.comm, extents[:, mesh.owned].sum(axis=1)) / mesh.n_global
    # A square has about four nodes. On a box its sides are then lines of the mesh.
    spacing = 2 ** np.maximum(mean.min(), mean - 1) * 2 / form.basis.degree
    levels = _levels(mesh, vertices, (extents - mean[:, None]).mean(axis=0), nodes)
    origin = global_min(mesh.comm, corners.min(axis=(1, 2), initial=np.inf))
    corners = (corners - origin[:, None, None]) / spacing[:, None, None]

    finest = _finest(mesh, levels, -global_min(mesh.comm, -corners.max(initial=1.0)))
    corners, levels = np.ldexp(corners, -finest), levels - np.int8(finest)
    points = nodes @ corners
    rough = _rough(form, rigidity) | (levels < 0)
    index, numbers = local_numbers(space)
    places = np.empty(len(numbers) + 1, np.intp)
    places[index.T.ravel()] = np.arange(index.size)
    points, places = points.reshape(2, -1), places[:-1]
    unknowns = Unknowns(-1 - numbers, points[:, places], np.maximum(levels.ravel()[places], 0))
    return unknowns, points[:, rough.ravel()]


def _levels(mesh: Mesh, vertices: Nodes, sizes: FloatArray, nodes: FloatArray) -> IntArray:
    """Round the cells' log₂ sizes, evened out, at their nodes; shape (m, n_local)."""
    if not -global_min(mesh.comm, -np.abs(sizes).max(initial=0.0)) > 0.3:
        return np.zeros((len(nodes), mesh.n_local), np.int8)
    average = NodeAverage(mesh, vertices, np.ones(mesh.n_local), "mean")
    values = sizes[:, None, None]
    for _ in range(3):
        values = average.by_cell(average(values.mean(axis=2, keepdims=True)))
        values = mesh.halo.update(np.ascontiguousarray(values))
    return np.floor(nodes @ values[:, 0].T + 0.47).astype(np.int8)


def _finest(mesh: Mesh, levels: IntArray, extent: float) -> int:
    """The finest grid that is worth having, and whose squares the keys can count."""
    counts = np.bincount(levels[0, mesh.owned].astype(np.intp) + 128, minlength=256)
    common = np.cumsum(global_sum(mesh.comm, counts)) > _RARE * mesh.n_global
    return max(int(common.argmax()) - 128, int(np.ceil(np.log2(extent / splines.EXTENT))))


def _rough(form: Form, rigidity: FloatArray) -> BoolArray:
    """The nodes of each cell where the plate is not plain, shape (m, n_local)."""
    mesh = form.mesh
    rough = np.zeros((form.basis.size, mesh.n_local), bool)
    cells, faces = np.nonzero(
        mesh.boundary | (rigidity[:, None] > _CONTRAST * mesh.across(rigidity))
    )
    rough[form.basis.face_nodes[faces], cells[:, None]] = True
    longest = np.maximum.reduce(list(mesh.diameters.T))
    rough[:, longest**2 > 2 * _ASPECT * mesh.volumes] = True
    if form.anchors is not None:
        rough[:, form.anchors.cells] = True
    return rough


def _choose(matrix: Summed, unknowns: Unknowns, marks: FloatArray) -> BoolArray | None:
    """All nodes, or else the finest splines, that are not near a mark; None to stop."""
    comm, levels = matrix.comm, unknowns.levels
    free = levels >= 0
    chosen = free & (unknowns.keys < 0)
    if not global_sum(comm, int(chosen.sum())):
        chosen = levels == global_min(comm, int(levels[free].min(initial=127)))
    kept = np.flatnonzero(chosen)[splines.near(comm, unknowns, chosen, marks)]
    chosen[kept], levels[kept] = False, -1
    counts = [(levels[: matrix.owned] >= 0).sum(), matrix.owned]
    remaining, total = global_sum(comm, counts)
    return chosen if remaining > _WORTHWHILE * total else None


def _number(
    matrix: Summed, local: sparse.csr_matrix, coarse: Unknowns
) -> tuple[sparse.csr_matrix, Unknowns, IntArray, int]:
    """Drop the splines that touch nothing, and number the others, the owned ones first."""
    used = np.zeros(len(coarse.keys), bool)
    used[local.indices] = True
    order = np.flatnonzero(used)
    mine, numbers = splines.number(matrix.comm, coarse[order])
    first = np.argsort(~mine, kind="stable")
    order, new = order[first], np.empty(len(used), local.indices.dtype)
    new[order] = np.arange(len(order))
    arrays = (local.data, new[local.indices], local.indptr)
    local = sparse.csr_matrix(arrays, (local.shape[0], len(order)))
    return local, coarse[order], numbers[first], int(mine.sum())


def _prolongation(
    fine: Summed, local: sparse.csr_matrix, numbers: IntArray, owned: int, scope: Scope
) -> PETSc.Mat:
    """The owned rows of the local prolongation."""
    starts = local.indptr[: fine.owned + 1].astype(PETSc.IntType)
    columns = numbers.astype(PETSc.IntType)[local.indices[: starts[-1]]]
    sizes = [(fine.owned, None), (owned, None)]
    arrays = (starts, columns, local.data[: starts[-1]])
    return scope.keep(PETSc.Mat().createAIJ(sizes, csr=arrays, comm=fine.comm))


def _direct(ranks: int, size: int) -> Options:
    """Factorise on as few ranks as the size calls for."""
    wanted = 1 + size // _COARSE_UNKNOWNS_A_RANK
    if wanted > ranks // 2 or not PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", **factorisation(ranks)}
    inner = {"ksp_type": "preonly", **factorisation(wanted)}
    return {
        "ksp_type": "preonly",
        "pc_type": "telescope",
        "pc_telescope_reduction_factor": -(-ranks // wanted),
        **{f"telescope_{name}": value for name, value in inner.items()},
    }
