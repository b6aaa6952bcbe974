"""What a case is: frozen records of checked input. Rank-local, and picklable without callables.

Shapes are those after `for_dimension`, where c is dim for elasticity and 1 otherwise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.formula import Value

Tags = tuple[str | int, ...]
AXES = ("x", "y", "z")


@dataclass(frozen=True)
class MeshSpec:
    """Either `file`, or `box` with its corners."""

    file: Path | None = None
    face_tags_file: Path | None = None
    box: tuple[int, ...] | None = None
    lower: tuple[float, ...] | None = None
    upper: tuple[float, ...] | None = None
    refine: int = 0


@dataclass(frozen=True)
class MaterialSpec:
    """Coefficients as the forms use them, everywhere (`default`) and by cell tag.

    poisson: conductivity. elasticity: mu, lambda (in-plane) and lambda_z, with
    sigma_zz = lambda_z div u in 2D. plate: rigidity, poisson and thickness (nan if unknown).
    `default` is None when the regions have to cover the mesh. `table` is [material] in the case
    file's own keys.
    """

    default: Mapping[str, float] | None
    regions: Mapping[str, Mapping[str, float]]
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
    `components` are the fixed ones, or None for all; the rest of `value` has no meaning.
    """

    key: str
    on: Tags | None
    where: Value | None
    type: str
    value: Value
    slope: Value | None = None
    components: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class LoadSpec:
    """`value` is (c,), but (c, dim) for flux and (1, 2, 2) for moment; `pressure` is (1,).

    `region` is the key `in`. `points` (m, dim) are a polyline or the places of a point load.
    `triangles` is (m, 3, 3).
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


@dataclass(frozen=True, eq=False)
class OutputSpec:
    """`probes` is (m, dim); m may be 0. `degree` overrides that of the file's cells."""

    file: Path | None
    probes: FloatArray
    degree: int | None = None


@dataclass(frozen=True)
class Origin:
    """The arguments that a case was made from, to which overrides apply."""

    data: Mapping[str, Any]
    folder: Path
    name: str | None


@dataclass(frozen=True, eq=False)
class Case:
    """A whole problem. `dim` is None until `for_dimension` has given the values their shapes."""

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

    def resolved(self) -> dict[str, Any]:
        """The case in the keys of its file, with defaults and absolute paths, fit for JSON."""
        tables = {
            "title": self.title or None,
            "problem": self.problem,
            "parameters": self.parameters or None,
            "mesh": _table(self.mesh),
            "material": self.material.table,
            "method": {**_table(self.method), "penalty": _or(self.method.penalty, "auto")},
            "boundary": [_boundary_table(boundary) for boundary in self.boundaries],
            "load": [_load_table(load) for load in self.loads],
            "exact": self.exact and _table(self.exact),
            "solver": _table(self.solver),
            "output": {**_table(self.output), "file": _or(self.output.file, False)},
        }
        return dict(_plain(tables))


def _or(item: object, otherwise: object) -> object:
    return otherwise if item is None else item


def _table(spec: Any) -> dict[str, Any]:
    return {entry.name: getattr(spec, entry.name) for entry in fields(spec) if entry.name != "key"}


def _boundary_table(boundary: BoundarySpec) -> dict[str, Any]:
    names = boundary.components and [AXES[axis] for axis in boundary.components]
    return {**_table(boundary), "components": names}


def _load_table(load: LoadSpec) -> dict[str, Any]:
    names = {"region": "in", "points": "at" if load.type == "point" else "points"}
    return {names.get(name, name): item for name, item in _table(load).items()}


def _plain(item: Any) -> Any:
    """Keep to the types of JSON, and drop the keys that are not set."""
    if isinstance(item, Value):
        return _plain(item.source)
    if isinstance(item, Mapping):
        pairs = ((name, _plain(entry)) for name, entry in item.items())
        return {name: entry for name, entry in pairs if entry is not None}
    if isinstance(item, list | tuple):
        return [_plain(entry) for entry in item]
    if isinstance(item, np.ndarray):
        return item.tolist()
    return str(item) if isinstance(item, Path) else item
