"""The table [mesh]."""

import math
from collections.abc import Mapping

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.case.model import MeshArrays, MeshSpec, ShapeSpec
from qopt_mpi.case.problems import ProblemKeys
from qopt_mpi.case.table import Table, comma_advice
from qopt_mpi.errors import InputError

MAX_REFINE = 40
MAX_DIVISIONS = 2**53
# Each source of a mesh, with the keys that go with it.
SOURCES = {
    "file": ("file", "face_tags_file", "name", "size", "scale", "merge"),
    "box": ("box", "lower", "upper"),
    "points": ("points", "cells", "cell_tags", "face_tags", "scale", "merge"),
}
_COMMON = ("refine", "axisymmetric", "shape")
_CAD = {".step", ".stp", ".brep", ".brp", ".iges", ".igs"}


def read_mesh(
    table: Table, problem: ProblemKeys, parameters: Mapping[str, float | str]
) -> MeshSpec:
    """Check [mesh]. The file is not opened."""
    homes = {name: source for source, names in reversed(SOURCES.items()) for name in names}
    table.allow((*sorted(homes), *_COMMON), {"shapes": "each is headed [[mesh.shape]]"})
    has_arrays = "points" in table or "cells" in table
    source = table.one_of("file", "box", *["points"] * has_arrays)
    advice = {name: f"it goes with `{home}`, not with `{source}`" for name, home in homes.items()}
    table.allow((*SOURCES[source], *_COMMON), advice)
    box, lower, upper = _box(table) if source == "box" else (None, None, None)
    spec = MeshSpec(
        file=table.path("file"),
        face_tags_file=table.path("face_tags_file"),
        box=box,
        lower=lower,
        upper=upper,
        refine=table.integer("refine", 0, MAX_REFINE, 0),
        scale=table.positive("scale") or 1.0,
        merge=table.flag("merge"),
        name=table.text("name"),
        size=table.positive("size"),
        axisymmetric=table.flag("axisymmetric"),
        shapes=tuple(_shape(entry, parameters) for entry in table.entries("shape")),
        arrays=_arrays(table) if source == "points" else None,
    )
    if spec.size and spec.file and not _CAD & {suffix.lower() for suffix in spec.file.suffixes}:
        raise InputError(
            f"mesh.size is for STEP and BREP files, but {spec.file.name} is named like a mesh; "
            "make a mesh finer with `refine`"
        )
    if spec.axisymmetric and not problem.has_axisymmetry:
        raise InputError(f"mesh.axisymmetric is not allowed here: {problem.lacks_it}")
    return spec


def _box(table: Table) -> tuple[tuple[int, ...], tuple[float, ...], tuple[float, ...]]:
    counts = table.numbers("box")
    if len(counts) > 3 or not all(count.is_integer() and count >= 1 for count in counts):
        raise InputError("mesh.box must be 1, 2 or 3 positive whole numbers, such as [32, 32]")
    if max(counts) > MAX_DIVISIONS:
        raise InputError(f"mesh.box is too large: {max(counts):g} divisions cannot fit in memory")
    lower, upper = (_corner(table, *corner, len(counts)) for corner in (("lower", 0), ("upper", 1)))
    if not all(0 < high - low < math.inf for low, high in zip(lower, upper, strict=True)):
        raise InputError(
            f"mesh.upper {list(upper)} must exceed mesh.lower {list(lower)} in every direction, "
            "by a finite length"
        )
    return tuple(map(int, counts)), lower, upper


def _corner(table: Table, name: str, default: float, dim: int) -> tuple[float, ...]:
    corner = table.numbers(name) if name in table else (float(default),) * dim
    if len(corner) != dim:
        raise table.wrong(name, f"a list of {dim}, like mesh.box", comma_advice(corner, dim))
    return corner


def _shape(table: Table, parameters: Mapping[str, float | str]) -> ShapeSpec:
    table.allow(("on", "level"))
    on, level = table.tags(table.one_of("on")), table.value(table.one_of("level"))
    assert on is not None and level is not None
    if level.shape != () or level.degree == 0:
        raise table.wrong("level", 'one formula of position, such as "hypot(x, y) - 1"')
    return ShapeSpec(table.key, on, level, parameters)


def _arrays(table: Table) -> MeshArrays:
    points = table.array("points")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        raise InputError(
            "mesh.points must have a row of 1, 2 or 3 coordinates for each point, "
            f"but has the shape {points.shape}"
        )
    cells = _indices(table, table.one_of("cells"), len(points), "points")
    if cells.ndim != 2 or not cells.size or cells.shape[1] < 2:
        raise InputError(
            f"mesh.cells must have a row of vertices for each cell, but has the shape {cells.shape}"
        )
    by_cell, by_face = table.table("cell_tags"), table.table("face_tags")
    return MeshArrays(
        points,
        cells,
        {name: _indices(by_cell, name, len(cells), "cells").ravel() for name in by_cell.data},
        {name: _faces(by_face, name, points.shape) for name in by_face.data},
    )


def _faces(table: Table, name: str, points: tuple[int, ...]) -> IntArray:
    faces = _indices(table, name, points[0], "points")
    if faces.ndim > 2:
        raise InputError(f"{table.key_of(name)} must have a row of vertices for each face")
    if not faces.size:
        return faces.reshape(0, points[1])
    return faces.reshape(-1, 1) if points[1] == 1 else np.atleast_2d(faces)


def _indices(table: Table, name: str, count: int, things: str) -> IntArray:
    numbers = table.array(name)
    bad = (numbers < 0) | (numbers >= count) | (numbers != np.floor(numbers))
    if bad.any():
        raise InputError(
            f"{table.key_of(name)} holds {numbers[bad].flat[0]:g}, "
            f"but the {things} are numbered from 0 to {count - 1}"
        )
    return numbers.astype(np.int64)
