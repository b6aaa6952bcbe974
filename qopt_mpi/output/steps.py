"""The steps of a result file: the cases of a sweep, or the modes, on one mesh."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.files.hdf5 import Layout, Writer, checksum
from qopt_mpi.mesh.store import archive
from qopt_mpi.parallel import global_sum
from qopt_mpi.wording import shortened, suggestion


def folder(index: int) -> str:
    """Where our group keeps a step. The first is where a result without steps is."""
    return f"steps/{index}/" if index else ""


def step_names(group: Any) -> list[str]:
    """The names of the steps in an open result; none for a single solution. Rank-local."""
    return list(archive.get_json(group, "step_names")) if "step_names" in group else []


def step_index(names: Sequence[str], step: int | str | None) -> int:
    """The index of a step that is given by its name, or by its number from 1. Rank-local."""
    if step is None:
        return 0
    if isinstance(step, str) and step in names:
        return names.index(step)
    numeric = isinstance(step, Integral) or (isinstance(step, str) and step[:20].isdecimal())
    if numeric and 1 <= int(str(step)[:20]) <= max(len(names), 1):
        return int(step) - 1
    if not names:
        raise InputError(f"the result has no step {step!r}: it holds a single solution")
    named = [name for number, name in enumerate(names, 1) if name != str(number)]
    listed = f", and named {shortened(', '.join(named), width=100)}" if named else ""
    raise InputError(
        f"the result has no step {step!r}.{suggestion(str(step), named)} "
        f"Its steps are numbered 1 to {len(names)}{listed}"
    )


class StepWriter:
    """Stands in for a `Writer` while one step is written.

    VTK wants all steps of a field in one dataset. The datasets named in `stacked` are therefore
    made `count` times as long, and this step's rows go to their place in them.
    """

    def __init__(self, writer: Writer, index: int, count: int, stacked: Iterable[str]) -> None:
        self._writer, self._index, self._count, self._stacked = writer, index, count, set(stacked)
        self._sums: dict[str, NDArray[np.uint64]] = {}
        self._layouts: dict[str, Layout] = {}
        self._texts: dict[str, int] = {}

    def put(self, name: str, data: NDArray[Any]) -> None:
        """As `Writer.put`, for the grid's field data."""
        self._texts[name.rpartition("/")[2]] = len(data)
        self._writer.put(name, data)

    def allocate(self, layouts: Mapping[str, Layout]) -> None:
        """As `Writer.allocate`."""
        self._layouts, new = dict(layouts), dict(layouts)
        self._sums = {n: np.zeros(1, np.uint64) for n in layouts if n.startswith("VTKHDF/")}
        for name in [name for name in layouts if name in self._stacked]:
            rows, *rest = layouts[name].shape
            new[name] = layouts[name]._replace(shape=(rows * self._count, *rest))
            if self._index:
                del new[name]
        self._writer.allocate(new)

    def write(self, name: str, start: int, rows: NDArray[Any]) -> None:
        """As `Writer.write`, with `start` counted within the step."""
        length, *rest = self._layouts[name].shape
        if name in self._sums:
            self._sums[name] += checksum(rows.reshape(-1, *rest), start)
        self._writer.write(name, start + self._index * length * (name in self._stacked), rows)

    def checksums(self) -> dict[str, int]:
        """Of this step's rows in each dataset of the grid. Collective."""
        sums = global_sum(self._writer.comm, np.concatenate(list(self._sums.values())))
        return dict(zip(self._sums, sums.tolist(), strict=True))

    def write_table(self, names: Sequence[str], times: Sequence[float] | None) -> None:
        """After the first step, write where VTK finds each one. Rank-local.

        Args:
            times: What ParaView shows as the time, if they ascend; else it is the step's number.
        """
        writer, count = self._writer, self._count
        if times is None or not all(a < b for a, b in pairwise(times)):
            times = range(1, count + 1)
        archive.put_json(writer, "step_names", list(names))
        writer.annotate("VTKHDF", Version=np.array([2, 0]))
        writer.annotate("VTKHDF/Steps", NSteps=count)
        zeros = np.zeros(count, np.int64)
        table = {"Values": np.array(times, float), "NumberOfParts": zeros + 1}
        table |= dict.fromkeys(("PartOffsets", "PointOffsets"), zeros)
        table |= dict.fromkeys(("CellOffsets", "ConnectivityIdOffsets"), zeros[:, None])
        for name, layout in self._layouts.items():
            if name.startswith(("VTKHDF/PointData/", "VTKHDF/CellData/")):
                _, kind, leaf = name.split("/")
                stride = layout.shape[0] * (name in self._stacked)
                table[f"{kind}Offsets/{leaf}"] = np.arange(count) * stride
        # Without these, VTK's reader takes a text for each step, and crashes when they run out.
        for leaf, length in self._texts.items():
            table[f"FieldDataOffsets/{leaf}"] = zeros
            table[f"FieldDataSizes/{leaf}"] = np.tile([1, length], (count, 1))
        for name, data in table.items():
            writer.put(f"VTKHDF/Steps/{name}", data)
