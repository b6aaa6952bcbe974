"""Values at points, on all ranks. Collective."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, chunks, expand_ranges
from qopt_mpi.case import LoadSpec
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.loads.functionals import Load, PieceLoad
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import global_max, global_sum

# As a share of the cell.
_COINCIDENT = 1e-6


def sample(mesh: Mesh, found: Pieces, count: int, function: Sampled, shape: tuple[int, ...]) -> Any:
    """The mean over the cells at each of `count` located points, shape (count, *shape)."""
    totals: FloatArray = np.zeros((count, int(np.prod(shape))))
    for part in chunks(len(found), 64):
        pieces = found[part]
        values = function(pieces.cells, pieces.corners.swapaxes(0, 1)).reshape(-1, len(pieces))
        np.add.at(totals, pieces.source, (values * pieces.measure).T)
    return global_sum(mesh.comm, totals).reshape(count, *shape)


def singular_probes(
    mesh: Mesh,
    points: FloatArray,
    found: Pieces,
    loads: Iterable[tuple[LoadSpec, Load]],
    key: str = "output.probes",
) -> list[str]:
    """Notes on those of the located points at which a load makes the result depend on the mesh."""
    notes = {}
    for spec, load in loads:
        if not isinstance(load, PieceLoad) or not len(points):
            continue
        if spec.radius:
            wide = mesh.face_diameters[found.cells].max(axis=1) > 2 * spec.radius
            near = found.source[wide & np.isin(found.cells, load.pieces.cells)]
            chosen = global_max(mesh.comm, np.bincount(near, minlength=len(points))) > 0
            cause, advice = (
                "whose radius is too small for the cells",
                "refine there, or use [adapt]",
            )
        # Of all point loads in 2D, only a plate's has finite energy.
        elif load.is_singular or (spec.type == "point" and mesh.dim == 2):
            chosen = lie_on(mesh, found, len(points), load.pieces)
            cause = f"where the exact {'value is' if load.is_singular else 'moments are'} infinite"
            advice = "move the probe" if spec.type == "dipole" else "give the load a `radius`"
        else:
            continue
        if len(on := np.flatnonzero(chosen)):
            more = f" and {len(on) - 1} more lie" if len(on) > 1 else " lies"
            notes[spec.type, cause] = (
                f"{key}: {format_point(points[on[0]])}{more} on a {spec.type} load, {cause}, "
                f"so what is shown depends on the mesh; {advice}"
            )
    return list(notes.values())


def lie_on(mesh: Mesh, found: Pieces, count: int, sources: Pieces) -> BoolArray:
    """Which of `count` located points lie on any of these points or segments."""
    near = sources[np.flatnonzero(np.isin(sources.cells, found.cells))]
    near = near[np.argsort(near.cells)]
    first, last = (np.searchsorted(near.cells, found.cells, side) for side in ("left", "right"))
    probe, ends = (
        np.repeat(np.arange(len(found)), last - first),
        near.corners[expand_ranges(first, last - first)],
    )
    offset, step = found.corners[probe, 0] - ends[:, 0], ends[:, -1] - ends[:, 0]
    along = ((offset * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-300)).clip(0, 1)
    meets = np.abs(offset - along[:, None] * step).max(axis=1) < _COINCIDENT
    return np.asarray(
        global_max(mesh.comm, np.bincount(found.source[probe[meets]], minlength=count)) > 0
    )
