"""Formulas as straight-line programs: each step reads only earlier ones, so nothing recurses."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qopt_mpi.arrays import FloatArray, chunks
from qopt_mpi.formula.operations import OPERATIONS, Operation, absorbing_product

MAX_DEGREE = 100
_ABSORBING = {**OPERATIONS, "chain": absorbing_product}


class Step(NamedTuple):
    """An operation on earlier steps, or a "constant" or "axis" with its `number`."""

    operation: str
    arguments: tuple[int, ...] = ()
    number: float = 0.0


@dataclass(frozen=True)
class Program:
    """Steps, and which of them are the entries of the result."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @cached_property
    def axes(self) -> int:
        """How many coordinates a point must have."""
        return max((int(s.number) + 1 for s in self.steps if s.operation == "axis"), default=0)

    @cached_property
    def constants(self) -> FloatArray | None:
        """The entries, if none depends on position."""
        if self.axes:
            return None
        return np.array([self.steps[output].number for output in self.outputs], float)

    @cached_property
    def degree(self) -> int | None:
        """The polynomial degree, or None if there is none up to MAX_DEGREE."""
        degrees: list[float] = []
        for step in self.steps:
            degrees.append(self._step_degree(step, [degrees[index] for index in step.arguments]))
        degree = max((degrees[output] for output in self.outputs), default=0)
        return int(degree) if degree <= MAX_DEGREE else None

    def _step_degree(self, step: Step, degrees: list[float]) -> float:
        if not step.arguments:
            return float(step.operation == "axis")
        if step.operation in ("+", "-", "negative"):
            return max(degrees)
        if step.operation in ("*", "chain"):
            return sum(degrees)
        last = self.steps[step.arguments[-1]]
        if last.operation == "constant":
            if step.operation == "/":
                return degrees[0]
            if step.operation == "pow" and last.number > 0 and last.number.is_integer():
                return degrees[0] * last.number
        return np.inf

    @cached_property
    def _expiring(self) -> list[list[int]]:
        """For each step, the results that no later step needs."""
        last_use = {used: index for index, step in enumerate(self.steps) for used in step.arguments}
        expiring: list[list[int]] = [[] for _ in self.steps]
        for used in last_use.keys() - set(self.outputs):
            expiring[last_use[used]].append(used)
        return expiring

    def __call__(self, x: FloatArray) -> FloatArray:
        """Entries (n_outputs, n) at points (dim, n). They need not be finite."""
        result = np.empty((len(self.outputs), x.shape[1]))
        is_derivative = any(step.operation == "chain" for step in self.steps)
        with np.errstate(all="ignore"):
            for part in chunks(x.shape[1], 4):
                points = np.ascontiguousarray(x[:, part])
                self._run(points, result[:, part], OPERATIONS)
                if is_derivative and np.isnan(result[:, part]).any():
                    self._run(points, result[:, part], _ABSORBING)
        return result

    def _run(self, x: FloatArray, result: FloatArray, operations: Mapping[str, Operation]) -> None:
        values: list[Any] = []
        for (operation, arguments, number), expired in zip(self.steps, self._expiring, strict=True):
            if arguments:
                values.append(operations[operation](*[values[index] for index in arguments]))
            else:
                values.append(x[int(number)] if operation == "axis" else number)
            for index in expired:
                values[index] = None
        for row, output in enumerate(self.outputs):
            result[row] = values[output]
