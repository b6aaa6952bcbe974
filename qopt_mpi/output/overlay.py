"""What is drawn over a picture: isolines, loads, supports, probes, peaks and names. Rank-local."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, compact
from qopt_mpi.output.camera import Camera
from qopt_mpi.output.figure import literal
from qopt_mpi.output.marks import Mark
from qopt_mpi.output.painting import Picture
from qopt_mpi.output.scene import sides_of
from qopt_mpi.wording import shortened

# What is held is black.
_COLOURS = {
    "load": "#ff2d6f",
    "support": "#ff8c00",
    "simply-supported": "#00a0e0",
    "roller": "#00a0e0",
    "symmetry": "#909090",
    "convection": "#ff8c00",
    "spring": "#b070ff",
}
_HIDDEN = {"alpha": 0.55, "linestyle": ":", "linewidth": 0.8}
_MOST_NAMES, _MOST_PROBES = 150, 20


def draw_isolines(axes: Any, picture: Picture, positions: FloatArray, levels: FloatArray) -> None:
    """Lines where the covered pixels' positions on the colour bar pass these levels."""
    image = np.ma.masked_invalid(picture.spread(positions, np.nan))
    if picture.solid:
        image[picture.relief[1]] = np.ma.masked
    levels = levels[(levels > np.nanmin(positions)) & (levels < np.nanmax(positions))]
    if len(levels) and min(image.shape) > 1:
        axes.contour(*picture.centres(), image, levels, colors="k", linewidths=0.4, alpha=0.6)


def hatch_marks(camera: Camera, colours: IntArray) -> list[Any]:
    """Stripe the pixels of a body's faces that are held or loaded; give the legend's handles."""
    from matplotlib.colors import to_rgb
    from matplotlib.lines import Line2D

    picture, handles = camera.picture, []
    rows, columns = np.nonzero(picture.covered)
    sides = sides_of(camera.patches.cells, camera.patches.corners)
    for index, mark in enumerate(m for m in camera.scene.marks if m.corners.shape[1] == 3):
        marked = np.isin(sides, sides_of(mark.cells, mark.corners))[picture.triangles]
        stripes = (rows + (-1) ** index * columns + 5 * index) % 22 < 2
        colours[marked & stripes] = 255 * np.array(to_rgb(mark_colour(mark)))
        if marked.any():
            handles.append(Line2D([], [], color=mark_colour(mark), linewidth=1, label=mark.label))
    return handles


def draw_marks(axes: Any, camera: Camera) -> list[Any]:
    """Draw where loads and supports act, and give the legend's handles."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    handles, (left, right, bottom, top) = [], camera.picture.extent
    for mark in camera.scene.marks:
        placed = _shown(camera, mark)
        points = placed @ camera.picture.view[:2].T
        inside = (points.max(axis=1) >= [left, bottom]) & (points.min(axis=1) <= [right, top])
        points, placed = points[inside.all(axis=1)], placed[inside.all(axis=1)]
        if not len(points):
            continue
        colour, many, is_load = mark_colour(mark), len(points) > 3000, mark.label == "load"
        if points.shape[1] == 1:
            marker = {"marker": "o" if is_load else "s", "markerfacecolor": "none", "linestyle": ""}
            size = 7 if len(points) < 300 else 2
            options = {"color": colour, "markersize": size, "markeredgewidth": size / 5, **marker}
            handles += axes.plot(*points[:, 0].T, label=mark.label, rasterized=many, **options)
        else:
            width = 1.0 if is_load or camera.picture.solid else 2.2
            style = {"linewidth": 0.3 if many and is_load else width, "capstyle": "round"}
            # The rim of a surface is faint where the body hides it. Lines show through.
            hidden = camera.picture.hides(placed.mean(axis=1)) & (mark.corners.shape[1] == 3)
            for segments, faint in ((points[~hidden], {}), (points[hidden], _HIDDEN)):
                lines = LineCollection(segments, color=colour, rasterized=many, **style | faint)
                axes.add_collection(lines, False)
            handles.append(Line2D([], [], color=colour, linewidth=width, label=mark.label))
    return handles


def draw_probes(axes: Any, camera: Camera) -> list[Any]:
    """Mark the probes that can be seen, unless they are many, and give the legend's handle."""
    places = [np.array(probe["at"], float) for probe in camera.scene.report.get("probes", ())]
    if len(places) > _MOST_PROBES:
        return []
    drawn = np.reshape([camera.locate(p) for p in places if camera.shows(p[None])[0]], (-1, 3))
    x, y = camera.picture.view[:2] @ drawn[~camera.picture.hides(drawn)].T
    style = {
        "markersize": 7,
        "markerfacecolor": "w",
        "markeredgecolor": "k",
        "markeredgewidth": 0.6,
    }
    return list(axes.plot(x, y, "P", label="probe", clip_on=False, **style)) if len(x) else []


def draw_peak(axes: Any, camera: Camera, place: FloatArray, label: str, highest: bool) -> list[Any]:
    """Point at an extreme if the picture has it, and give the legend's handle."""
    shown = camera.shows(place[None])[0]
    drawn = camera.locate(place)[None] if shown else np.empty((0, 3))
    x, y = camera.picture.view[:2] @ drawn.T
    label += ", hidden by the body" * bool(camera.picture.hides(drawn).any())
    style = {"markersize": 5, "markerfacecolor": "w", "markeredgecolor": "k", "linestyle": ""}
    marker = ("^" if highest else "v") if shown else ""
    label = literal(label) + ", not in the picture" * (not shown)
    return list(axes.plot(x, y, marker=marker, label=label, clip_on=False, **style))


def name_regions(axes: Any, picture: Picture, values: IntArray, names: Mapping[int, str]) -> None:
    """Write each value's name where its pixels are deepest inside their region."""
    from scipy import ndimage

    numbers, count = compact(values)
    image = np.pad(picture.spread(numbers + 1, 0)[::3, ::3], 1)
    inner = ndimage.minimum_filter(image, 3) == ndimage.maximum_filter(image, 3)
    sizes = np.bincount(image.ravel(), minlength=count + 1)[1:]
    chosen = np.argsort(-sizes, kind="stable")[: min(_MOST_NAMES, np.count_nonzero(sizes))]
    depths = ndimage.distance_transform_edt(inner)
    places = ndimage.maximum_position(depths, image, chosen + 1)
    x, y = picture.centres()
    for value, (row, column) in zip(np.unique(values)[chosen].tolist(), places, strict=True):
        # Among many names, those of small regions would cover each other.
        if value and (count <= 40 or depths[row, column] > 3):
            _write(axes, (x[3 * column - 3], y[3 * row - 3]), names.get(value, str(value)), "none")


def draw_face_tags(axes: Any, camera: Camera) -> None:
    """Draw the tagged edges of a flat picture in colours, each tag with its name."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection

    scene, size = camera.scene, camera.scene.dim + 1
    cells, faces = np.nonzero(scene.face_labels)
    labels = scene.face_labels[cells, faces]
    corners = np.array([np.delete(np.eye(size), face, axis=0) for face in range(size)])[faces]
    present = np.unique(labels)
    for index, label in enumerate(present[:_MOST_NAMES].tolist()):
        mark = Mark("", cells[labels == label], corners[labels == label])
        edges, colour = (
            _shown(camera, mark) @ camera.picture.view[:2].T,
            colormaps["tab10"](index % 10),
        )
        if len(edges):
            axes.add_collection(
                LineCollection(edges, color=colour, linewidth=3, capstyle="round"), False
            )
            middles = edges.mean(axis=1)
            nearest = np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()
            _write(axes, middles[nearest], scene.face_names[label], colour)


def _write(axes: Any, place: Any, name: str, frame: Any) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": "w", "edgecolor": frame, "alpha": 0.85}
    text = literal(shortened(name, width=30))
    axes.annotate(text, place, ha="center", va="center", fontsize=8, bbox=box)


def mark_colour(mark: Mark) -> str:
    """That of its kind."""
    return _COLOURS.get(mark.label, "k")


def _shown(camera: Camera, mark: Mark) -> FloatArray:
    """A mark as points or segments in space: a surface by its rim, or by its trace on a slice."""
    cells, corners = mark.cells, mark.corners
    if camera.plane is not None or camera.window is not None:
        points = corners @ camera.scene.corners[cells]
        kept = camera.shows(points.mean(axis=1))
        if not camera.picture.solid:
            kept |= np.isin(cells, camera.patches.cells)
        cells, corners = cells[kept], corners[kept]
    if corners.shape[1] < 3 or not len(cells):
        return camera.place(cells, corners[:, :2])
    edges = corners[:, [[0, 1], [1, 2], [2, 0]]]
    ends = edges @ camera.scene.corners[cells][:, None]
    if camera.plane is not None:
        axis, level = camera.plane
        start, stop = (ends[..., axis] - camera.scene.inside(axis, level)).transpose(2, 0, 1)
        cut = (start < 0) != (stop < 0)
        t = (start[cut] / (start - stop)[cut])[:, None]
        points = (1 - t) * edges[cut][:, 0] + t * edges[cut][:, 1]
        return camera.place(cells[cut.any(axis=1)], points.reshape(-1, 2, 4))
    # The rim is made of the edges that only one triangle has. Inner faces come twice.
    unit = 1.234567e-8 * np.ptp(camera.scene.bounds, axis=0).max()
    distinct = np.unique((ends.mean(axis=(1, 2)) / unit).round(), axis=0, return_index=True)[1]
    middles = (ends[distinct].mean(axis=2).reshape(-1, 3) / unit).round()
    _, first, counts = np.unique(middles, axis=0, return_index=True, return_counts=True)
    triangle, edge = np.divmod(first[counts == 1], 3)
    return camera.place(cells[distinct[triangle]], edges[distinct[triangle], edge])
