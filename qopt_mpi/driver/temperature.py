"""The temperature loads of a case, as one function on its mesh. Collective."""

from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, chunks
from qopt_mpi.case import Case, LoadSpec
from qopt_mpi.driver.selection import Notes, add_note, select_cells
from qopt_mpi.errors import InputError
from qopt_mpi.fem.fields import Field
from qopt_mpi.loads.functionals import data_degree
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.search.points import outside
from qopt_mpi.mesh.search.remote import evaluate_at
from qopt_mpi.mesh.search.rim import bulge, nearest
from qopt_mpi.output.result import read_result
from qopt_mpi.parallel import global_max, offset
from qopt_mpi.reference import lagrange

# So many points of a rank are looked up at a time, and of all ranks moved onto the rim.
_POINTS, _STRAYS = 1 << 18, 1 << 14


@dataclass(frozen=True)
class Temperature:
    """The sum of all temperatures, each less its reference.

    Attributes:
        parts: Each entry, its field if it has a file, and its cells if it has `in`.
        degree: That of the polynomials for which rules should be exact.
    """

    mesh: Mesh
    parts: tuple[tuple[LoadSpec, Field | None, BoolArray | None], ...]
    degree: int

    def __call__(self, cells: Selection, points: FloatArray) -> FloatArray:
        """Values (q, n) at points of local cells. Rank-local; a formula may raise InputError."""
        x = self.mesh.points(cells, points)
        total = np.zeros(x.shape[1:])
        for spec, field, region in self.parts:
            chosen = slice(None) if region is None else np.flatnonzero(region[cells])
            if field is not None:
                total[:, chosen] += field.evaluate(cells, points)[0][:, chosen]
            if spec.value is not None:
                total[:, chosen] += spec.value(x[..., chosen])[0]
            if spec.reference is not None:
                total[:, chosen] -= spec.reference(x[..., chosen])[0]
        return total


def temperature(case: Case, mesh: Mesh, notes: Notes = None) -> Temperature | None:
    """None if the case has no temperature load."""
    parts, degrees = [], [0]
    for spec in (spec for spec in case.loads if spec.type == "temperature"):
        region = select_cells(mesh, spec.region, f"{spec.key}.in", notes) if spec.region else None
        field = _from_result(spec, mesh, region, case.method.degree, notes) if spec.file else None
        parts.append((spec, field, region))
        formulas = filter(None, (spec.value, spec.reference))
        degrees += [data_degree(value, case.method.degree, spec.quadrature) for value in formulas]
        degrees += [field.basis.degree] if field else []
    return Temperature(mesh, tuple(parts), max(degrees)) if parts else None


def _from_result(
    spec: LoadSpec, mesh: Mesh, region: BoolArray | None, degree: int, notes: Notes
) -> Field:
    """The L² projection of a result's smoothed solution, on the cells of `region`."""
    key, path = f"{spec.key}.file", spec.file
    assert path is not None
    try:
        stored = read_result(mesh.comm, path)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    source = stored.fields["smoothed"]
    if (problem := stored.case.get("problem")) != "poisson" or "modes" in stored.report:
        what = "modes" if problem == "poisson" else f'a result of problem = "{problem}"'
        raise InputError(f'{key}: {path} holds {what}; a temperature is a "poisson" solution')
    if stored.mesh.dim != mesh.dim:
        raise InputError(f"{key}: {path} is {stored.mesh.dim}D, but this mesh is {mesh.dim}D")
    if len(stored.steps) > 1:
        add_note(notes, f"{key}: {path.name} holds several cases; the first is taken")
    if stored.case.get("mesh", {}).get("axisymmetric", False) != mesh.axisymmetric:
        add_note(notes, f"{key}: only one of {path.name} and this case is axisymmetric")

    basis = lagrange(mesh.dim, min(stored.fields["solution"].basis.degree, degree))
    points, weights = basis.rule(2 * basis.degree + 1)
    projection = np.linalg.solve(basis.mass, basis.values(points).T * weights)
    cells = np.arange(mesh.n_owned) if region is None else np.flatnonzero(region[mesh.owned])
    coefficients = np.zeros((mesh.n_owned, 1, basis.size))
    subject = f"{key}: {path.name} does not cover this mesh: the point"
    for part in chunks(global_max(mesh.comm, len(cells)), len(weights), _POINTS):
        x = mesh.points(cells[part], points)
        values = _values(source, mesh, x.reshape(mesh.dim, -1).T, subject)
        coefficients[cells[part], 0] = (projection @ values.reshape(x.shape[1:])).T
    return Field(mesh, basis, coefficients).with_ghosts()


def _values(source: Field, mesh: Mesh, points: FloatArray, subject: str) -> FloatArray:
    """Two meshes of one curved body differ at the rim, where the nearest value is taken."""
    comm, other = mesh.comm, source.mesh
    values = evaluate_at(other, source.evaluate, points)
    missing = np.flatnonzero(np.isnan(values))
    # A few first, since a mesh in other units has all its points outside.
    most = 4
    while global_max(comm, len(missing)):
        mine, missing = missing[:most], missing[most:]
        strays = np.concatenate(comm.allgather(points[mine]))
        feet = nearest(other, strays)
        own = nearest(mesh, strays)
        allowed = bulge(other, feet) + np.maximum(bulge(mesh, own, False) - own.distances, 0)
        if (feet.distances > allowed).any():
            error = outside(other, strays[(feet.distances - allowed).argmax()], subject)
            raise InputError(str(error).replace("the mesh", "that file's mesh"))
        start = offset(comm, len(mine))
        values[mine] = evaluate_at(other, source.evaluate, feet.points[start : start + len(mine)])
        most = max(_STRAYS // comm.size, 4)
    return values
