"""Exact derivatives of a program, in one forward pass: the size grows by a constant factor."""

import math

from qopt_mpi.formula.graph import Graph
from qopt_mpi.formula.operations import COMPARISONS, LOGIC
from qopt_mpi.formula.program import Program

_PIECEWISE_CONSTANT = {"sign", "floor", "ceil", "round", "number", *COMPARISONS, *LOGIC}

# A rule is a nested tuple (operation, *operands) of numbers, the arguments "a" and "b", and the
# result "f". There is one rule for each argument: the partial derivative.
Rule = tuple[object, ...] | str | float
_A2: Rule = ("pow", "a", 2)
_GAUSSIAN: Rule = ("exp", ("negative", _A2))
_RADIUS2: Rule = ("+", _A2, ("pow", "b", 2))
_PARTIALS: dict[str, tuple[Rule, ...]] = {
    "negative": (-1,),
    "*": ("b", "a"),
    "chain": ("b", "a"),
    "/": (("/", 1, "b"), ("negative", ("/", "f", "b"))),
    "pow": (("chain", "b", ("pow", "a", ("-", "b", 1))), ("chain", "f", ("log", "a"))),
    "mod": (1, ("negative", ("floor", ("/", "a", "b")))),
    "atan2": (("/", "b", _RADIUS2), ("negative", ("/", "a", _RADIUS2))),
    "hypot": (("chain", "a", ("/", 1, "f")), ("chain", "b", ("/", 1, "f"))),
    "abs": (("sign", "a"),),
    "sqrt": (("/", 0.5, "f"),),
    "cbrt": (("/", 1 / 3, ("pow", "f", 2)),),
    "exp": ("f",),
    "expm1": (("exp", "a"),),
    "log": (("/", 1, "a"),),
    "log1p": (("/", 1, ("+", 1, "a")),),
    "log2": (("/", 1 / math.log(2), "a"),),
    "log10": (("/", 1 / math.log(10), "a"),),
    "sin": (("cos", "a"),),
    "cos": (("negative", ("sin", "a")),),
    "tan": (("+", 1, ("pow", "f", 2)),),
    "asin": (("pow", ("-", 1, _A2), -0.5),),
    "acos": (("negative", ("pow", ("-", 1, _A2), -0.5)),),
    "atan": (("/", 1, ("+", 1, _A2)),),
    "sinh": (("cosh", "a"),),
    "cosh": (("sinh", "a"),),
    "tanh": (("-", 1, ("pow", "f", 2)),),
    "asinh": (("pow", ("+", _A2, 1), -0.5),),
    "acosh": (("pow", ("-", _A2, 1), -0.5),),
    "atanh": (("/", 1, ("-", 1, _A2)),),
    "erf": (("*", 2 / math.sqrt(math.pi), _GAUSSIAN),),
    "erfc": (("*", -2 / math.sqrt(math.pi), _GAUSSIAN),),
}


def differentiate(program: Program, dim: int) -> Program:
    """The program whose outputs are d(output)/d(axis), with the axis running fastest."""
    graph, outputs = _without_roots_under_powers(program)
    count = len(graph.steps)
    columns = []
    for axis in range(dim):
        slopes: list[int] = []
        for node in range(count):
            slopes.append(_slope(graph, node, axis, slopes))
        columns.append(slopes)
    return graph.program([slopes[output] for output in outputs for slopes in columns])


def _without_roots_under_powers(program: Program) -> tuple[Graph, list[int]]:
    """Write r^a as (r^2)^(a/2), so that r^2 and its like are smooth at r = 0."""
    graph = Graph()
    nodes: list[int] = []
    for operation, arguments, number in program.steps:
        if not arguments:
            nodes.append(graph.axis(int(number)) if operation == "axis" else graph.constant(number))
            continue
        operands = [nodes[index] for index in arguments]
        if operation == "pow" and (square := _square(graph, operands[0])) is not None:
            operands = [square, graph.apply("*", operands[1], graph.constant(0.5))]
        nodes.append(operands[0] if operation == "number" else graph.apply(operation, *operands))
    return graph, [nodes[output] for output in program.outputs]


def _square(graph: Graph, node: int) -> int | None:
    """What stands under the root, if the node is one."""
    operation, arguments, _ = graph.steps[node]
    if operation == "sqrt":
        return arguments[0]
    if operation != "hypot":
        return None
    # hypot(a, b, c) is hypot(hypot(a, b), c).
    terms = []
    while graph.steps[node].operation == "hypot":
        node, last = graph.steps[node].arguments
        terms.append(last)
    total = graph.apply("*", node, node)
    for term in terms:
        total = graph.apply("+", total, graph.apply("*", term, term))
    return total


def _slope(graph: Graph, node: int, axis: int, slopes: list[int]) -> int:
    operation, arguments, number = graph.steps[node]
    if operation == "axis" and number == axis:
        return graph.one
    inner = [slopes[argument] for argument in arguments]
    if operation in _PIECEWISE_CONSTANT or all(slope == graph.zero for slope in inner):
        return graph.zero
    if operation in ("+", "-"):
        return graph.apply(operation, *inner)
    if operation == "where":
        return graph.apply("where", arguments[0], *inner[1:])
    if operation in ("min", "max"):
        first_wins = graph.apply("<=" if operation == "min" else ">=", *arguments)
        return graph.apply("where", first_wins, *inner)
    names = {"a": arguments[0], "b": arguments[-1], "f": node}
    total = graph.zero
    for rule, slope in zip(_PARTIALS[operation], inner, strict=True):
        if slope != graph.zero:
            partial = _build(graph, rule, names)
            total = graph.apply("+", total, graph.apply("chain", partial, slope))
    return total


def _build(graph: Graph, rule: object, names: dict[str, int]) -> int:
    if isinstance(rule, tuple):
        return graph.apply(rule[0], *(_build(graph, operand, names) for operand in rule[1:]))
    return graph.constant(rule) if isinstance(rule, int | float) else names[str(rule)]
