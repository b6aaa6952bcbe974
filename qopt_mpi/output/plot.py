"""A picture of a result file. Rank-local."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.mesh_file import stored_size
from qopt_mpi.output.figure import literal, new_figure, save
from qopt_mpi.output.painting import OBLIQUE, Picture, paint
from qopt_mpi.output.scene import Patches, Scene

# A number at one barycentric point in each of some cells.
_Sample = Callable[[IntArray, FloatArray], FloatArray]

_SOLUTIONS = ("smoothed", "solution")
# The automatic scale makes the largest displacement about this share of the body.
_DEFORMATION = 0.1
_CURVED_PATCHES = 20_000
_CURVE_POINTS = 4000


def plot_result(
    path: Path,
    png: Path,
    field: str | None = None,
    slice_at: str | None = None,
    scale: float | None = None,
    show_mesh: bool = False,
) -> None:
    """Draw a curve in 1D, the domain in 2D, and the surface or a slice in 3D.

    Args:
        field: A point or cell field, by magnitude or as "name:x". The default is "smoothed",
            and "von_mises" for elasticity.
        slice_at: A plane such as "z=0.5". One is chosen if the field is constant on the surface.
        scale: The factor on an elastic body's displacement: 0 for none, automatic by default.
        show_mesh: Whether to draw the cells' edges.

    Raises:
        InputError: The file, the field or the plane does not fit, or matplotlib is missing.
    """
    figure, axes = new_figure(8, 5)
    with archive.opened(path, result=True) as group:
        stored_size(path)
        scene = Scene(group)
        elastic = archive.get_json(group, "case").get("problem") == "elasticity" and scene.dim > 1
        if scale is not None and not (elastic and np.isfinite(scale)):
            raise InputError("a scale is a finite number, and only for elasticity in 2D or 3D")
        solutions = [name for name in _SOLUTIONS if name in scene.fields]
        if field is None:
            field = (
                "von_mises" if elastic and "von_mises" in scene.fields else [*solutions, "tag"][0]
            )
        name, component = scene.choose(field)
        label = literal(f"|{name}|" if component is None else field)
        sample = partial(scene.scalar, name, component)
        if scene.dim == 1 and slice_at is None:
            _draw_curve(axes, scene, sample, show_mesh)
            axes.set(ylabel=label, title=literal(path.name))
            picture = None
        else:
            patches, view, notes = _subject(scene, sample, slice_at, elastic)
            displacement = solutions[0] if elastic and solutions and scale != 0 else None
            patches, points, scale = _place(scene, patches, displacement, scale)
            picture = Picture.of(points, view)
            seen = picture.triangles
            where = np.einsum("ni,nij->nj", picture.weights, patches.corners[seen])
            values = sample(patches.cells[seen], where)
            names = scene.tag_names() if name == "tag" else None
    if picture is not None:
        paint(figure, axes, picture, values, label, names, patches.cells if show_mesh else None)
        notes += [f"displacement × {scale:g}"] * bool(scale) + ["not to scale"] * picture.stretched
        axes.set_title(literal(", ".join([path.name, *notes])))
    save(figure, png)


def _subject(
    scene: Scene, sample: _Sample, plane: str | None, elastic: bool
) -> tuple[Patches, FloatArray, list[str]]:
    """What to look at, from where, and what the title says of it."""
    notes = []
    if plane is None:
        patches = scene.surface()
        if scene.dim == 2 or elastic:
            return patches, OBLIQUE if scene.dim == 3 else np.eye(3), []
        # A surface of one value, as under a constant boundary condition, would show nothing.
        outer = sample(patches.cells, patches.corners.mean(axis=1))
        inner = np.abs(sample(np.arange(scene.count), np.full((scene.count, 4), 0.25)) - outer[0])
        if not np.ptp(outer) < 1e-9 * inner.max():
            return patches, OBLIQUE, []
        plane = f"z={scene.corners[inner.argmax(), :, 2].mean()}"
        notes = [f"{outer[0] if abs(outer[0]) > 1e-9 * inner.max() else 0:g} on the surface"]
    axis, level, patches = scene.section(plane)
    view = np.eye(3)[[*np.delete(np.arange(3), axis), axis]]
    return patches, view, [f"{'xyz'[axis]} = {level:g}", *notes]


def _place(
    scene: Scene, patches: Patches, displacement: str | None, scale: float | None
) -> tuple[Patches, FloatArray, float]:
    """The triangles to draw, their corners in space (n, 3, 3), and the scale that was used."""
    while displacement and scene.degree > 1 and len(patches.cells) < _CURVED_PATCHES:
        patches = patches.quartered()
    points = np.zeros((len(patches.cells), 3, 3))
    points[..., : scene.dim] = patches.corners @ scene.corners[patches.cells]
    if displacement is None:
        return patches, points, 0.0
    corners = patches.corners.reshape(-1, scene.dim + 1)
    shift = np.nan_to_num(scene.evaluate(displacement, np.repeat(patches.cells, 3), corners))
    if scale is None:
        largest = np.linalg.norm(shift, axis=1).max()
        size = np.ptp(points.reshape(-1, 3), axis=0).max()
        scale = float(f"{_DEFORMATION * size / largest:.1g}") if largest else 1.0
    return patches, points + scale * shift.reshape(points.shape), scale


def _draw_curve(axes: Any, scene: Scene, sample: _Sample, show_mesh: bool) -> None:
    ends = scene.corners[..., 0]
    cells: IntArray = np.argsort(ends.min(axis=1))
    t = np.linspace(0, 1, max(_CURVE_POINTS // scene.count, 2))
    along = np.where((ends[cells, 0] < ends[cells, 1])[:, None], t, 1 - t)
    x = (1 - along) * ends[cells, :1] + along * ends[cells, 1:]
    points = np.column_stack([1 - along.ravel(), along.ravel()])
    y = sample(np.repeat(cells, len(t)), points).reshape(x.shape)
    # Lift the pen at jumps and at gaps in the mesh.
    apart = (np.abs(y[1:, 0] - y[:-1, -1]) > 1e-3 * np.ptp(y)) | (x[1:, 0] != x[:-1, -1])
    breaks = (np.flatnonzero(apart) + 1) * len(t)
    axes.plot(np.insert(x.ravel(), breaks, np.nan), np.insert(y.ravel(), breaks, np.nan))
    if show_mesh:
        axes.plot(x[:, [0, -1]].ravel(), y[:, [0, -1]].ravel(), ".", color="0.2", markersize=4)
    axes.set_xlabel("x")
    axes.grid(color="0.9")
