"""The table of load types: from an entry of the case to a functional. All collective."""

from collections.abc import Callable

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case import Case, LoadSpec
from qopt_mpi.driver.selection import select_cells, select_faces
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.quadrature import Batch, face_pieces
from qopt_mpi.formula import Value
from qopt_mpi.loads.functionals import (
    CellLoad,
    Density,
    Load,
    PieceLoad,
    PolynomialLoad,
    SingularLoad,
    along,
    pressure,
)
from qopt_mpi.mesh.readers import read_stl
from qopt_mpi.mesh.search.lines import cut_segments
from qopt_mpi.mesh.search.points import locate
from qopt_mpi.mesh.search.surfaces import cut_triangles
from qopt_mpi.parallel import on_root, together

# Equispaced interpolation of higher degree loses digits that Gauss rules keep.
_MOST_INTERPOLATED = 6


def make_loads(case: Case, form: Form) -> list[tuple[LoadSpec, Load]]:
    """The loads of a case. All point loads become one, since there may be thousands."""
    points = [spec for spec in case.loads if spec.type == "point"]
    loads = [(s, _TYPES[s.type](s, case, form)) for s in case.loads if s.type != "point"]
    return [*loads, (points[0], _points(points, form))] if points else loads


def exact_derivatives(case: Case) -> list[Value]:
    """u, ∇u and, for plates, D²u."""
    assert case.exact is not None
    given = (case.exact.value, case.exact.gradient, case.exact.hessian)
    return [value for value in given if value is not None]


def _degree(spec: LoadSpec, value: Value, form: Form) -> int:
    """The degree of data that the rule must integrate exactly."""
    wanted = max(2, form.basis.degree, spec.quadrature or 0)
    return wanted if value.degree is None else min(wanted, value.degree)


def _data(spec: LoadSpec, form: Form) -> tuple[Density, int]:
    value = spec.value or spec.pressure
    assert value is not None
    return lambda _, x: value(x), _degree(spec, value, form)


def _cells(spec: LoadSpec, case: Case, form: Form) -> Load:
    mesh, cells = form.mesh, None
    if spec.region is not None:
        cells = np.flatnonzero(select_cells(mesh, spec.region, f"{spec.key}.in")[mesh.owned])
    density, degree = _data(spec, form)
    if spec.value is not None and spec.value.degree == degree <= _MOST_INTERPOLATED:
        return PolynomialLoad(density, degree, cells)
    return CellLoad(density, ("volume", "flux", "moment").index(spec.type), degree, cells)


def _exact(spec: LoadSpec, case: Case, form: Form) -> Load:
    derivative = exact_derivatives(case)[form.order]

    def stress(batch: Batch, x: FloatArray) -> FloatArray:
        return form.stress(batch.cells, derivative(x))

    degree = _degree(spec, derivative, form)
    kind = CellLoad if degree == derivative.degree else SingularLoad
    return kind(stress, form.order, degree)


def _faces(spec: LoadSpec, case: Case, form: Form) -> Load:
    density, degree = _data(spec, form)
    is_pressure = spec.pressure is not None
    pieces = face_pieces(form.mesh, select_faces(form.mesh, spec, outer=is_pressure))
    return PieceLoad(pressure(form.mesh, density) if is_pressure else density, degree, pieces)


def _line(spec: LoadSpec, case: Case, form: Form) -> Load:
    assert spec.points is not None
    segments = np.stack([spec.points[:-1], spec.points[1:]], axis=1)
    density, degree = _data(spec, form)
    if spec.type == "line-moment":
        right = np.diff(spec.points, axis=0)[:, ::-1] * [1, -1]
        lengths = np.linalg.norm(right, axis=1, keepdims=True)
        density = along(right / np.where(lengths > 0, lengths, 1), density)
    return PieceLoad(density, degree, cut_segments(form.mesh, segments, spec.key))


def _surface(spec: LoadSpec, case: Case, form: Form) -> Load:
    path = spec.file
    triangles = spec.triangles if path is None else on_root(form.mesh.comm, lambda: read_stl(path))
    assert triangles is not None
    return PieceLoad(*_data(spec, form), cut_triangles(form.mesh, triangles, spec.key))


def _points(specs: list[LoadSpec], form: Form) -> Load:
    places, values = [], []
    with together(form.mesh.comm):
        for spec in specs:
            assert spec.points is not None and spec.value is not None
            places.append(spec.points)
            values.append(spec.value(spec.points.T))
    forces = np.concatenate(values, axis=1)
    key = f"{specs[0].key}.at" if len(specs) == 1 else "a point load"
    pieces = locate(form.mesh, np.concatenate(places), key)
    return PieceLoad(lambda batch, _: forces[:, None, batch.source], 0, pieces)


_TYPES: dict[str, Callable[[LoadSpec, Case, Form], Load]] = {
    "volume": _cells,
    "flux": _cells,
    "moment": _cells,
    "exact": _exact,
    "face": _faces,
    "line": _line,
    "line-moment": _line,
    "surface": _surface,
}
