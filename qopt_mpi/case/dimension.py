"""The checks that need the dimension of the mesh, and the final shapes of values."""

from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case.model import AXES, BoundarySpec, Case, ExactSpec, LoadSpec
from qopt_mpi.case.table import comma_advice
from qopt_mpi.errors import InputError
from qopt_mpi.formula import Value

Shape = tuple[int, ...]


def for_dimension(case: Case, dim: int) -> Case:
    """Check a case against the mesh's dimension, shape its values, and derive [exact]."""
    if case.dim == dim:
        return case
    _check_problem(case, dim)
    components = dim if case.problem == "elasticity" else 1
    return replace(
        case,
        dim=dim,
        boundaries=tuple(_boundary(boundary, components, dim) for boundary in case.boundaries),
        loads=tuple(_load(load, components, dim) for load in case.loads),
        exact=case.exact and _exact(case.exact, components, dim, case.problem == "plate"),
        output=replace(case.output, probes=_points(case.output.probes, "output.probes", dim)),
    )


def _check_problem(case: Case, dim: int) -> None:
    found = f"but the mesh is {dim}D"
    if case.problem == "plate" and dim != 2:
        raise InputError(f'problem = "plate" needs a 2D mesh of the mid-surface, {found}')
    if case.problem == "elasticity":
        if dim == 1:
            raise InputError(f'problem = "elasticity" needs a 2D or 3D mesh, {found}')
        if dim == 3 and case.method.degree > 1:
            raise InputError(f"method.degree above 1 needs a 2D mesh in elasticity, {found}")
        if dim == 3 and "plane" in case.material.table:
            raise InputError(f"material.plane is for 2D meshes, {found}; remove it")


def _boundary(boundary: BoundarySpec, components: int, dim: int) -> BoundarySpec:
    value, fixed = boundary.value, boundary.components
    if fixed is not None:
        if fixed[-1] >= dim:
            raise InputError(
                f"{boundary.key}.components names {AXES[fixed[-1]]}, but the mesh is {dim}D"
            )
        if len(fixed) < dim and (value.takes_any_shape or _fits(value.shape, (len(fixed),))):
            value = value.scattered(fixed, dim)
        elif len(fixed) < dim and not (value.is_zero or _fits(value.shape, (dim,))):
            raise InputError(
                f"{value.key} must have one entry for each of the {len(fixed)} `components`, "
                f"or all {dim}, but is {_in_words(value.shape)}"
            )
    return replace(
        boundary,
        where=boundary.where and _shaped(boundary.where, (), dim),
        value=_shaped(value, (components,), dim),
        slope=boundary.slope and _shaped(boundary.slope, (1,), dim),
    )


def _load(load: LoadSpec, components: int, dim: int) -> LoadSpec:
    if load.type == "surface" and dim != 3:
        raise InputError(
            f"{load.key}: a surface load needs a 3D mesh, but this one is {dim}D; "
            "use a volume load on cells, or a line or face load on curves"
        )
    derivatives = {"flux": (dim,), "moment": (dim, dim)}.get(load.type, ())
    key = f"{load.key}.{'at' if load.type == 'point' else 'points'}"
    return replace(
        load,
        value=load.value and _shaped(load.value, (components, *derivatives), dim),
        pressure=load.pressure and _shaped(load.pressure, (1,), dim),
        where=load.where and _shaped(load.where, (), dim),
        points=None if load.points is None else _points(load.points, key, dim),
    )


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
    value.check_dimension(dim)
    if value.takes_any_shape or _fits(value.shape, shape):
        return value.reshaped(shape)
    if value.shape == () and value.is_zero:
        return replace(Value.constant(np.zeros(shape), value.key), source=value.source)
    wanted = _squeezed(shape)
    advice = comma_advice(value.shape[-1], (1, *wanted)[-1]) if value.shape else ""
    raise InputError(
        f"{value.key} must be {_in_words(wanted)} on this {dim}D mesh, "
        f"but is {_in_words(value.shape)}{advice}"
    )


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
            f"not {found}{several}{comma_advice(found, dim)}"
        )
    return points
