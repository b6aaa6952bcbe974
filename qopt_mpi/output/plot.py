"""Pictures of a scene, in given axes or as a figure of their own. Rank-local."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.output import graphs, overlay
from qopt_mpi.output.camera import OBLIQUE, Camera
from qopt_mpi.output.colours import Categories, Scale
from qopt_mpi.output.digits import Digits, Report, number, resolution
from qopt_mpi.output.figure import blank_figure, literal, new_figure, save
from qopt_mpi.output.options import Options
from qopt_mpi.output.painting import paint
from qopt_mpi.output.scene import Scene, sides_of
from qopt_mpi.output.sources import StoredScenes, stored_scenes

_INCHES = (8.0, 5.6)
_GRAPHS = {"lines": graphs.draw_lines, "sweep": graphs.draw_sweep, "history": graphs.draw_history}
_ISOLINES = 10
_MOST_MODES = 12
# The borders of more regions than this would hide the field.
_MOST_OUTLINES = 200


def plot_result(path: Path, target: Path, step: int | str | None = None, **choices: Any) -> None:
    """Write the picture of a result file; `choices` are those of `Options`.

    Raises:
        InputError: The file or a choice does not fit, or matplotlib is missing.
    """
    options = Options.of(**choices)
    blank_figure(1, 1)  # Without matplotlib, stop now.
    with stored_scenes(path) as stored:
        if step is None and len(stored.report.get("modes", ())) > 1 and not options.graph:
            figure = modes_figure(stored, options)
        else:
            figure = figure_of(stored.scene(step), options)
    save(figure, target)


def figure_of(scene: Scene, options: Options, inches: tuple[float, float] = _INCHES) -> Any:
    """A figure of the size that its picture needs. Faces in 3D are shown from two sides."""
    if _field(scene, options) == "faces" and scene.dim == 3 and not (options.view or options.slice):
        behind = OBLIQUE[0] + 180, -OBLIQUE[1]
        return _panels(
            [(scene, replace(options, view=view)) for view in (OBLIQUE, behind)], 2, inches[1]
        )
    figure, axes = new_figure(inches[0], 0.9 * inches[1])
    if size := draw(axes, scene, options, np.array(inches)):
        figure.set_size_inches(max(size[0], 2) + 2.2, max(size[1], 1) + 1.9)
    return figure


def modes_figure(stored: StoredScenes, options: Options) -> Any:
    """The first modes side by side. Their size is arbitrary, so they need no colour bars."""
    scenes = [stored.scene(number) for number in range(1, len(stored.steps) + 1)[:_MOST_MODES]]
    panels = [(replace(scene, title=scene.title[1:]), options) for scene in scenes]
    return _panels(panels, 2 if len(scenes) in (2, 4) else 3, 3.3, keys=False)


def _panels(
    panels: Sequence[tuple[Scene, Options]], columns: int, width: float, keys: bool = True
) -> Any:
    rows, heights = -(-len(panels) // columns), []
    figure = blank_figure(columns * width, rows * width)
    for index, (scene, options) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        size = draw(axes, scene, options, np.array([width, width]), keys)
        heights.append(size[1] if size else 0.6 * width)
    figure.set_size_inches(columns * (width + 0.7), rows * (max(heights) + 0.9))
    return figure


def draw(
    axes: Any, scene: Scene, options: Options, inches: FloatArray | None = None, keys: bool = True
) -> tuple[float, float] | None:
    """Draw a graph or a picture into matplotlib's axes, and give a picture's size in inches.

    Args:
        inches: The most width and height; by default those of the axes.
        keys: Whether to add the colour bar and the legend.
    """
    _check(scene, options)
    if inches is None:
        inches = axes.get_window_extent().size / axes.figure.dpi
    notes, size, is_of_all_steps = [], None, options.graph in ("sweep", "history")
    if options.graph:
        _GRAPHS[options.graph](axes, scene, options)
    elif scene.dim == 1:
        graphs.draw_curve(axes, scene, scene.choose(_field(scene, options)), options)
    else:
        drawing = _Drawing(axes, scene, options, inches, keys)
        notes, size = drawing.camera.notes, drawing.size
    title = ", ".join(filter(None, [*scene.title[: 1 if is_of_all_steps else None], *notes]))
    lines = textwrap.wrap(title, int(13 * inches[0]) + 5, max_lines=3)
    axes.set_title("\n".join(map(literal, lines)), fontsize="medium")
    return size


def _field(scene: Scene, options: Options) -> str:
    if options.field or options.graph:
        return options.field or ""
    elastic = scene.case.get("problem") == "elasticity" and scene.dim > 1
    wanted = ["von_mises"] * (elastic and "modes" not in scene.report) + ["smoothed", "solution"]
    return next(
        (name for name in wanted if name in scene.fields), "faces" if scene.dim > 1 else "tag"
    )


def _check(scene: Scene, options: Options) -> None:
    elastic = scene.case.get("problem") == "elasticity" and scene.dim > 1
    if options.scale is not None and not elastic:
        raise InputError("a scale is only for elasticity in 2D or 3D")
    for name in ("slice", "view"):
        if getattr(options, name) and scene.dim != 3:
            raise InputError(f"a {name} needs a 3D result, and this one is {scene.dim}D")
    if options.slice and options.view:
        raise InputError("a slice is seen along its axis; leave out the view or the slice")
    if options.window is not None and np.isfinite(options.window[:, scene.dim :]).any():
        raise InputError(f"the window names an axis that a {scene.dim}D result does not have")
    if options.graph or scene.dim == 1:
        for name in ("slice", "view", "isolines"):
            if getattr(options, name):
                raise InputError(f"a graph has no {name}")


class _Drawing:
    """A field or the tags in colours, with all that goes over and around them."""

    def __init__(
        self, axes: Any, scene: Scene, options: Options, inches: FloatArray, keys: bool
    ) -> None:
        self._axes, self._scene, self._options, self._keys = axes, scene, options, keys
        word = _field(scene, options)
        chosen = word if word == "faces" else scene.choose(word)
        ends = None if chosen in ("faces", "tag") else scene.extremes(chosen)
        if chosen in ("faces", "tag", "indicator") and options.scale is None:
            options = replace(options, scale=0.0)
        self.camera = camera = Camera(scene, options, chosen, ends, inches)
        width = min(inches[0], inches[1] / camera.picture.aspect)
        self.size = width, width * camera.picture.aspect
        self._wide = camera.picture.aspect < 0.45 and ends is not None
        self._tags: IntArray = scene.on_mesh("tag").astype(np.int64)[camera.cells]
        self._handles: list[Any] = []
        if options.marks and chosen != "faces":
            self._handles += overlay.draw_marks(axes, camera) + overlay.draw_probes(axes, camera)
        if ends is None:
            self._names(chosen)
        else:
            self._field(chosen, ends)
        if self._handles and keys:
            self._legend()

    def _names(self, chosen: str) -> None:
        scene, camera, values, names = self._scene, self.camera, self._tags, self._scene.tag_names
        picture = camera.picture
        if chosen == "faces" and picture.solid:
            sides = sides_of(camera.patches.cells, camera.patches.corners)
            values, names = (
                scene.face_labels.ravel()[sides][picture.triangles],
                dict(enumerate(scene.face_names)),
            )
        every = np.unique(scene.face_labels if names is not scene.tag_names else values)
        categories = Categories(every, names)
        colours = categories.colours(values)
        if chosen == "faces":
            colours = 255 - (255 - colours) // (2 if picture.solid else 4)
        self._paint(colours, [values], hatched=chosen != "faces")
        if chosen == "tag" and categories.has_bar and self._keys:
            categories.draw_bar(self._bar_axes(), "tag")
        else:
            overlay.name_regions(self._axes, picture, values, names)
        if chosen == "faces" and not picture.solid:
            overlay.draw_face_tags(self._axes, camera)

    def _field(self, chosen: str, ends: Report) -> None:
        scene, camera, options = self._scene, self.camera, self._options
        values = scene.scalar(chosen, camera.cells, camera.points)
        scale = Scale.of(values, *self._reach(chosen, ends, values), options)
        outlined = options.marks and 2 < len(scene.tag_names) <= _MOST_OUTLINES
        self._paint(scale.colours(values), [self._tags] * outlined, hatched=True)
        wanted = options.isolines
        if wanted is None:
            smooth = chosen == "smoothed" and scale.words == "stretched scale"
            wanted = _ISOLINES if smooth and not options.mesh else 0
        levels = np.empty(0)
        if wanted and scale.words != "constant":
            levels = scale.levels(wanted) if isinstance(wanted, int) else np.array(wanted)
            overlay.draw_isolines(
                self._axes, camera.picture, *map(scale.position, (values, levels))
            )
        if not self._keys:
            return
        digits, noise = Digits(scene.report, scene.case), resolution(scale.high - scale.low, 4)

        def exact(value: float) -> str:
            """As the summary has it, but no finer than colours can tell."""
            fine = min(noise, resolution(value, 3)) if scale.width and value else noise
            rounded = float(number(value, 12, max(fine, 1e-4 * noise)))
            known = chosen in scene.report.get("extremes", {}) and rounded not in (
                options.range or ()
            )
            return digits.field(chosen, rounded) if known else number(rounded, 12)

        label = graphs.label_of(chosen, scene.case, scene.is_magnitude(chosen))
        scale.draw_bar(self._bar_axes(), self._wide, label, exact, levels)
        if scale.words == "constant" or not options.marks:
            return
        # An extreme is worth pointing at if it stands out.
        median, span = np.nanmedian(values), ends["max"] - ends["min"]
        for end in ("max", "min"):
            if abs(ends[end] - median) > 0.35 * span or (end == "max" and chosen != "smoothed"):
                text = f"{end} {exact(ends[end])} at {digits.place(ends[f'at_{end}'])}"
                place = np.array(ends[f"at_{end}"])
                self._handles += overlay.draw_peak(self._axes, camera, place, text, end == "max")

    def _reach(self, chosen: str, ends: Report, values: FloatArray) -> tuple[float, float]:
        """The least and the largest value in what is shown. Pixels alone would miss a peak."""
        scene, camera = self._scene, self.camera
        if camera.plane is None and camera.window is None:
            return ends["min"], ends["max"]
        cells, corners = (
            np.repeat(camera.patches.cells, 3),
            camera.patches.corners.reshape(-1, scene.dim + 1),
        )
        shown = camera.shows(np.einsum("ni,nid->nd", corners, scene.corners[cells]))
        found = np.concatenate([values, scene.scalar(chosen, cells[shown], corners[shown])])
        least, most = (
            ends[end] if camera.shows(np.array([ends[f"at_{end}"]]))[0] else float(pick(found))
            for end, pick in (("min", np.nanmin), ("max", np.nanmax))
        )
        return min(least, most), max(least, most)

    def _paint(self, colours: Any, regions: list[Any], hatched: bool) -> None:
        camera, options = self.camera, self._options
        if hatched and options.marks and camera.picture.solid:
            self._handles += overlay.hatch_marks(camera, colours)
        paint(self._axes, camera.picture, colours, camera.cells if options.mesh else None, regions)

    def _bar_axes(self) -> Any:
        """As an inset, the bar keeps to the picture whatever its shape."""
        width, height = self.size
        if self._wide:
            return self._axes.inset_axes([0.15, -0.75 / height, 0.7, 0.17 / height])
        share = max(1, 2 / height)
        return self._axes.inset_axes([1 + 0.2 / width, (1 - share) / 2, 0.2 / width, share])

    def _legend(self) -> None:
        handles = list({(h.get_label(), h.get_marker()): h for h in self._handles}.values())
        width, height = self.size
        below = 1.2 if self._wide else 0.5 if self._axes.axison else 0.1
        self._axes.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, -below / height),
            ncol=max(1, min(len(handles), int(width / 1.7), 4)),
            frameon=False,
            fontsize="small",
        )
