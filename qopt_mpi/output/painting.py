"""From triangles in space to coloured pixels, with axes and a colour bar. Rank-local."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.output.figure import DPI, literal
from qopt_mpi.output.raster import rasterise

# A view's rows are the directions to the right, upwards, and towards the viewer.
_AZIMUTH, _ELEVATION = np.radians([-58, 26])
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
_TOWARDS = np.append(np.cross(_RIGHT, [0, 0, 1])[:2] * np.cos(_ELEVATION), np.sin(_ELEVATION))
OBLIQUE = np.array([_RIGHT, np.cross(_TOWARDS, _RIGHT), _TOWARDS])

_INCHES = np.array([8.0, 5.6])
# Pixels are computed finer than they are saved, which smooths the lines.
_PIXELS_AN_INCH = 1.5 * DPI
_BORDER = 4
# A domain that would be thinner, in pixels, is stretched to an inch.
_THINNEST = 24
_LIGHT = np.array([-0.3, 0.6, 0.74])
_CREASE = np.cos(np.radians(40))
_MOST_NAMES = 20


@dataclass(frozen=True)
class Picture:
    """What each pixel sees.

    Attributes:
        view: The directions of the picture's axes.
        extent: Left, right, bottom and top.
        stretched: Whether the two axes have different scales.
        covered: Whether a pixel sees a triangle, shape (rows, columns).
        triangles: That triangle, for each covered pixel.
        weights: The pixel's barycentric coordinates in it, shape (n_covered, 3).
        corners: All triangles in the picture's directions and in pixels, shape (n, 3, 3).
    """

    view: FloatArray
    extent: tuple[float, ...]
    stretched: bool
    covered: BoolArray
    triangles: IntArray
    weights: FloatArray
    corners: FloatArray

    @classmethod
    def of(cls, points: FloatArray, view: FloatArray) -> "Picture":
        """Look at triangles (n, 3, 3) from infinitely far away."""
        flat = view @ points.reshape(-1, 3).T
        low, size = flat.min(axis=1), np.ptp(flat, axis=1)
        step = np.full(3, (size[:2] / _INCHES).max() / _PIXELS_AN_INCH)
        stretched = view is not OBLIQUE and bool(0 < size[:2].min() < _THINNEST * step[0])
        if stretched:
            step[size[:2].argmin()] = size[:2].min() / _PIXELS_AN_INCH
        columns, rows = np.ceil(size[:2] / step[:2]).astype(int) + 2 * _BORDER
        low -= _BORDER * step
        corners = ((flat.T - low) / step - 0.5).reshape(points.shape)
        seen, weights = rasterise(corners, (rows, columns))
        covered = seen >= 0
        extent = (low[0], low[0] + columns * step[0], low[1], low[1] + rows * step[1])
        mask = covered.reshape(rows, columns)
        return cls(view, extent, stretched, mask, seen[covered], weights[covered], corners)

    def spread(self, values: np.ndarray, background: float) -> np.ndarray:
        """An image with these values in the covered pixels."""
        image = np.full((*self.covered.shape, *values.shape[1:]), background, values.dtype)
        image[self.covered] = values
        return image


def paint(
    figure: Any,
    axes: Any,
    picture: Picture,
    values: FloatArray,
    label: str,
    names: dict[int, str] | None,
    cells: IntArray | None,
) -> None:
    """Colour the covered pixels by `values`.

    Args:
        names: The meaning of each value, if the values are categories.
        cells: The cell of each triangle, if edges are to be drawn between cells.
    """
    aspect = picture.covered.shape[0] / picture.covered.shape[1]
    width = min(_INCHES[0], _INCHES[1] / aspect)
    wide = aspect < 0.45 and names is None
    figure.set_size_inches(max(width, 2) + 2.2 - 1.2 * wide, max(width * aspect, 1) + 1 + wide)
    scale, colours, ticks = _colours(values, names)
    image = picture.spread(colours, 255).astype(np.float32) / 255
    outline = _edges(picture.covered)
    if picture.view is OBLIQUE:
        shade, creases = _relief(picture)
        image *= shade[..., None]
        outline |= creases
        _draw_triad(axes)
    else:
        axes.set_xlabel("xyz"[picture.view[0].argmax()])
        axes.set_ylabel("xyz"[picture.view[1].argmax()])
        axes.spines[:].set_visible(False)
        axes.ticklabel_format(scilimits=(-3, 5))
    if cells is not None:
        outline |= _edges(picture.spread(cells[picture.triangles], -1))
    dark = image[outline].mean(axis=1, keepdims=True) < 0.3
    image[outline] = 0.35 * image[outline] + 0.35 * dark
    axes.imshow(
        image, extent=picture.extent, origin="lower", aspect="auto", interpolation="hanning"
    )
    axes.set_box_aspect(aspect)

    # As an inset, the bar keeps to the picture whatever its shape.
    height = width * aspect
    if wide:
        box = [0.15, -0.8 / height, 0.7, 0.17 / height]
    else:
        share = max(1, 2 / height)
        box = [1 + 0.2 / width, (1 - share) / 2, 0.2 / width, share]
    orientation = "horizontal" if wide else "vertical"
    bar = figure.colorbar(scale, axes.inset_axes(box), orientation=orientation, label=label)
    if ticks:
        bar.set_ticks(range(len(ticks)), labels=ticks)
    else:
        bar.formatter.set_powerlimits((-3, 4))
        bar.formatter.set_useMathText(True)


def _colours(values: FloatArray, names: dict[int, str] | None) -> tuple[Any, IntArray, list[str]]:
    """The colour scale, the colours (n, 3) as bytes, and the names of categories."""
    from matplotlib import cm, colormaps, colors

    ticks: list[str] = []
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    palette = colormaps["viridis"]
    if names is not None and len(present := np.unique(finite)) <= _MOST_NAMES:
        ticks = [literal(names[int(number)]) for number in present]
        values = np.searchsorted(present, values).astype(float)
        low, high = -0.5, len(present) - 0.5
        table = colormaps["tab10" if len(ticks) <= 10 else "tab20"]
        palette = colors.ListedColormap(table.colors[: len(ticks)])
    elif high - low <= 1e-9 * max(high, -low):
        # A constant, whose rounding errors are not worth showing.
        low, high = high - (0.1 * abs(high) or 1), high + (0.1 * abs(high) or 1)
        values = np.where(np.isfinite(values), (low + high) / 2, values)
    elif min(high, -low) > 0.2 * max(high, -low):
        palette, low, high = colormaps["RdBu_r"], -max(high, -low), max(high, -low)
    elif min(abs(low), abs(high)) < 0.02 * (high - low):
        # Pixels just miss the zero on a boundary.
        low, high = min(low, 0), max(high, 0)
    scale = cm.ScalarMappable(colors.Normalize(low, high), palette.with_extremes(bad="0.6"))
    return scale, scale.to_rgba(values, bytes=True)[:, :3], ticks


def _edges(image: np.ndarray) -> BoolArray:
    """The pixels that differ from the one before them, in their row or their column."""
    return np.logical_or(image != np.roll(image, 1, 0), image != np.roll(image, 1, 1))


def _relief(picture: Picture) -> tuple[FloatArray, BoolArray]:
    """The brightness of each pixel, and where the surface folds or passes behind itself."""
    corners = picture.corners
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.copysign(np.linalg.norm(normals, axis=1) + 1e-300, normals[:, 2])[:, None]
    normal = picture.spread(normals[picture.triangles].astype(np.float32), 0)
    heights = np.einsum("ni,ni->n", picture.weights, corners[picture.triangles, :, 2])
    height = picture.spread(heights, 0)
    creases = np.zeros_like(picture.covered)
    for axis in (0, 1):
        before = np.roll(normal, 1, axis)
        creases |= np.abs(np.einsum("ijk,ijk->ij", normal, before)) < _CREASE
        steepness = np.minimum(normal[..., 2], before[..., 2])
        creases |= np.abs(height - np.roll(height, 1, axis)) * steepness > 3
    shade = np.where(picture.covered, 0.68 + 0.32 * np.maximum(normal @ _LIGHT, 0), 1)
    return shade, creases & picture.covered


def _draw_triad(axes: Any) -> None:
    """Arrows along x, y and z, in place of axes that a slanted view cannot have."""
    axes.set_axis_off()
    for name, direction in zip("xyz", OBLIQUE[:2].T, strict=True):
        origin = np.array([-30.0, 16.0])
        axes.annotate(
            name,
            origin,
            origin + 36 * direction,
            xycoords="axes points",
            ha="center",
            va="center",
            annotation_clip=False,
            arrowprops={"arrowstyle": "<-", "color": "0.3", "shrinkA": 0, "shrinkB": 0},
        )
