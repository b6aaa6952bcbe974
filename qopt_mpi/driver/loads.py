"""The table of load types: from an entry of the case to a functional. All collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.case import Case, LoadSpec
from qopt_mpi.driver import sources
from qopt_mpi.driver.selection import Notes, add_note, select_cells, select_sides
from qopt_mpi.driver.temperature import temperature
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.quadrature import Batch, side_pieces
from qopt_mpi.formula import Value
from qopt_mpi.loads.exact import ExactLoad
from qopt_mpi.loads.functionals import (
    CellLoad,
    Density,
    Load,
    PieceLoad,
    PolynomialLoad,
    data_degree,
    measures,
    pressure,
)
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.problems.base import Problem
from qopt_mpi.problems.elasticity import Elasticity
from qopt_mpi.problems.heat import Heat

# Equispaced interpolation of higher degree loses digits that Gauss rules keep.
_MOST_INTERPOLATED = 6
_NO_THIRD_AXIS = (
    "a `stiffness` of 3 rows says nothing of z, so all materials expand as in plane stress; in "
    "plane strain, multiply the `expansion` of an isotropic one by 1 + poisson"
)


def make_loads(case: Case, problem: Problem, notes: Notes = None) -> list[tuple[LoadSpec, Load]]:
    """The loads of a case, each with its entry, or the first of those that it stands for."""
    placed = [spec for spec in case.loads if spec.type in sources.TYPES]
    others = [spec for spec in case.loads if spec.type not in (*sources.TYPES, "temperature")]
    heated = [spec for spec in case.loads if spec.type == "temperature"]
    return [
        *((spec, _TYPES[spec.type](spec, case, problem, notes)) for spec in others),
        *((spec, _heat(case, problem, notes)) for spec in heated[:1]),
        *sources.source_loads(placed, problem.form, notes),
    ]


def exact_derivatives(case: Case) -> list[Value]:
    """u, ∇u and, for plates, D²u."""
    assert case.exact is not None
    given = (case.exact.value, case.exact.gradient, case.exact.hessian)
    return [value for value in given if value is not None]


def _data(spec: LoadSpec, problem: Problem, measure: float = 1.0) -> tuple[Density, int]:
    """An entry's density and its degree. A `total` is spread over the measure."""
    value = spec.value or spec.pressure or spec.total
    assert value is not None
    degree = data_degree(value, problem.form.basis.degree, spec.quadrature)
    return (lambda _, x: value(x) / measure if spec.total else value(x)), degree


def _region(spec: LoadSpec, problem: Problem, notes: Notes) -> IntArray | None:
    if spec.region is None:
        return None
    mesh = problem.mesh
    return np.flatnonzero(select_cells(mesh, spec.region, f"{spec.key}.in", notes)[mesh.owned])


def _cells(spec: LoadSpec, case: Case, problem: Problem, notes: Notes) -> Load:
    mesh, cells, volume = problem.mesh, _region(spec, problem, notes), 1.0
    if spec.total is not None:
        chosen = mesh.owned if cells is None else cells
        volumes = weighted(mesh, chosen, centre(mesh.dim), mesh.volumes[chosen])
        volume = volumes.sum()
        if (slivers := problem.slivers) is not None:
            volume += slivers.volumes()[cells is None or np.isin(slivers.cells, cells)].sum()
        volume = global_sum(mesh.comm, volume)
    density, degree = _data(spec, problem, volume)
    is_polynomial = spec.value is None or spec.value.degree == degree <= _MOST_INTERPOLATED
    kind = PolynomialLoad if is_polynomial and not mesh.axisymmetric else CellLoad
    return kind(density, ("volume", "flux", "moment").index(spec.type), degree, cells)


def _gravity(spec: LoadSpec, case: Case, problem: Problem, notes: Notes) -> Load:
    mesh, material, cells = problem.mesh, problem.data.material, _region(spec, problem, notes)
    names = ("density", "thickness") if case.problem == "plate" else ("density",)
    chosen = np.arange(mesh.n_owned) if cells is None else cells
    with together(mesh.comm):
        for name in names:
            if name not in material:
                raise InputError(f"{spec.key} is gravity, which needs material.{name}")
            for cell in chosen[np.isnan(material[name].by_cell[chosen])][:1]:
                raise InputError(
                    f"{spec.key} is gravity, which needs material.{name}; there is none at "
                    f"{format_point(mesh.corners[cell].mean(axis=0))}"
                )
    acceleration, degree = _data(spec, problem)
    factors = [material[name] for name in names]

    def weight(batch: Batch, x: FloatArray) -> FloatArray:
        values = acceleration(batch, x)
        for factor in factors:
            values = values * factor(batch.cells, batch.points)
        return values

    if any(factor.varies for factor in factors):
        degree = max(degree + 2, problem.form.basis.degree, spec.quadrature or 0)
    elif degree == 0 and not mesh.axisymmetric:
        return PolynomialLoad(weight, 0, 0, cells)
    return CellLoad(weight, 0, degree, cells)


def _heat(case: Case, problem: Problem, notes: Notes) -> Load:
    """All temperatures as one."""
    given = temperature(case, problem.data.mesh, notes)
    assert given is not None and isinstance(problem, Elasticity)
    if problem.solid.thin and not problem.data.plane_stress:
        add_note(notes, _NO_THIRD_AXIS)
    return Heat(problem, given, given.degree)


def _exact(spec: LoadSpec, case: Case, problem: Problem, notes: Notes) -> Load:
    return ExactLoad(problem.form, exact_derivatives(case), spec.quadrature)


def _faces(spec: LoadSpec, case: Case, problem: Problem, notes: Notes) -> Load:
    mesh, is_pressure, area = problem.data.mesh, spec.pressure is not None, 1.0
    # The top of a shell is a face to the program that meshed it, and cells to us.
    is_region = [mesh.cell_tags.has(tag) and not mesh.face_tags.has(tag) for tag in spec.on or ()]
    if mesh.dim == 2 and is_region and all(is_region) and not is_pressure:
        if case.problem != "plate":
            add_note(notes, f"{spec.key}.on names cells, so the load is on their area")
        return _cells(replace(spec, type="volume", region=spec.on), case, problem, notes)
    pieces = side_pieces(mesh, select_sides(mesh, spec, is_pressure, notes))
    if spec.total is not None or mesh.axisymmetric:
        areas = measures(mesh, pieces)
        if (slivers := problem.slivers) is not None:
            areas = areas * slivers.stretches(pieces.source)
        area = global_sum(mesh.comm, areas.sum())
    if area == 0:
        raise sources.refuse_empty(mesh, spec)
    density, degree = _data(spec, problem, area)
    return PieceLoad(pressure(mesh, density) if is_pressure else density, degree, pieces)


_TYPES: dict[str, Callable[[LoadSpec, Case, Problem, Notes], Load]] = {
    "volume": _cells,
    "flux": _cells,
    "moment": _cells,
    "gravity": _gravity,
    "exact": _exact,
    "face": _faces,
}
