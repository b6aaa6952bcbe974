"""Parameters, and the values that are written with them."""

import graphlib
import math
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from qopt_mpi.errors import InputError
from qopt_mpi.formula.callback import describe_function
from qopt_mpi.formula.graph import FormulaError, Graph
from qopt_mpi.formula.parser import parse
from qopt_mpi.formula.program import Program
from qopt_mpi.formula.tokens import NAME, WORDS, tokenize
from qopt_mpi.formula.value import Value
from qopt_mpi.wording import described, shortened


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise InputError(f"{key}: {error}") from None


def _finite(item: object, key: str) -> float:
    if isinstance(item, bool) or not isinstance(item, int | float):
        raise InputError(f"{key} must be a number or a formula, not {described(item)}")
    if not abs(item) <= sys.float_info.max:
        raise InputError(f"{key} must be a finite number, not {described(item)}")
    return float(item)


class Scope:
    """Reads formulas. A parameter is parsed once, and shared by the formulas that use it."""

    def __init__(self, parameters: Mapping[str, Any] | None = None) -> None:
        self._graph = graph = Graph()
        self._names = {name: graph.axis(axis) for axis, name in enumerate("xyz")}
        for name, number in (("pi", math.pi), ("π", math.pi), ("e", math.e)):
            self._names[name] = graph.constant(number)
        self._nodes: dict[str, int] = {}
        self._programs: dict[tuple[int, ...], Program] = {}
        self._define(parameters or {})

    def value(self, item: Any, key: str) -> Value:
        """A number, a formula or a Python function, or a list or a list of lists of them."""
        if callable(item):
            return Value((), key, describe_function(item), None, ((0, item),))
        shape, entries = _flattened(item, key)
        nodes = tuple(
            self._graph.zero if callable(entry) else self._node(entry, entry_key)
            for entry_key, entry in entries
        )
        functions = tuple((i, entry) for i, (_, entry) in enumerate(entries) if callable(entry))
        return Value(shape, key, _source(item), self._program(nodes, key), functions)

    def number(self, item: Any, key: str) -> float:
        """A finite number, or a formula that does not depend on position."""
        if not isinstance(item, str):
            return _finite(item, key)
        constants = self._program((self._node(item, key),), key).constants
        if constants is None:
            raise InputError(f"{key} must be constant, but {described(item)} depends on position")
        return float(constants[0])

    def _define(self, parameters: Mapping[str, Any]) -> None:
        needs = {}
        for name, item in parameters.items():
            key = f"parameters.{shortened(name)}"
            if name in self._names or name in WORDS:
                raise InputError(f"{key}: `{name}` has a meaning in formulas; choose another name")
            if not re.fullmatch(NAME, name):
                raise InputError(f"{key}: a name is a letter or _, then letters, digits or _")
            with _naming(key):
                tokens = tokenize(item) if isinstance(item, str) else []
            needs[name] = [t.text for t in tokens if t.kind == "name" and t.text in parameters]
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = shortened(" -> ".join(reversed(error.args[1])))
            raise InputError(f"parameters are defined in a cycle: {cycle}") from None
        # All names are known from the start, so that a misspelling can suggest a later one.
        self._names.update(dict.fromkeys(order, self._graph.zero))
        for name in order:
            self._names[name] = self._node(parameters[name], f"parameters.{name}")

    def _node(self, item: Any, key: str) -> int:
        with _naming(key):
            if not isinstance(item, str):
                return self._graph.constant(_finite(item, key))
            if item not in self._nodes:
                if item.startswith("<Python function"):
                    raise FormulaError(f"this was {item}, which must be passed again")
                self._nodes[item] = parse(item, tokenize(item), self._names, self._graph)
            return self._nodes[item]

    def _program(self, nodes: tuple[int, ...], key: str) -> Program:
        if nodes not in self._programs:
            program = self._graph.program(nodes)
            # With `where`, only evaluation can tell whether such a number is ever selected.
            if all(step.operation != "where" for step in program.steps) and not all(
                math.isfinite(step.number) for step in program.steps
            ):
                raise InputError(
                    f"{key} is not finite: it overflows (the limit is 1.8e308), divides by zero, "
                    "or takes the root or logarithm of a negative number"
                )
            self._programs[nodes] = program
        return self._programs[nodes]


def _flattened(item: Any, key: str) -> tuple[tuple[int, ...], list[tuple[str, Any]]]:
    """The shape of nested lists, and their entries with the key of each."""
    if not isinstance(item, list):
        return (), [(key, item)]
    parts = [_flattened(entry, f"{key}[{index}]") for index, entry in enumerate(item)]
    shapes = {shape for shape, _ in parts}
    if len(shapes) != 1:
        raise InputError(f"{key} " + ("has rows of different lengths" if item else "is empty"))
    return (len(item), *shapes.pop()), [entry for _, entries in parts for entry in entries]


def _source(item: Any) -> Any:
    if isinstance(item, list):
        return [_source(entry) for entry in item]
    return describe_function(item) if callable(item) else item
