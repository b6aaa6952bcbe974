"""What a picture looks at: the surface or a slice, from where, and how deformed. Rank-local."""

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.output.digits import Report, number, resolution
from qopt_mpi.output.options import Options
from qopt_mpi.output.painting import Picture, viewpoint
from qopt_mpi.output.scene import Patches, Scene

OBLIQUE = (-58.0, 26.0)
# The automatic scale makes the largest displacement about this share of the body.
_DEFORMATION = 0.1
_CURVED_PATCHES = 20_000
# A surface that has less than this share of a field's range would hide what matters.
_DULL = 0.4


class Camera:
    """The triangles of a picture, and their pixels.

    Args:
        ends: The extremes of the field `chosen`; None if it has categories.
        inches: The most width and height of the picture.

    Attributes:
        plane: The axis and level of the slice, if it is one.
        scale: The factor on the displacement.
        notes: What the title says of all this.
        cells, points: The cell and the barycentric point that each covered pixel sees.
    """

    def __init__(
        self, scene: Scene, options: Options, chosen: str, ends: Report | None, inches: FloatArray
    ) -> None:
        self.scene, self.plane, self.window = scene, options.slice, options.window
        self.notes: list[str] = []
        elastic = scene.case.get("problem") == "elasticity" and "smoothed" in scene.fields
        patches = self._subject(options, chosen, None if elastic else ends)
        self.scale = 0.0
        if elastic and (options.scale or (options.scale is None and self.window is None)):
            while scene.degree > 1 and len(patches.cells) < _CURVED_PATCHES:
                patches = patches.quartered()
            self.scale = options.scale or self._automatic_scale(patches)
            self.notes += [f"displacement × {self.scale:g}"] * ("modes" not in scene.report)
        self.patches, solid = patches, scene.dim == 3 and self.plane is None
        view = viewpoint(*(options.view or OBLIQUE)) if solid else np.eye(3)
        if self.plane is not None:
            view = view[[*np.delete(np.arange(3), self.plane[0]), self.plane[0]]]
        corners = self.place(patches.cells, patches.corners)
        window = None if solid else self.window
        if window is not None:
            self._require(self._meets_window(corners, margin=0.0))
        self.picture = picture = Picture.of(corners, view, solid, inches, window)
        self._require(picture.covered)
        self.notes += ["not to scale"] * picture.stretched
        self.cells = patches.cells[picture.triangles]
        self.points = np.einsum(
            "ni,nij->nj", picture.weights, patches.corners.take(picture.triangles, axis=0)
        )

    def place(self, cells: IntArray, corners: FloatArray) -> FloatArray:
        """Where barycentric points (n, k, dim + 1) are drawn in space; shape (n, k, 3)."""
        points = np.zeros((*corners.shape[:2], 3))
        points[..., : self.scene.dim] = corners @ self.scene.corners[cells]
        return points + self.scale * self._shift(cells, corners) if self.scale else points

    def shows(self, points: FloatArray) -> BoolArray:
        """Which points (n, dim) of the body are in the window and on the slice."""
        shown = self._meets_window(points[:, None])
        if self.plane is not None:
            axis, level = self.plane
            shown &= np.abs(points[:, axis] - level) <= 1e-6 * np.ptp(self.scene.bounds[:, axis])
        return shown

    def locate(self, point: FloatArray) -> FloatArray:
        """Where a point of the body is drawn in space."""
        corners = self.scene.corners
        margin = 1e-9 * np.ptp(self.scene.bounds, axis=0)
        near = (corners.min(axis=1) <= point + margin) & (corners.max(axis=1) >= point - margin)
        cells = np.flatnonzero(near.all(axis=1))
        edges = (corners[cells, 1:] - corners[cells, :1]).swapaxes(1, 2)
        rest = np.linalg.solve(edges, (point - corners[cells, 0])[..., None])[..., 0]
        weights = np.column_stack([1 - rest.sum(axis=1), rest])
        best = [weights.min(axis=1).argmax()]
        return self.place(cells[best], weights[best, None])[0, 0]

    def _subject(self, options: Options, chosen: str, ends: Report | None) -> Patches:
        scene = self.scene
        wanted = self._meets_window(scene.corners, margin=0.0)
        self._require(wanted)
        if self.plane is None:
            patches = scene.surface(wanted)
            if scene.dim == 2 or ends is None or options.view or self.window is not None:
                return patches
            self.plane = self._telling_plane(patches, chosen, ends)
            if self.plane is None:
                return patches
        axis, level = self.plane
        self.notes.insert(
            0, f"{'xyz'[axis]} = {number(level, 7, resolution(np.ptp(scene.bounds[:, axis]), 4))}"
        )
        patches = scene.section(axis, level)
        self._require(wanted[patches.cells])
        return patches[wanted[patches.cells]]

    def _telling_plane(
        self, surface: Patches, chosen: str, ends: Report
    ) -> tuple[int, float] | None:
        """A plane through the field's peak, if the surface shows little of the field."""
        scene = self.scene
        points = np.concatenate([surface.corners, surface.corners.mean(axis=1, keepdims=True)], 1)
        outer = scene.scalar(chosen, np.repeat(surface.cells, 4), points.reshape(-1, 4))
        span, typical = ends["max"] - ends["min"], float(np.median(outer))
        if span <= 1e-7 * abs(ends["max"]):
            return None
        peak = ends["at_max" if ends["max"] - typical > typical - ends["min"] else "at_min"]
        # A line through the body, such as a well, shows on the surface as a mere dot.
        lines = [m for m in scene.marks if m.label == "load" and m.corners.shape[1] == 2]
        if not (
            np.ptp(outer) < _DULL * span
            or (lines and np.percentile(np.abs(outer - typical), 90) < _DULL * span / 2)
        ):
            return None
        if np.ptp(outer) < 1e-9 * span:
            self.notes.append(f"{number(typical, 6, 1e-9 * span)} on the surface")
        # The plane that holds the most of the lines; z if that says nothing.
        extents = np.ptp(scene.bounds, axis=0)
        offsets = [
            np.abs(m.corners @ scene.corners[m.cells] - peak).mean(axis=(0, 1)) for m in lines
        ]
        axis = 2 - int((sum(offsets, np.zeros(3)) / extents.max()).round(3)[::-1].argmin())
        return axis, float(peak[axis])

    def _automatic_scale(self, patches: Patches) -> float:
        largest = np.linalg.norm(self._shift(patches.cells, patches.corners), axis=2).max()
        size = np.ptp(self.scene.bounds, axis=0).max()
        return float(f"{_DEFORMATION * size / largest:.1g}") if largest > 1e-290 else 1.0

    def _shift(self, cells: IntArray, corners: FloatArray) -> FloatArray:
        flat = corners.reshape(-1, self.scene.dim + 1)
        shift = self.scene.evaluate("smoothed", np.repeat(cells, corners.shape[1]), flat)
        return np.nan_to_num(shift).reshape(*corners.shape[:2], 3)

    def _meets_window(self, corners: FloatArray, margin: float = 1e-9) -> BoolArray:
        """Whether the boxes around simplices (n, k, d) overlap the window."""
        if self.window is None:
            return np.ones(len(corners), bool)
        low, high = self.window[:, : corners.shape[2]]
        margin *= np.ptp(self.scene.bounds, axis=0).max()
        inside = (corners.max(axis=1) > low - margin) & (corners.min(axis=1) < high + margin)
        return np.asarray(inside.all(axis=1))

    def _require(self, shown: BoolArray) -> None:
        if not shown.any():
            low, high = map(format_point, self.scene.bounds)
            raise InputError(f"the window shows nothing of the mesh, which is from {low} to {high}")
