"""What a case is: frozen records of checked input. Rank-local, and picklable without callables.

Shapes are those after `for_dimension`, where c is dim for elasticity and 1 otherwise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.case.moduli import Modulus
from qopt_mpi.case.uses import Origin, dependent_keys
from qopt_mpi.formula import Value

Tags = tuple[str | int, ...]
AXES = ("x", "y", "z")
# `resolved` gives only the shape of a longer array from Python, which then starts like this.
_MOST_NUMBERS = 100_000
LEFT_OUT = "<array of shape"


def _quiet(default: Any) -> Any:
    """A field that `resolved` leaves out while it has its default."""
    return field(default=default, metadata={"quiet": True})


@dataclass(frozen=True)
class ShapeSpec:
    """The faces `on` stand for the surface where `level` () is zero.

    `parameters` are the case's, which the formula may use.
    """

    key: str
    on: Tags
    level: Value
    parameters: Mapping[str, float | str] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """A mesh from Python. All numbers count from 0, and are in range.

    `points` is (n, 1 to 3) and `cells` (m, k). A cell tag lists cells, and a face tag has a row of
    vertices for each face.
    """

    points: FloatArray
    cells: IntArray
    cell_tags: Mapping[str, IntArray]
    face_tags: Mapping[str, IntArray]


@dataclass(frozen=True)
class MeshSpec:
    """One of `file`, `box` with its corners, and `arrays`. `size` is in the scaled units."""

    file: Path | None = None
    face_tags_file: Path | None = None
    box: tuple[int, ...] | None = None
    lower: tuple[float, ...] | None = None
    upper: tuple[float, ...] | None = None
    refine: int = 0
    scale: float = _quiet(1.0)
    merge: bool = _quiet(False)
    name: str | None = None
    size: float | None = None
    axisymmetric: bool = _quiet(False)
    shapes: tuple[ShapeSpec, ...] = ()
    arrays: MeshArrays | None = None


@dataclass(frozen=True)
class MaterialSpec:
    """Coefficients as the forms use them, everywhere (`default`) and by cell tag.

    poisson: conductivity. elasticity: mu, lambda (in-plane) and lambda_z, with
    sigma_zz = lambda_z div u in 2D; or stiffness. plate: rigidity, poisson and thickness (nan if
    unknown). The optional keys are there as they are given.
    `default` is None when the regions have to cover the mesh. `table` is [material] in the case
    file's own keys.
    """

    default: Mapping[str, float | Modulus] | None
    regions: Mapping[str, Mapping[str, float | Modulus]]
    table: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class MethodSpec:
    """`penalty` is None for automatic; `smoother` may still be "auto"."""

    degree: int
    variant: str
    penalty: float | None
    smoother: str
    averaging: str


@dataclass(frozen=True)
class BoundarySpec:
    """Exactly one of `on` and `where` () is set. `value` is (c,), zero where it has no meaning.

    `slope` (1,) is the outward normal derivative: set for clamped and symmetry edges only.
    `components` are those acted on, or None for all; the rest of `value` has no meaning.
    Convection has its ambient value as `value`, and `coefficient` (1,). A spring's `coefficient` is
    its stiffness, (1,) or (c,). `normal` marks a normal spring, or a roller, with `value` (1,).
    `inner` lets `where` take inner faces.
    """

    key: str
    on: Tags | None
    where: Value | None
    type: str
    value: Value
    slope: Value | None = None
    components: tuple[int, ...] | None = None
    coefficient: Value | None = None
    normal: bool = False
    inner: bool = _quiet(False)


@dataclass(frozen=True, eq=False)
class SupportSpec:
    """Exactly one of `at` (m, dim), the polyline `points` (m, dim) and `on` is set.

    `value` (c,) is the settlement. `stiffness` is (1,) or (c,), for each point or by length, and
    None if rigid. `components` are those held, or None for all. `is_list`: `at` was written as one.
    """

    key: str
    value: Value
    at: FloatArray | None = None
    points: FloatArray | None = None
    on: Tags | None = None
    stiffness: Value | None = None
    components: tuple[int, ...] | None = None
    name: str | None = None
    is_list: bool = False

    @property
    def label(self) -> str:
        """What reports call it."""
        return self.name or self.key


@dataclass(frozen=True, eq=False)
class LoadSpec:
    """`value` is (c,), but (c, dim) for flux and dipole, and (1, 2, 2) for moment.

    `total` (c,) is constant, `pressure` and temperatures are (1,), and `values` has the entries of
    one `value` in each row. `region` is the key `in`. `points` (m, dim) are a polyline, or the key
    `at`. `segments` is (m, 2, dim) and `triangles` (m, 3, 3).
    """

    key: str
    type: str
    value: Value | None = None
    pressure: Value | None = None
    region: Tags | None = None
    on: Tags | None = None
    where: Value | None = None
    points: FloatArray | None = None
    triangles: FloatArray | None = None
    file: Path | None = None
    quadrature: int | None = None
    total: Value | None = None
    values: FloatArray | None = None
    segments: FloatArray | None = None
    radius: float | None = None
    reference: Value | None = None
    inner: bool = _quiet(True)


@dataclass(frozen=True)
class ExactSpec:
    """`value` (c,), `gradient` (c, dim), and for plates `hessian` (1, 2, 2)."""

    value: Value
    gradient: Value | None = None
    hessian: Value | None = None


@dataclass(frozen=True)
class SolverSpec:
    """`type` is auto, iterative or direct."""

    rtol: float = 1e-8
    type: str = "auto"
    max_iterations: int | None = None


@dataclass(frozen=True)
class AdaptSpec:
    """`goal` is energy, probes, stresses or reactions. The others are None unless given."""

    tolerance: float | None = None
    goal: str = "energy"
    max_unknowns: int | None = None

    @property
    def target(self) -> float:
        """The relative error to aim at. Missing it is a failure only if `tolerance` was given."""
        return self.tolerance or 1e-2


@dataclass(frozen=True)
class SweepSpec:
    """For each parameter its number or formula in each case."""

    values: Mapping[str, tuple[float | str, ...]]
    names: tuple[str, ...] | None = None

    @property
    def count(self) -> int:
        """The number of cases."""
        return len(next(iter(self.values.values())))

    def parameters(self, index: int) -> dict[str, float | str]:
        """Those of one case."""
        return {name: values[index] for name, values in self.values.items()}


@dataclass(frozen=True)
class LineSpec:
    """A line of `count` equally spaced probes."""

    key: str
    start: tuple[float, ...]
    end: tuple[float, ...]
    count: int

    @property
    def points(self) -> FloatArray:
        """Shape (count, dim)."""
        return np.linspace(self.start, self.end, self.count)


@dataclass(frozen=True, eq=False)
class OutputSpec:
    """`probes` is (m, dim); m may be 0. `degree` overrides that of the file's cells."""

    file: Path | None
    probes: FloatArray
    degree: int | None = None
    estimate: bool = _quiet(True)
    bound: bool = _quiet(False)
    quantity: str | None = None
    lines: tuple[LineSpec, ...] = ()
    csv: Path | None = None
    extremes: bool = _quiet(True)


@dataclass(frozen=True, eq=False)
class Case:
    """A whole problem. `dim` is None until `for_dimension` has given the values their shapes.

    With a sweep, the parameters and all records are those of its first case.
    """

    problem: str
    mesh: MeshSpec
    material: MaterialSpec
    method: MethodSpec
    boundaries: tuple[BoundarySpec, ...]
    loads: tuple[LoadSpec, ...]
    exact: ExactSpec | None
    solver: SolverSpec
    output: OutputSpec
    parameters: Mapping[str, float | str]
    origin: Origin = field(repr=False)
    source: Path | None = None
    title: str = ""
    dim: int | None = None
    supports: tuple[SupportSpec, ...] = ()
    adapt: AdaptSpec | None = None
    sweep: SweepSpec | None = None

    def records(self) -> dict[str, Any]:
        """Its tables and entries, by their keys: "mesh", "load[3]"."""
        tables = ("mesh", "material", "method", "exact", "solver", "adapt", "output")
        entries: tuple[Any, ...] = (*self.boundaries, *self.supports, *self.loads)
        return {name: getattr(self, name) for name in tables} | {e.key: e for e in entries}

    def resolved(self) -> dict[str, Any]:
        """The case in the keys of its file, with defaults and absolute paths, fit for JSON."""
        most = _MOST_NUMBERS if self.source is None else math.inf
        tables = {
            "title": self.title or None,
            "problem": self.problem,
            "parameters": self.parameters or None,
            "mesh": _mesh_table(self.mesh, most),
            "material": self.material.table,
            "method": {**_table(self.method), "penalty": _or(self.method.penalty, "auto")},
            "boundary": [_boundary_table(boundary) for boundary in self.boundaries],
            "support": [_support_table(support) for support in self.supports] or None,
            "load": [_load_table(load, most) for load in self.loads],
            "exact": self.exact and _table(self.exact),
            "solver": _table(self.solver),
            "adapt": self.adapt and _table(self.adapt),
            "sweep": self.sweep and {**self.sweep.values, "names": self.sweep.names},
            "output": _output_table(self.output),
        }
        resolved = dict(_plain(tables))
        # What is swept stays a formula, where the records hold the first case's number.
        swept = dependent_keys(self.origin, self.sweep.values) if self.sweep else ()
        for table, key in sorted(swept):
            if table != "parameters":
                _entry(resolved, table)[key] = _plain(_entry(self.origin.data, table)[key])
        return resolved


def _or(item: object, otherwise: object) -> object:
    return otherwise if item is None else item


def _entry(tables: Mapping[str, Any], key: str) -> Any:
    name, _, index = key.rstrip("]").partition("[")
    return tables[name][int(index)] if isinstance(tables[name], list) else tables[name]


@cache
def _fields(kind: type) -> list[tuple[str, object]]:
    """Each name with the value that is left out."""
    return [(f.name, f.default if f.metadata else None) for f in fields(kind) if f.name != "key"]


def _table(spec: Any, **renamed: str) -> dict[str, Any]:
    """The fields that are set. One that is renamed to "" is dropped."""
    return {
        key: item
        for name, quiet in _fields(type(spec))  # type: ignore[arg-type]
        if (item := getattr(spec, name)) is not None
        and (quiet is None or item != quiet)
        and (key := renamed.get(name, name))
    }


def _short(array: Any, most: float) -> Any:
    return f"{LEFT_OUT} {array.shape}>" if array.size > most else array


def _mesh_table(mesh: MeshSpec, most: float) -> dict[str, Any]:
    shapes = [_table(shape, parameters="") for shape in mesh.shapes]
    table = {**_table(mesh, shapes="", arrays=""), "shape": shapes or None}
    for key, item in (_table(mesh.arrays) if mesh.arrays else {}).items():
        if isinstance(item, Mapping):
            table[key] = {name: _short(array, most) for name, array in item.items()}
        else:
            table[key] = _short(item, most)
    return table


def _axes(components: tuple[int, ...] | None) -> list[str] | None:
    return [AXES[axis] for axis in components] if components else None


def _boundary_table(spec: BoundarySpec) -> dict[str, Any]:
    renamed = {"convection": {"value": "ambient"}, "spring": {"coefficient": "stiffness"}}
    names = ["normal"] if spec.normal and spec.type == "spring" else _axes(spec.components)
    return {**_table(spec, normal="", **renamed.get(spec.type, {})), "components": names}


def _support_table(spec: SupportSpec) -> dict[str, Any]:
    at = spec.at if spec.at is None or spec.is_list else spec.at[0]
    return {**_table(spec, is_list=""), "at": at, "components": _axes(spec.components)}


def _load_table(spec: LoadSpec, most: float) -> dict[str, Any]:
    table = _table(spec, region="in", points="at" if spec.type in ("point", "dipole") else "points")
    if spec.values is not None:
        is_column = spec.values.shape[1:] == (1,)
        table["values"] = _short(spec.values[:, 0] if is_column else spec.values, most)
    if spec.segments is not None:
        table["segments"] = _short(spec.segments, most)
    return table


def _output_table(spec: OutputSpec) -> dict[str, Any]:
    lines = [_table(line, start="from", end="to") for line in spec.lines]
    return {"file": False, **_table(spec), "lines": lines or None}


def _plain(item: Any) -> Any:
    """Keep to the types of JSON, and drop the keys that are not set."""
    if type(item) in (float, int, str, bool):
        return item
    if isinstance(item, np.ndarray):
        return item.tolist()
    if isinstance(item, Value):
        return _plain(item.source)
    if isinstance(item, dict | Mapping):
        pairs = ((name, _plain(entry)) for name, entry in item.items())
        return {name: entry for name, entry in pairs if entry is not None}
    if isinstance(item, list | tuple):
        return [_plain(entry) for entry in item]
    return str(item) if isinstance(item, Path) else item
