"""Scenes from a result file, and from a solution or a mesh that is spread over the ranks."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.files.hdf5 import checksum
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.store import archive
from qopt_mpi.mesh.store.columns import Column
from qopt_mpi.mesh.store.mesh_file import stored_size
from qopt_mpi.output.answers import mode_label
from qopt_mpi.output.digits import Report
from qopt_mpi.output.grid import field_columns, tag_columns
from qopt_mpi.output.marks import gather_marks, read_marks
from qopt_mpi.output.names import case_label, printable
from qopt_mpi.output.result import Contents, identity_of, report_of_step
from qopt_mpi.output.scene import Rows, Scene
from qopt_mpi.output.steps import folder, step_index, step_names
from qopt_mpi.parallel import together


class StoredScenes:
    """An open result file, whose parts are checked as they are first used. Rank-local.

    Attributes:
        steps: Their names; none for a single solution.
    """

    def __init__(self, path: Path, group: Any) -> None:
        self._path, self._group, self.steps = path, group, step_names(group)
        self.case, self.report = (archive.get_json(group, name) for name in ("case", "report"))
        self.identity, self.version = identity_of(group), bytes(group.attrs["version"]).decode()
        _verify_all(group["mesh"])
        self._corners, self._vertices, self._face_labels = (
            group[f"mesh/{name}"][()] for name in ("corners", "vertices", "face_labels")
        )

    def scene(self, step: int | str | None = None) -> Scene:
        """That of a step, by its name or its number from 1; by default of the first."""
        group, index = self._group, step_index(self.steps, step)
        grid, (count, _, dim) = group.file["VTKHDF"], self._corners.shape
        size = len(grid["Points"]) // count
        degree = [comb(p + dim, p) for p in range(1, size + 1)].index(size) + 1
        for part in ("fields", "materials", "marks"):
            _verify_all(group.get(folder(index) + part, {}))
        # The first step has the sums of what all share. Format 1 at first had none.
        sums: dict[str, int] = {}
        for name in dict.fromkeys(f"{folder(i)}checksums" for i in (0, index)):
            sums |= archive.get_json(group, name) if name in group else {}
        fields = {}
        for kind, points in (("CellData", 1), ("PointData", size)):
            for name in grid[kind]:
                dataset = grid[kind][name]
                start = index * count * points if len(dataset) > count * points else 0
                if (expected := sums.get(dataset.name[1:])) is not None:
                    _verify(dataset, start, count * points, expected)
                fields[name] = _stored_rows(dataset, start, points)
        record = archive.get_json(group, "mesh/face_tags")
        return Scene(
            self._corners,
            self._vertices,
            self._face_labels,
            degree,
            fields,
            _tag_names(grid["FieldData"].get("tag_names", ())),
            _face_names(record["names"], record["numbers"], record["labels"]),
            read_marks(group.get(f"{folder(index)}marks", {}), dim),
            self.case,
            report_of_step(self.report, index),
            [self._path.name, *self._step_title(index)],
        )

    def _step_title(self, index: int) -> list[str]:
        if self.report.get("sweep"):
            return [f"case {case_label(self.report['sweep'][index], index)}"]
        if modes := self.report.get("modes"):
            return [f"mode {index + 1}", mode_label(modes[index]).partition(",")[0]]
        return self.steps[index : index + 1]


@contextmanager
def stored_scenes(path: Path) -> Iterator[StoredScenes]:
    """Open a result. What goes wrong in the block counts as damage. Rank-local."""
    with archive.opened(path, result=True) as group:
        stored_size(path)
        yield StoredScenes(path, group)


def gathered_scene(mesh: Mesh, contents: Contents | None, case: Report, report: Report) -> Scene:
    """The whole of it on every rank. Collective, and so is the first use of each field."""
    comm, owned = mesh.comm, np.arange(mesh.n_owned)
    order = np.argsort(np.concatenate(comm.allgather(mesh.ids[mesh.owned])))

    def gathered(rows: NDArray[Any] | None) -> NDArray[Any]:
        return np.concatenate([part for part in comm.allgather(rows) if part is not None])[order]

    def field(column: Column) -> Rows:
        @cache
        def whole() -> FloatArray:
            with together(comm):
                rows = column.rows(owned) if len(owned) else None
            if rows is not None:
                rows = rows.reshape(len(owned), len(rows) // len(owned), -1)
            return gathered(rows)

        return lambda part: whole()[part]

    contents = contents or Contents(1, {}, {}, {}, {})
    legend, columns = tag_columns(mesh)
    columns |= field_columns(mesh, contents.degree, contents.point_fields, contents.cell_fields)
    tags, cells = mesh.face_tags, mesh.cells
    return Scene(
        gathered(cells.corners[mesh.owned]),
        gathered(cells.vertices[mesh.owned]),
        gathered(cells.face_labels[mesh.owned]),
        contents.degree,
        {name.rpartition("/")[2]: field(column) for name, column in columns.items()},
        _tag_names(legend),
        _face_names(tags.names, tags.numbers, tags.table.tolil().rows),
        gather_marks(mesh, contents.marks),
        case,
        report,
    )


def _stored_rows(dataset: Any, start: int, points: int) -> Rows:
    def rows(part: slice) -> FloatArray:
        values = dataset[start + part.start * points : start + part.stop * points]
        return np.asarray(values).reshape(part.stop - part.start, points, -1)

    return rows


def _tag_names(lines: Iterable[bytes]) -> dict[int, str]:
    pairs = [line.decode().split(": ", 1) for line in lines]
    return {0: "no tag"} | {int(number): name for number, name in pairs}


def _face_names(
    names: Sequence[str], numbers: Sequence[int | None], labels: Iterable[Sequence[int]]
) -> list[str]:
    both = [
        name if number is None or name == str(number) else f"{name} ({number})"
        for name, number in zip(names, numbers, strict=True)
    ]
    return [printable(", ".join(both[group] for group in groups)) for groups in labels]


def _verify_all(group: Any) -> None:
    # Unlike `values`, indexing raises an error for an item that is damaged.
    for item in (group[name] for name in group):
        if hasattr(item, "shape"):
            _verify(item, 0, len(item), int(item.attrs["checksum"]))
        else:
            _verify_all(item)


def _verify(dataset: Any, start: int, count: int, expected: int) -> None:
    if dataset.size * dataset.dtype.itemsize > dataset.file.id.get_filesize():
        raise ValueError(f"{dataset.name} claims more than the file holds")
    total = np.zeros(1, np.uint64)
    for part in chunks(count, dataset.size // max(len(dataset), 1), 1 << 18):
        total += checksum(dataset[start + part.start : start + part.stop], part.start)
    if int(total[0]) != expected:
        raise ValueError(f"the checksum of {dataset.name} is wrong")
