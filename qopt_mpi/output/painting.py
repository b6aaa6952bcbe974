"""From triangles in space to pixels, and from their colours to an image with axes. Rank-local."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.output.figure import DPI
from qopt_mpi.output.raster import rasterise

# Pixels are computed finer than they are saved, which smooths the lines.
_PIXELS_AN_INCH = 1.5 * DPI
_BORDER = 8
# A domain that would be thinner, in pixels, is stretched to an inch.
_THINNEST = 24
_LIGHT = np.array([-0.3, 0.6, 0.74])
_CREASE = np.cos(np.radians(40))


def viewpoint(azimuth: float, elevation: float) -> FloatArray:
    """The directions to the right, upwards and towards the viewer, for angles in degrees."""
    turn, tilt = np.radians([azimuth, elevation])
    right = np.array([-np.sin(turn), np.cos(turn), 0])
    towards = np.array([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)])
    return np.array([right, np.cross(towards, right), towards]).round(15)


@dataclass(frozen=True)
class Picture:
    """What each pixel sees.

    Attributes:
        view: The directions of the picture's axes.
        solid: Whether it shows a body in relief, and not a flat section.
        extent: Left, right, bottom and top.
        stretched: Whether the two axes have different scales.
        covered: Whether a pixel sees a triangle, shape (rows, columns).
        triangles: That triangle, for each covered pixel.
        weights: The pixel's barycentric coordinates in it, shape (n_covered, 3).
        corners: All triangles in the picture's directions and in pixels, shape (n, 3, 3).
        origin, step: Where those pixels are counted from, and their size.
    """

    view: FloatArray
    solid: bool
    extent: tuple[float, ...]
    stretched: bool
    covered: BoolArray
    triangles: IntArray
    weights: FloatArray
    corners: FloatArray
    origin: FloatArray
    step: FloatArray

    @classmethod
    def of(
        cls,
        points: FloatArray,
        view: FloatArray,
        solid: bool,
        inches: FloatArray,
        window: FloatArray | None = None,
    ) -> "Picture":
        """Look at triangles (n, 3, 3) from infinitely far away.

        Args:
            inches: The most width and height.
            window: The lower and the upper corner (2, 3) of what to show of a flat section.
        """
        flat = view @ points.reshape(-1, 3).T
        low, high = flat.min(axis=1), flat.max(axis=1)
        borders = np.full((2, 2), _BORDER)
        if window is not None:
            limits = window[:, view[:2].argmax(axis=1)]
            borders *= [limits[0] <= low[:2], limits[1] >= high[:2]]
            low[:2], high[:2] = np.maximum(low[:2], limits[0]), np.minimum(high[:2], limits[1])
        size = high - low
        step = np.full(3, (size[:2] / inches).max() / _PIXELS_AN_INCH)
        stretched = not solid and bool(0 < size[:2].min() < _THINNEST * step[0])
        if stretched:
            step[size[:2].argmin()] = size[:2].min() / _PIXELS_AN_INCH
        columns, rows = np.ceil(size[:2] / step[:2]).astype(int) + borders.sum(axis=0)
        low[:2] -= borders[0] * step[:2]
        corners = ((flat.T - low) / step - 0.5).reshape(points.shape)
        seen, weights = rasterise(corners, (rows, columns))
        covered = seen >= 0
        extent = (low[0], low[0] + columns * step[0], low[1], low[1] + rows * step[1])
        mask = covered.reshape(rows, columns)
        pixels = mask, seen[covered], weights[covered]
        return cls(view, solid, extent, stretched, *pixels, corners, low, step)

    @property
    def aspect(self) -> float:
        """Height over width."""
        return self.covered.shape[0] / self.covered.shape[1]

    def spread(self, values: np.ndarray, background: float) -> np.ndarray:
        """An image with these values in the covered pixels."""
        image = np.full((*self.covered.shape, *values.shape[1:]), background, values.dtype)
        image[self.covered] = values
        return image

    def centres(self) -> tuple[FloatArray, FloatArray]:
        """The coordinates of the pixels' columns, and of their rows."""
        (rows, columns), (left, right, bottom, top) = self.covered.shape, self.extent
        x, y = np.linspace(left, right, 2 * columns + 1), np.linspace(bottom, top, 2 * rows + 1)
        return x[1::2], y[1::2]

    def hides(self, points: FloatArray) -> BoolArray:
        """Which points (n, 3) in space are inside the body or behind it."""
        if not self.solid:
            return np.zeros(len(points), bool)
        column, row, height = ((points @ self.view.T - self.origin) / self.step).T
        around = np.mgrid[-1:2, -1:2].reshape(2, -1, 1) + np.array([row, column], int)[:, None]
        return np.asarray(
            self._heights.take(np.ravel_multi_index(around, self.covered.shape, "clip")).min(axis=0)
            > height + 3
        )

    @cached_property
    def _heights(self) -> FloatArray:
        heights = np.einsum("ni,ni->n", self.weights, self.corners[self.triangles, :, 2])
        return self.spread(heights, 0)

    @cached_property
    def relief(self) -> tuple[FloatArray, BoolArray]:
        """The brightness of each pixel, and where the surface folds or passes behind itself."""
        corners = self.corners
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.copysign(np.linalg.norm(normals, axis=1) + 1e-300, normals[:, 2])[:, None]
        normal = self.spread(normals[self.triangles].astype(np.float32), 0)
        height = self._heights
        creases = np.zeros_like(self.covered)
        for axis in (0, 1):
            before = np.roll(normal, 1, axis)
            creases |= np.abs(np.einsum("ijk,ijk->ij", normal, before)) < _CREASE
            steepness = np.minimum(normal[..., 2], before[..., 2])
            creases |= np.abs(height - np.roll(height, 1, axis)) * steepness > 3
        shade = np.where(self.covered, 0.68 + 0.32 * np.maximum(normal @ _LIGHT, 0), 1)
        return shade, creases & self.covered


def paint(
    axes: Any,
    picture: Picture,
    colours: IntArray,
    cells: IntArray | None,
    regions: Iterable[IntArray],
) -> None:
    """Show the covered pixels in these colours.

    Args:
        cells: For each covered pixel a number, with thin lines to be drawn where it changes.
        regions: Likewise, for bolder lines.
    """
    image = picture.spread(colours, 255).astype(np.float32) / 255
    outline = _edges(picture.covered)
    if picture.solid:
        image *= picture.relief[0][..., None]
        outline |= picture.relief[1]
    if cells is not None:
        outline |= _edges(picture.spread(cells, -1))
    for numbers in regions:
        borders = _edges(picture.spread(numbers.astype(np.int64), -1)) & ~_edges(picture.covered)
        outline |= borders | np.roll(borders, -1, 0) | np.roll(borders, -1, 1)
    dark = image[outline] @ [[0.3], [0.6], [0.1]] < 0.28
    image[outline] = 0.35 * image[outline] + 0.45 * dark
    axes.imshow(
        image, extent=picture.extent, origin="lower", aspect="auto", interpolation="hanning"
    )
    axes.set(xlim=picture.extent[:2], ylim=picture.extent[2:], box_aspect=picture.aspect)
    if (picture.view[:2].max(axis=1) < 1).any():
        _draw_triad(axes, picture.view)
    else:
        axes.set_xlabel("xyz"[picture.view[0].argmax()])
        axes.set_ylabel("xyz"[picture.view[1].argmax()])
        axes.spines[:].set_visible(False)
        axes.ticklabel_format(scilimits=(-3, 5))


def _edges(image: np.ndarray) -> BoolArray:
    """The pixels that differ from the one before them, in their row or their column."""
    edges = np.zeros(image.shape, bool)
    edges[1:] = image[1:] != image[:-1]
    edges[:, 1:] |= image[:, 1:] != image[:, :-1]
    return edges


def _draw_triad(axes: Any, view: FloatArray) -> None:
    """Arrows along x, y and z, in place of axes that a slanted view cannot have."""
    axes.set_axis_off()
    for name, direction in zip("xyz", view[:2].T, strict=True):
        if np.hypot(*direction) > 0.3:
            origin = np.array([-36.0, 24.0])
            axes.annotate(
                name,
                origin,
                origin + 34 * direction,
                xycoords="axes points",
                ha="center",
                va="center",
                annotation_clip=False,
                arrowprops={"arrowstyle": "<-", "color": "0.3", "shrinkA": 0, "shrinkB": 0},
            )
