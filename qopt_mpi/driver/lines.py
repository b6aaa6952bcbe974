"""Values along the lines of [output]. All collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qopt_mpi.case.model import LineSpec
from qopt_mpi.driver.probes import sample
from qopt_mpi.fem.fields import Sampled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.curved import find_in_body
from qopt_mpi.mesh.search.points import outside


class Lines:
    """The lines' points in a mesh. A line may pass through a hole, or leave the body.

    Raises:
        InputError: A line has no point in the mesh.
    """

    def __init__(self, mesh: Mesh, specs: Sequence[LineSpec]) -> None:
        self._mesh, self._specs = mesh, specs
        if not specs:
            return
        self._points = np.concatenate([spec.points for spec in specs])
        self._starts = np.cumsum([0, *(spec.count for spec in specs)])
        pieces, counts = find_in_body(mesh, self._points)
        self._pieces, self._inside = replace(pieces, measure=1 / counts[pieces.source]), counts > 0
        missed = np.flatnonzero(~np.logical_or.reduceat(self._inside, self._starts[:-1]))
        if len(missed):
            spec = specs[missed[0]]
            raise outside(mesh, spec.points[0], f"{spec.key} has no point in the mesh. Its start")

    def report(self, functions: Mapping[str, tuple[Sampled, tuple[int, ...]]]) -> list[Any]:
        """The report's `lines`, with these entries at each point; null outside the mesh."""
        count, inside = len(self._points), self._inside.tolist()
        distances = [
            np.linspace(0, np.linalg.norm(np.subtract(spec.end, spec.start)), spec.count)
            for spec in self._specs
        ]
        columns = {"at": self._points.tolist(), "distance": np.concatenate(distances).tolist()}
        for name, function in functions.items():
            values = sample(self._mesh, self._pieces, count, *function).tolist()
            columns[name] = [
                value if found else None for value, found in zip(values, inside, strict=True)
            ]
        points = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        return [
            {"from": list(spec.start), "to": list(spec.end), "points": points[start:stop]}
            for spec, start, stop in zip(self._specs, self._starts, self._starts[1:], strict=False)
        ]
