"""Builds programs: equal subexpressions become one step, and constants are folded."""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.formula.operations import COMPARISONS, LOGIC, OPERATIONS
from qopt_mpi.formula.program import Program, Step

MAX_STEPS = 500_000


class FormulaError(Exception):
    """What is wrong with a formula, before its key is known."""


class Graph:
    """A growing list of distinct steps. A node is the index of a step."""

    def __init__(self, steps: Sequence[Step] = ()) -> None:
        self.steps = list(steps)
        self._nodes = {step: node for node, step in enumerate(steps)}
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def constant(self, number: float) -> int:
        """The node of a number."""
        return self._add(Step("constant", (), float(number)))

    def axis(self, axis: int) -> int:
        """The node of a coordinate."""
        return self._add(Step("axis", (), axis))

    def known(self, node: int) -> float | None:
        """The node's number, if it is a constant."""
        step = self.steps[node]
        return step.number if step.operation == "constant" else None

    def apply(self, operation: str, *arguments: int) -> int:
        """The node of an operation. Truth values are 0 and 1, and any number but 0 is true."""
        numbers = [self.known(node) for node in arguments]
        if None not in numbers:
            with np.errstate(all="ignore"):
                return self.constant(OPERATIONS[operation](*np.array(numbers)))
        simpler = self._simplify(operation, arguments, numbers)
        if simpler is not None:
            return simpler
        if operation in ("+", "*", "chain"):
            arguments = tuple(sorted(arguments))
        # numpy reads numbers as truth values by itself, but adds truth values as "or".
        conditions = len(arguments) if operation in LOGIC else int(operation == "where")
        numeric = tuple(self._as_number(node) for node in arguments[conditions:])
        return self._add(Step(operation, arguments[:conditions] + numeric))

    def program(self, outputs: Sequence[int]) -> Program:
        """The steps that these nodes need, and no others."""
        needed = set(outputs)
        pending = list(needed)
        while pending:
            fresh = set(self.steps[pending.pop()].arguments) - needed
            needed |= fresh
            pending += fresh
        numbering = {node: index for index, node in enumerate(sorted(needed))}
        steps = (
            Step(operation, tuple(numbering[node] for node in arguments), number)
            for operation, arguments, number in (self.steps[node] for node in numbering)
        )
        return Program(tuple(steps), tuple(numbering[node] for node in outputs))

    def _add(self, step: Step) -> int:
        node = self._nodes.setdefault(step, len(self.steps))
        if node == len(self.steps):
            if node >= MAX_STEPS:
                raise FormulaError(f"the formulas need more than {MAX_STEPS} operations, the limit")
            self.steps.append(step)
        return node

    def _as_number(self, node: int) -> int:
        operation = self.steps[node].operation
        if operation in COMPARISONS or operation in LOGIC:
            return self._add(Step("number", (node,)))
        return node

    def _simplify(
        self, operation: str, arguments: tuple[int, ...], numbers: list[float | None]
    ) -> int | None:
        if operation == "where":
            if numbers[0] is not None:
                return arguments[1 if numbers[0] else 2]
            return arguments[1] if arguments[1] == arguments[2] else None
        left, right = arguments[0], arguments[-1]
        if operation in ("+", "-") and right == self.zero:
            return left
        if operation in ("+", "-") and left == self.zero:
            return right if operation == "+" else self.apply("negative", right)
        if operation in ("*", "chain"):
            if self.zero in arguments:
                return self.zero
            if self.one in arguments:
                return left if right == self.one else right
            if left == right and operation == "*":
                return self.apply("pow", left, self.constant(2))
        if operation in ("/", "pow") and right == self.one:
            return left
        if operation == "/" and left == self.zero:
            return self.zero
        if operation == "pow" and right == self.zero:
            return self.one
        return None
