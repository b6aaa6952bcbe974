"""The checks that need the dimension of the mesh, and the final shapes of values."""

import math
from collections.abc import Container
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case.model import (
    AXES,
    BoundarySpec,
    Case,
    ExactSpec,
    LoadSpec,
    OutputSpec,
    SupportSpec,
)
from qopt_mpi.case.problems import PROBLEMS
from qopt_mpi.case.table import comma_advice
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Value

Shape = tuple[int, ...]
Record = TypeVar("Record")


def for_dimension(case: Case, dim: int, shaped: Container[str] = ()) -> Case:
    """Check a case against the mesh's dimension, shape its values, and derive [exact].

    Args:
        shaped: The keys of records that have their shapes already.
    """
    if case.dim == dim:
        return case
    _check_problem(case, dim)
    c = dim if PROBLEMS[case.problem].is_vector else 1
    exact = case.exact
    if exact is not None and "exact" not in shaped:
        exact = _exact(exact, c, dim, case.problem == "plate")
    return replace(
        case,
        dim=dim,
        boundaries=tuple(e if e.key in shaped else _boundary(e, c, dim) for e in case.boundaries),
        supports=tuple(e if e.key in shaped else _support(e, c, dim) for e in case.supports),
        loads=tuple(e if e.key in shaped else _load(e, c, dim) for e in case.loads),
        exact=exact,
        output=case.output if "output" in shaped else _output(case.output, dim),
    )


def _check_problem(case: Case, dim: int) -> None:
    found, degrees = f"but the mesh is {dim}D", PROBLEMS[case.problem].degrees
    if dim not in degrees:
        needed = " or ".join(f"{each}D" for each in degrees)
        what = " of the mid-surface" * (case.problem == "plate")
        raise InputError(f'problem = "{case.problem}" needs a {needed} mesh{what}, {found}')
    if case.method.degree not in degrees[dim] and case.method.variant != "continuous":
        raise InputError(
            f"method.degree above {degrees[dim][-1]} needs a 2D mesh in {case.problem}, {found}; "
            'or variant = "continuous"'
        )
    if dim == 3 and case.method.penalty == 0:
        raise InputError("method.penalty cannot be 0 in 3D, where nothing else joins the cells")
    if dim == 3 and "plane" in case.material.table:
        raise InputError(f"material.plane is for 2D meshes, {found}; remove it")
    if dim != 2 and case.mesh.axisymmetric:
        raise InputError(f"mesh.axisymmetric needs a 2D mesh of the section, {found}")
    for shape in case.mesh.shapes:
        if dim == 1:
            raise InputError(f"{shape.key} needs a 2D or 3D mesh, {found}")
        shape.level.check_dimension(dim)


def _boundary(spec: BoundarySpec, components: int, dim: int) -> BoundarySpec:
    _check_components(spec, dim)
    acting = 1 if spec.normal else components
    return replace(
        spec,
        where=spec.where and _shaped(spec.where, (), dim),
        value=_by_component(spec.value, spec, acting if spec.type == "roller" else components, dim),
        slope=spec.slope and _shaped(spec.slope, (1,), dim),
        coefficient=spec.coefficient and _stiffness(spec.coefficient, spec, acting, dim),
    )


def _support(spec: SupportSpec, components: int, dim: int) -> SupportSpec:
    _check_components(spec, dim)
    return replace(
        spec,
        at=None if spec.at is None else _points(spec.at, f"{spec.key}.at", dim),
        points=None if spec.points is None else _points(spec.points, f"{spec.key}.points", dim),
        value=_by_component(spec.value, spec, components, dim),
        stiffness=spec.stiffness and _stiffness(spec.stiffness, spec, components, dim),
    )


def _check_components(spec: BoundarySpec | SupportSpec, dim: int) -> None:
    if spec.components and spec.components[-1] >= dim:
        axis = AXES[spec.components[-1]]
        raise InputError(f"{spec.key}.components names {axis}, but the mesh is {dim}D")


def _by_component(value: Value, spec: BoundarySpec | SupportSpec, count: int, dim: int) -> Value:
    """All `count` entries, of a value that may list those of `components` only."""
    chosen = spec.components
    if chosen is not None and len(chosen) < dim:
        if value.takes_any_shape or _fits(value.shape, (len(chosen),)):
            value = value.scattered(chosen, dim)
        elif not (value.is_zero or _fits(value.shape, (dim,))):
            raise InputError(
                f"{value.key} must have one entry for each of the {len(chosen)} `components`, "
                f"or all {dim}, but is {_in_words(value.shape)}"
            )
    return _shaped(value, (count,), dim)


def _stiffness(value: Value, spec: BoundarySpec | SupportSpec, count: int, dim: int) -> Value:
    if _fits(value.shape, ()):
        return _shaped(value, (1,), dim)
    return _by_component(value, spec, count, dim)


def _load(load: LoadSpec, components: int, dim: int) -> LoadSpec:
    kind, key = load.type, load.key
    if kind == "surface" and dim != 3:
        raise InputError(
            f"{key}: a surface load needs a 3D mesh, but this one is {dim}D; "
            "use a volume load on cells, or a line or face load on curves"
        )
    if kind == "line" and load.radius and dim != 3:
        raise InputError(
            f"{key}.radius makes a line a tube, which needs a 3D mesh; "
            f"on this {dim}D mesh the value at a line is finite without it"
        )
    derivatives = {"flux": (dim,), "dipole": (dim,), "moment": (dim, dim)}.get(kind, ())
    shape = (1,) if kind == "temperature" else (components, *derivatives)
    changes: dict[str, Any] = {}
    count, things = None, "point" if kind in ("point", "dipole") else "segment"
    if load.points is not None:
        _points(load.points, f"{key}.{'at' if things == 'point' else 'points'}", dim)
        count = len(load.points) - (things == "segment")
    if load.segments is not None:
        _points(load.segments[0], f"{key}.segments", dim)
        count = len(load.segments)
    if load.values is not None:
        changes["values"] = _values(load.values, f"{key}.values", count, things, math.prod(shape))
    if load.value and count and count > 1 and _fits(load.value.shape, (count, *shape)):
        raise InputError(
            f"{key}.value must be {_in_words(_squeezed(shape))}, which every {things} carries; "
            f"write `values` to give each of the {count} its own"
        )
    shapes = {"value": shape, "total": shape, "pressure": (1,), "reference": (1,), "where": ()}
    for name, wanted in shapes.items():
        if (value := getattr(load, name)) is not None:
            changes[name] = _shaped(value, wanted, dim)
    return _changed(load, **changes)


def _values(values: FloatArray, key: str, count: int | None, things: str, size: int) -> FloatArray:
    """`count` is None where the points or segments are in a file."""
    if not values.size or not _fits(values.shape, (count or values.size // size, size)):
        each = "one number" if size == 1 else f"a list of {size}"
        number = f"each of the {count} {things}s" if count and count > 1 else f"each {things}"
        advice = comma_advice(values.tolist(), count) if count and values.ndim == size == 1 else ""
        raise InputError(
            f"{key} must have {each} for {number}, but is {_in_words(values.shape)}{advice}"
        )
    return values.reshape(-1, size)


def _output(output: OutputSpec, dim: int) -> OutputSpec:
    for line in output.lines:
        for name, point in (("from", line.start), ("to", line.end)):
            _points(np.array([point]), f"{line.key}.{name}", dim)
    return replace(output, probes=_points(output.probes, "output.probes", dim))


def _exact(exact: ExactSpec, components: int, dim: int, is_plate: bool) -> ExactSpec:
    value = _shaped(exact.value, (components,), dim)
    gradient = _shaped(exact.gradient or value.gradient(dim), (components, dim), dim)
    if not is_plate:
        return ExactSpec(value, gradient)
    hessian = exact.hessian
    if hessian is None:
        use_value = gradient.functions and not value.functions
        hessian = (value.gradient(dim) if use_value else gradient).gradient(dim)
    return ExactSpec(value, gradient, _shaped(hessian, (1, dim, dim), dim))


def _shaped(value: Value, shape: Shape, dim: int) -> Value:
    if type(value.source) in (float, int) and value.shape == () and shape == (1,):
        return _changed(value, shape=shape)
    value.check_dimension(dim)
    if value.takes_any_shape or _fits(value.shape, shape):
        return _changed(value, shape=shape)
    if value.shape == () and value.is_zero:
        return replace(Value.constant(np.zeros(shape), value.key), source=value.source)
    wanted = _squeezed(shape)
    advice = comma_advice(_first_row(value.source), (1, *wanted)[-1]) if value.shape else ""
    raise InputError(
        f"{value.key} must be {_in_words(wanted)} on this {dim}D mesh, "
        f"but is {_in_words(value.shape)}{advice}"
    )


def _changed(record: Record, **changes: Any) -> Record:
    """dataclasses.replace at a tenth of its cost, for what a case may have thousands of."""
    new = object.__new__(type(record))
    vars(new).update(vars(record), **changes)
    return new


def _first_row(item: Any) -> list[Any]:
    if not isinstance(item, list):
        return []
    return _first_row(item[0]) if isinstance(item[0], list) else item


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _fits(shape: Shape, wanted: Shape) -> bool:
    return _squeezed(shape) == _squeezed(wanted)


def _in_words(shape: Shape) -> str:
    if len(shape) == 2:
        return f"{shape[0]} rows of {shape[1]}"
    return f"a list of {' by '.join(map(str, shape))}" if shape else "a single number or formula"


def _points(points: FloatArray, key: str, dim: int) -> FloatArray:
    if not len(points):
        return np.zeros((0, dim))
    found = points.shape[1]
    if found != dim:
        several = ". Several points are written [[0.25], [0.5]]" if dim == 1 else ""
        raise InputError(
            f"{key}: a point of this {dim}D mesh has {dim} coordinate{'s' * (dim > 1)}, "
            f"not {found}{several}{comma_advice(points[0].tolist(), dim)}"
        )
    return points
