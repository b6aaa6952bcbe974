"""The result file: a grid for ParaView, and beside it all that is needed to use it again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import comb
from pathlib import Path
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.fem.fields import Field, Sampled
from qopt_mpi.files.hdf5 import Writer, writing
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.columns import Column, owned_rows, write_columns
from qopt_mpi.mesh.store.mesh_file import mesh_columns, read_stored_mesh, stored_size
from qopt_mpi.output.grid import field_columns, grid_columns, write_topology
from qopt_mpi.output.marks import gather_marks, write_marks
from qopt_mpi.output.steps import StepWriter, folder, step_index, step_names
from qopt_mpi.parallel import on_root
from qopt_mpi.reference import lagrange

Record = dict[str, Any]


@dataclass(frozen=True)
class StoredResult:
    """A result that was read back. Fields and materials have rows for the owned cells."""

    mesh: Mesh
    fields: dict[str, Field]
    materials: dict[str, FloatArray]
    case: Record
    report: Record
    steps: list[str]
    identity: int


@dataclass(frozen=True)
class Contents:
    """One solution, as a result holds it.

    Attributes:
        degree: The degree of the grid's cells.
        point_fields: Sampled at their points, for an array of owned cells at a time.
        cell_fields: Shape (n_owned,) or (n_owned, k). In both, 2D vectors get a third component.
        stored: Fields whose coefficients are kept.
        materials: Shape (n_owned,).
        marks: Where loads and supports act, each with its label; equally many on all ranks.
    """

    degree: int
    point_fields: Mapping[str, Sampled]
    cell_fields: Mapping[str, FloatArray]
    stored: Mapping[str, Field]
    materials: Mapping[str, FloatArray]
    marks: Sequence[tuple[str, Pieces]] = ()


class ResultWriter:
    """A result file that is being written. Get one from `writing_result`.

    Attributes:
        report: Set it before the block ends. That of rank 0 is stored.
    """

    def __init__(
        self, writer: Writer, mesh: Mesh, names: Sequence[str], times: Sequence[float] | None
    ) -> None:
        self._writer, self._mesh, self._names, self._times = writer, mesh, names, times
        self._kind: tuple[int, set[str]] | None = None
        self.added, self.count = 0, max(len(names), 1)
        self.report: Record = {}

    def add(self, contents: Contents) -> None:
        """Write the next step, and keep nothing of it. Collective."""
        writer, mesh, first = self._writer, self._mesh, not self.added
        fields = field_columns(mesh, contents.degree, contents.point_fields, contents.cell_fields)
        step = StepWriter(writer, self.added, self.count, fields)
        columns = mesh_columns(writer, mesh) if first else {}
        columns |= self._own_columns(contents) | fields
        if first:
            columns |= grid_columns(cast(Writer, step), mesh, contents.degree)
            write_topology(writer, mesh, contents.degree)
            self._kind = contents.degree, set(fields)
        elif self._kind != (contents.degree, set(fields)):
            raise InputError("the steps of one result must have the same fields and degree")
        write_columns(cast(Writer, step), mesh, columns)
        archive.put_json(writer, f"{folder(self.added)}checksums", step.checksums())
        marks = gather_marks(mesh, contents.marks)
        write_marks(writer, f"{archive.GROUP}/{folder(self.added)}marks", marks)
        if first and self._names:
            step.write_table(self._names, self._times)
        self.added += 1

    def _own_columns(self, contents: Contents) -> dict[str, Column]:
        base, columns = f"{archive.GROUP}/{folder(self.added)}", {}
        for group in ("fields", "materials"):
            self._writer.annotate(base + group)
        for name, field in contents.stored.items():
            group = f"{base}fields/{name}"
            self._writer.annotate(group, degree=field.basis.degree, split=int(field.basis.split))
            columns[f"{group}/coefficients"] = Column.of(field.coefficients, checked=True)
        for name, values in contents.materials.items():
            columns[f"{base}materials/{name}"] = Column.of(np.asarray(values, float), checked=True)
        return columns


@contextmanager
def writing_result(
    path: Path,
    mesh: Mesh,
    case: Record,
    names: Sequence[str] = (),
    times: Sequence[float] | None = None,
) -> Iterator[ResultWriter]:
    """Write a result file, the same on any number of ranks. Collective.

    The block calls `add` once for each of the steps' `names`, or once if there are none.

    Args:
        case: The resolved case, as rank 0 gives it.
        times: A number for each step, which ParaView shows as its time.
    """
    with writing(mesh.comm, path) as writer:
        archive.stamp(writer, "result")
        archive.put_json(writer, "case", case)
        result = ResultWriter(writer, mesh, names, times)
        yield result
        assert result.added == result.count
        archive.put_json(writer, "report", result.report)


def write_result(
    path: Path, mesh: Mesh, *, case: Record, report: Record | Callable[[], Record], **contents: Any
) -> None:
    """Write a result with one solution, given by the attributes of `Contents`. Collective.

    `report` may be a collective function, which is called once all else is written.
    """
    with writing_result(path, mesh, case) as result:
        result.add(Contents(**contents))
        result.report = report() if callable(report) else report


def read_result(comm: MPI.Comm, path: Path, step: int | str | None = None) -> StoredResult:
    """Read a result on any number of ranks. Collective.

    Args:
        step: A name, or a number from 1; by default the first.

    Raises:
        InputError: The file is missing, foreign, newer or damaged, or lacks the step.
    """
    index, steps, identity, bases, material_names, case, report = on_root(
        comm, lambda: _header(path, step)
    )
    mesh = read_stored_mesh(comm, path)

    def rows(name: str) -> FloatArray:
        return owned_rows(mesh, archive.read_slab(comm, path, folder(index) + name))

    fields = {
        name: Field(mesh, lagrange(mesh.dim, *basis), rows(f"fields/{name}/coefficients"))
        for name, basis in bases.items()
    }
    materials = {name: rows(f"materials/{name}") for name in material_names}
    return StoredResult(mesh, fields, materials, case, report, steps, identity)


def identity_of(group: Any) -> int:
    """A number that tells one run's result from another's, since their reports hold their times."""
    return int(group["report"].attrs["checksum"])


def report_of_step(report: Record, index: int) -> Record:
    """The report, with the entries of one case of its sweep in front."""
    return report | report["sweep"][index] if report.get("sweep") else report


def _header(path: Path, step: int | str | None) -> tuple[Any, ...]:
    """The step's index, all steps, the identity, the bases, the materials, case and report."""
    with archive.opened(path, result=True) as group:
        dim, count = stored_size(path)
        steps = step_names(group)
        index, bases = step_index(steps, step), {}
        for name in group[f"{folder(index)}fields"]:
            field = group[f"{folder(index)}fields/{name}"]
            degree, split = int(field.attrs["degree"]), bool(field.attrs["split"])
            size = comb(degree + dim, dim) * (dim + 1 if split else 1)
            archive.dataset(field, "coefficients", "f", (count, None, size))
            bases[name] = degree, split
        materials = list(group[f"{folder(index)}materials"])
        for name in materials:
            archive.dataset(group, f"{folder(index)}materials/{name}", "f", (count,))
        case, report = archive.get_json(group, "case"), archive.get_json(group, "report")
        report = report if step is None else report_of_step(report, index)
        return index, steps, identity_of(group), bases, materials, case, report
