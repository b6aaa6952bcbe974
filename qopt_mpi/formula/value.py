"""Scalar, vector and matrix functions of position. Rank-local."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.formula.callback import Function, call_function
from qopt_mpi.formula.derivative import differentiate
from qopt_mpi.formula.graph import FormulaError, Graph
from qopt_mpi.formula.program import Program, Step


@dataclass(frozen=True)
class Value:
    """A tensor function of position, made by `Scope.value` or `Value.constant`.

    Attributes:
        key: Where it came from, for messages.
        source: What the user gave, fit for JSON; None if the user gave nothing.
        program: The entries that are formulas, in C order; None if one Python function
            stands for the whole tensor.
        functions: Python functions, each with the entry that it gives.
        places: The entries that a function for a whole vector may give in place of all.
    """

    shape: tuple[int, ...]
    key: str
    source: Any
    program: Program | None = field(repr=False)
    functions: tuple[tuple[int, Function], ...] = field(default=(), repr=False)
    places: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def constant(cls, array: ArrayLike, key: str) -> "Value":
        """The same numbers everywhere."""
        numbers = np.asarray(array, float)
        steps = tuple(Step("constant", (), number) for number in numbers.ravel().tolist())
        return cls(numbers.shape, key, numbers.tolist(), Program(steps, tuple(range(len(steps)))))

    @property
    def degree(self) -> int | None:
        """The polynomial degree: 0 for a constant, None if not known to be a polynomial."""
        return None if self.program is None or self.functions else self.program.degree

    @property
    def is_zero(self) -> bool:
        """Whether every entry is known to vanish everywhere."""
        constants = self._constants
        return constants is not None and not constants.any()

    @property
    def takes_any_shape(self) -> bool:
        """Whether one Python function stands for the whole tensor."""
        return self.program is None

    @property
    def _constants(self) -> FloatArray | None:
        return None if self.program is None or self.functions else self.program.constants

    def __call__(self, x: FloatArray) -> FloatArray:
        """Finite values (*shape, *rest) at points (dim, *rest). Do not write to the result."""
        x = np.asarray(x, float)
        rest = x.shape[1:]
        constants = self._constants
        if constants is not None and np.isfinite(constants).all():
            spread = constants.reshape(self.shape + (1,) * len(rest))
            return np.broadcast_to(spread, self.shape + rest)
        self.check_dimension(len(x))
        points = x.reshape(len(x), math.prod(rest))
        entries = self._entries(points)
        if not np.isfinite(entries).all():
            entry, point = np.argwhere(~np.isfinite(entries))[0]
            place = ", ".join(f"{coordinate:.6g}" for coordinate in points[:, point])
            raise InputError(
                f"{self.key} is not finite ({entries[entry, point]}) at the point ({place})"
            )
        return entries.reshape(self.shape + rest)

    def _entries(self, points: FloatArray) -> FloatArray:
        if self.program is None:
            return call_function(self.functions[0][1], points, self.shape, self.key, self.places)
        entries = self.program(points)
        for entry, function in self.functions:
            entries[entry] = call_function(function, points, (), self.key)[0]
        return entries

    def check_dimension(self, dim: int) -> None:
        """Refuse a formula that uses a coordinate which the problem does not have."""
        if self.program is not None and self.program.axes > dim:
            raise InputError(
                f"{self.key} uses {'xyz'[self.program.axes - 1]}, but the mesh is {dim}D: "
                f"use only {' and '.join('xyz'[:dim])}"
            )

    def gradient(self, dim: int) -> "Value":
        """The exact derivative, of shape (*shape, dim). At a kink it is that of one side, or 0."""
        if self.program is None or self.functions:
            raise InputError(
                f"{self.key} is a Python function, which cannot be differentiated: "
                "give `gradient` (for plates also `hessian`) beside it"
            )
        key = f"the derivative of {self.key}"
        try:
            return Value((*self.shape, dim), key, None, differentiate(self.program, dim))
        except FormulaError as error:
            raise InputError(f"{key}: {error}") from None

    def reshaped(self, shape: tuple[int, ...]) -> "Value":
        """The same entries in another shape."""
        if not self.takes_any_shape and math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"cannot reshape {self.key} from {self.shape} to {shape}")
        return replace(self, shape=tuple(shape))

    def scattered(self, places: Sequence[int], length: int) -> "Value":
        """A vector (length,) with these entries at `places`, and zero elsewhere."""
        if self.program is None:
            return replace(self, shape=(length,), places=tuple(places))
        graph = Graph(self.program.steps)
        outputs = dict(zip(places, self.program.outputs, strict=True))
        program = graph.program([outputs.get(place, graph.zero) for place in range(length)])
        functions = tuple((places[entry], function) for entry, function in self.functions)
        return replace(self, shape=(length,), program=program, functions=functions)
