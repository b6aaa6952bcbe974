"""Known answers, and how to find ours in a result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import qopt_mpi
from qopt_mpi import Case, Result

MESHES = Path(__file__).resolve().parents[2] / "meshes"

Reader = Callable[[Result], ArrayLike]


@dataclass(frozen=True)
class Answer:
    """One or several numbers that are known from elsewhere.

    Attributes:
        what: Their name and place, with the unit.
        factor: From the case's unit to that one.
        tolerance: The largest relative difference that passes.
    """

    what: str
    reference: Sequence[float]
    read: Reader
    factor: float = 1
    tolerance: float = 5e-3

    def ours(self, result: Result) -> np.ndarray:
        return self.factor * np.ravel(self.read(result))

    def difference(self, result: Result) -> float:
        """The largest, relative to its reference."""
        return float(np.abs(self.ours(result) / self.reference - 1).max())

    def columns(self, result: Result) -> dict[str, str]:
        return {
            "Reference": ", ".join(f"{value:.6g}" for value in self.reference),
            "Ours": ", ".join(f"{value:.6g}" for value in self.ours(result)),
            "Off by": f"{100 * self.difference(result):.3f} %",
        }


def entries(*paths: str) -> Reader:
    """Reads the report at paths such as `probes.0.value`."""
    keys = [[int(key) if key.isdigit() else key for key in path.split(".")] for path in paths]
    return lambda result: [reduce(getitem, path, result.report) for path in keys]


def probes(result: Result) -> list[Any]:
    return [probe["value"] for probe in result.report["probes"]]


def example(name: str, *overrides: str) -> Case:
    """A bundled case, which writes no file."""
    return qopt_mpi.read_case(MESHES / f"{name}.toml", ["output.file=false", *overrides])
