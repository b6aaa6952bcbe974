"""Laying the grids of the splines over a mesh. Collective."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.fast.select import split
from qopt_mpi.fem.averaging import NodeAverage
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.laws import Kirchhoff
from qopt_mpi.fem.terms import CellTerm
from qopt_mpi.linalg.stencil import TILE, Tiles
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_max, global_min, global_sum
from qopt_mpi.preconditioners.plate.splines import EXTENT, Unknowns
from qopt_mpi.solvers.options import levels_need_entries

# Beyond these a point relaxation fails: ratios of rigidities, and of a cell's length to its height.
_CONTRAST, _ASPECT = 10.0, 4.0
# Grids so fine that they serve less than this share of the cells are not worth a level.
_RARE = 0.02
# Sizes round up to the next grid from here. Not 1/2, on which bisected meshes would sit.
_ROUND_UP = 0.53
# A vertex this near to the lattice, relative to a cell, is on it.
_EXACT = 1e-10
_LEAST_TILES = 8


@dataclass(frozen=True)
class Overlay:
    """The grids on this rank. Points are in units of level 0.

    Attributes:
        unknowns: The nodes.
        marks: The points that splines must keep away from, shape (2, m).
        spacing: The sides of a square.
        block: The two corners of the owned cells, if they fill a rectangle with one material, and
            the whole mesh is quadratic elements on squares that are all cut alike.
    """

    unknowns: Unknowns
    marks: FloatArray
    spacing: FloatArray
    block: FloatArray | None


def overlay(form: Form, vertices: Nodes, index: IntArray, numbers: IntArray) -> Overlay:
    """Fit the grids to the sizes of the cells.

    Args:
        index, numbers: As `local_numbers` gives them.
    """
    mesh, nodes, parts = form.mesh, form.basis.nodes, split(form, Kirchhoff, 2)
    low, high, extents = np.full(2, np.inf), np.full(2, -np.inf), np.empty((2, mesh.n_local))
    for part in chunks(mesh.n_local, 6):
        corners = np.ascontiguousarray(mesh.corners[part].transpose(1, 2, 0))
        least, most = corners.min(axis=0), corners.max(axis=0)
        low, high = np.minimum(low, least.min(axis=1)), np.maximum(high, most.max(axis=1))
        extents[:, part] = np.log2(most - least)
    low, high = global_min(mesh.comm, low), global_max(mesh.comm, high)
    mean = global_sum(mesh.comm, extents[:, mesh.owned].sum(axis=1)) / mesh.n_global
    # A square has about four nodes. On a box its sides are then lines of the mesh.
    spacing = 2 ** np.maximum(mean.min(), mean - 1) * 2 / form.basis.degree
    levels = _levels(mesh, vertices, extents.mean(axis=0) - mean.mean(), nodes)
    finest = _finest(mesh, levels, ((high - low) / spacing).max())
    levels = levels - np.int8(finest)
    regular = (
        form.basis.degree == 2
        and not levels_need_entries()
        and np.abs(extents - np.log2(spacing)[:, None]).max(initial=0) < _EXACT
    )

    points, at_nodes = np.empty((2, len(numbers) + 1)), np.empty(len(numbers) + 1, np.int8)
    rough, marks = _rough(form) | (levels < 0), [np.empty((2, 0))]
    for part in chunks(mesh.n_local, len(nodes)):
        corners = np.ascontiguousarray(mesh.corners[part].T)
        corners = (corners - low[:, None, None]) / spacing[:, None, None]
        places, rows = nodes @ np.ldexp(corners, -finest), index[part].T.astype(np.intp)
        points[0, rows], points[1, rows], at_nodes[rows] = places[0], places[1], levels[:, part]
        regular = regular and _on_lattice(corners)
        marks.append(places[:, rough[:, part]])
    unknowns = Unknowns(-1 - numbers, points[:, :-1], np.maximum(at_nodes[:-1], 0))
    marked, block = np.concatenate(marks, axis=1), None
    if (
        global_min(mesh.comm, int(regular))
        and mesh.n_owned
        and parts is not None
        and all(term.cells is not None for term in parts.rest)
        and not any(np.ptp(each.by_cell) for each in parts.law.coefficients.values())
    ):
        owned = mesh.corners[mesh.owned]
        box = [[pick(owned[..., axis]) for axis in (0, 1)] for pick in (np.min, np.max)]
        block = _plain(np.round((box - low) / spacing), mesh.n_owned, marked)
    return Overlay(unknowns, marked, spacing, block)


def _on_lattice(corners: FloatArray) -> bool:
    """Whether cells (2, 3, n) of one square's size are halves of it, cut along x = y."""
    whole = np.round(corners)
    x, y = whole - whole.mean(axis=1, keepdims=True)
    return bool(np.abs(corners - whole).max() < _EXACT and (x * y).sum(axis=0).min() > 0)


def _plain(block: FloatArray, cells: int, marks: FloatArray) -> FloatArray | None:
    """The block, if the cells fill it and no mark lies inside its rim."""
    inside = (block[0] + 1.1 < marks.T) & (block[1] - 1.1 > marks.T)
    return (
        block
        if cells == 2 * np.prod(block[1] - block[0]) and not inside.all(axis=1).any()
        else None
    )


def _levels(mesh: Mesh, vertices: Nodes, sizes: FloatArray, nodes: FloatArray) -> IntArray:
    """Round the cells' log₂ sizes, evened out, at their nodes; shape (m, n_local)."""
    if global_max(mesh.comm, np.abs(sizes).max(initial=0.0)) < 1 - _ROUND_UP:
        return np.zeros((len(nodes), mesh.n_local), np.int8)
    average = NodeAverage(mesh, vertices, np.ones(mesh.n_local), "mean")
    values = sizes[:, None, None]
    for _ in range(3):
        values = average.by_cell(average(values.mean(axis=2, keepdims=True)))
        values = mesh.halo.update(np.ascontiguousarray(values))
    return np.floor(nodes @ values[:, 0].T + (1 - _ROUND_UP)).astype(np.int8)


def _finest(mesh: Mesh, levels: IntArray, extent: float) -> int:
    """The finest grid that is worth having, and whose squares the keys can count."""
    counts = np.bincount(levels[0, mesh.owned].astype(np.intp) + 128, minlength=256)
    common = np.cumsum(global_sum(mesh.comm, counts)) > _RARE * mesh.n_global
    return max(int(common.argmax()) - 128, int(np.ceil(np.log2(extent / EXTENT))))


def _rough(form: Form) -> BoolArray:
    """The nodes of each cell where the plate is not plain, shape (m, n_local)."""
    mesh, rigidity = form.mesh, form.law.scale
    rough = np.zeros((form.basis.size, mesh.n_local), bool)
    jumps = rigidity[:, None] > _CONTRAST * mesh.across(rigidity)
    cells, faces = np.nonzero(mesh.boundary | jumps)
    rough[form.basis.face_nodes[faces], cells[:, None]] = True
    rough[:, mesh.face_diameters.T.max(axis=0) ** 2 > 2 * _ASPECT * mesh.volumes] = True
    for term in form.of_kind(CellTerm):
        if term.cells is not None:
            rough[:, term.cells] = True
    return rough


def tiles_inside(block: FloatArray | None, unknowns: Unknowns, owned: int) -> Tiles | None:
    """The tiles of a regular block with these two corners, in units of level 0, if it is large."""
    if block is None:
        return None
    level = int(unknowns.levels.max(initial=0))
    step = 2.0 ** (level - 1)
    # Nodes lie on multiples of the step, and splines between.
    shift = 0.5 if level else 0.0
    first = np.ceil(block[0] / step) + TILE
    counts = ((block[1] / step - first) // TILE - 1).astype(int)
    if counts.min() < _LEAST_TILES:
        return None
    grid = np.full(counts * TILE + 2, -1, np.intp)
    for part in chunks(owned, 4):
        x, y = (unknowns.points[:, part] / step + (1.5 - shift - first)[:, None]).astype(np.intp)
        places = x.clip(0, len(grid) - 1), y.clip(0, grid.shape[1] - 1)
        grid[places] = np.where(
            unknowns.levels[part] == level, np.arange(part.start, part.stop), -1
        )
    tiled = grid[1:-1, 1:-1].reshape(counts[0], TILE, counts[1], TILE).transpose(3, 1, 2, 0)
    return Tiles(tiled.reshape(TILE**2, *counts[::-1])) if tiled.min() >= 0 else None
