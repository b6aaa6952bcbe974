"""The result file: a grid for ParaView, and beside it all that is needed to use it again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import comb
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field, Sampled
from qopt_mpi.files.hdf5 import writing
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.columns import Column, owned_rows, write_columns
from qopt_mpi.mesh.store.mesh_file import mesh_columns, read_stored_mesh, stored_size
from qopt_mpi.output.grid import grid_columns, write_topology
from qopt_mpi.parallel import on_root
from qopt_mpi.reference import lagrange

__all__ = ["Sampled", "StoredResult", "read_result", "write_result"]

Record = dict[str, Any]


@dataclass(frozen=True)
class StoredResult:
    """A result that was read back. Fields and materials have rows for the owned cells."""

    mesh: Mesh
    fields: dict[str, Field]
    materials: dict[str, FloatArray]
    case: Record
    report: Record


def write_result(
    path: Path,
    mesh: Mesh,
    *,
    degree: int,
    point_fields: Mapping[str, Sampled],
    cell_fields: Mapping[str, FloatArray],
    stored: Mapping[str, Field],
    materials: Mapping[str, FloatArray],
    case: Record,
    report: Record | Callable[[], Record],
) -> None:
    """Write a result file, the same on any number of ranks. Collective.

    Args:
        degree: The degree of the grid's cells.
        point_fields: Sampled at their points, for an array of owned cells at a time.
        cell_fields: Shape (n_owned,) or (n_owned, k). In both, 2D vectors get a third component.
        stored: Fields whose coefficients are kept.
        materials: Shape (n_owned,).
        case: The resolved case, as rank 0 gives it.
        report: Likewise; or a collective function that gives it once all else is written.
    """
    with writing(mesh.comm, path) as writer:
        archive.stamp(writer, "result")
        archive.put_json(writer, "case", case)
        columns = mesh_columns(writer, mesh)
        for group in ("fields", "materials"):
            writer.annotate(f"{archive.GROUP}/{group}")
        for name, field in stored.items():
            group = f"{archive.GROUP}/fields/{name}"
            writer.annotate(group, degree=field.basis.degree, split=int(field.basis.split))
            columns[f"{group}/coefficients"] = Column.of(field.coefficients, checked=True)
        for name, values in materials.items():
            columns[f"{archive.GROUP}/materials/{name}"] = Column.of(
                values.astype(float, copy=False), checked=True
            )
        columns |= grid_columns(writer, mesh, degree, point_fields, cell_fields)
        write_topology(writer, mesh, degree)
        write_columns(writer, mesh, columns)
        archive.put_json(writer, "report", report() if callable(report) else report)


def read_result(comm: MPI.Comm, path: Path) -> StoredResult:
    """Read a result on any number of ranks. Collective.

    Raises:
        InputError: The file is missing, foreign, newer or damaged.
    """
    bases, material_names, case, report = on_root(comm, lambda: _header(path))
    mesh = read_stored_mesh(comm, path)

    def rows(name: str) -> FloatArray:
        return owned_rows(mesh, archive.read_slab(comm, path, name))

    fields = {
        name: Field(mesh, lagrange(mesh.dim, *basis), rows(f"fields/{name}/coefficients"))
        for name, basis in bases.items()
    }
    materials = {name: rows(f"materials/{name}") for name in material_names}
    return StoredResult(mesh, fields, materials, case, report)


def _header(path: Path) -> tuple[dict[str, tuple[int, bool]], list[str], Record, Record]:
    """The degree and split of each field, the materials' names, the case and the report."""
    with archive.opened(path, result=True) as group:
        dim, count = stored_size(path)
        bases = {}
        for name, field in group["fields"].items():
            degree, split = int(field.attrs["degree"]), bool(field.attrs["split"])
            size = comb(degree + dim, dim) * (dim + 1 if split else 1)
            archive.dataset(field, "coefficients", "f", (count, None, size))
            bases[name] = degree, split
        materials = list(group["materials"])
        for name in materials:
            archive.dataset(group["materials"], name, "f", (count,))
        return bases, materials, archive.get_json(group, "case"), archive.get_json(group, "report")
