"""Turns tokens into a node of a graph, by operator precedence on explicit stacks."""

import math
import re
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

from qopt_mpi.formula.graph import FormulaError, Graph
from qopt_mpi.formula.operations import COMPARISONS, UNARY
from qopt_mpi.formula.tokens import Token, error_at
from qopt_mpi.wording import DECIMAL_COMMA, shortened, suggestion

MAX_NESTING = 1000

_BRACKET, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_INFIX = {
    "or": ("or", _OR),
    "and": ("and", _AND),
    **{sign: (sign, _COMPARISON) for sign in COMPARISONS},
    "+": ("+", _SUM),
    "-": ("-", _SUM),
    "*": ("*", _PRODUCT),
    "/": ("/", _PRODUCT),
    "%": ("mod", _PRODUCT),
    "^": ("pow", _POWER),
}
_PREFIX = {"-": ("negative", _SIGN), "not": ("not", _NOT)}

# The number of arguments; None is two or more.
_FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(UNARY, 1),
    "atan2": 2,
    "pow": 2,
    "mod": 2,
    "where": 3,
    "min": None,
    "max": None,
    "hypot": None,
}
_ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "ln": "log",
    "fabs": "abs",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
}
_NO_VARIABLE = {"t": "the time", "T": "the temperature", "w": "the deflection"}
_SOLUTION = r"u(_?[xyzh])?"
_ADVICE = {
    "=": "compare with ==, or better with a tolerance, as in abs(x - 1) < 1e-9",
    "[": "the coordinates are x, y and z, brackets are ( ), and a vector is a list of formulas",
    **dict.fromkeys(("if", "else", "?"), "write where(condition, if_true, if_false)"),
    **dict.fromkeys("²³", "write powers as x^2"),
    ";": "separate the arguments of a function with commas",
}


class _Pending(NamedTuple):
    """An operator that waits for its last operand, or a bracket opened over earlier operands."""

    operation: str
    precedence: int
    operands: int
    token: Token


def parse(formula: str, tokens: list[Token], names: Mapping[str, int], graph: Graph) -> int:
    """The node of a formula, in which `names` stand for nodes. Raises FormulaError."""
    return _Parser(formula, names, graph).run(tokens)


class _Parser:
    def __init__(self, formula: str, names: Mapping[str, int], graph: Graph) -> None:
        self.formula = formula
        self.names = names
        self.graph = graph
        self.operands: list[int] = []
        self.pending: list[_Pending] = []

    def run(self, tokens: list[Token]) -> int:
        wants_operand = True
        for token in tokens:
            wants_operand = self._operand(token) if wants_operand else self._operator(token)
            if len(self.pending) >= MAX_NESTING:
                raise self._error(token, f"nested too deeply; the limit is {MAX_NESTING} levels")
        return self.operands[0]

    def _operand(self, token: Token) -> bool:
        """Take what starts an operand. Returns whether an operand is still wanted."""
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self._error(token, "this number is too large")
            self.operands.append(self.graph.constant(float(token.text)))
        elif token.kind == "name":
            self.operands.append(self._lookup(token))
        elif token.kind == "call" or token.text == "(":
            function = self._function(token) if token.kind == "call" else ""
            self.pending.append(_Pending(function, _BRACKET, len(self.operands), token))
        elif token.text in _PREFIX:
            self.pending.append(_Pending(*_PREFIX[token.text], 1, token))
        elif token.text != "+":
            raise self._unexpected(token, "a number, a name or ( is missing")
        return token.kind not in ("number", "name")

    def _operator(self, token: Token) -> bool:
        """Take what follows an operand. Returns whether an operand is wanted next."""
        if token.kind in ("number", "name", "call") or token.text == "(":
            raise self._error(token, "an operator is missing; write a product as 2*x, not 2x")
        if token.text in _INFIX:
            self._infix(token)
            return True
        if token.text not in (",", ")", ""):
            raise self._unexpected(token, "an operator is missing")
        self._reduce_from(_OR)
        if token.kind == "end":
            if self.pending:
                raise self._error(self.pending[-1].token, "this bracket is never closed")
        elif token.text == ")":
            self._close(token)
        elif not (self.pending and self.pending[-1].operation):
            decimal = re.fullmatch(r"\d,\d", self.formula[token.position - 1 : token.position + 2])
            advice = DECIMAL_COMMA if decimal else 'write a vector as a list, such as ["x", "y"]'
            raise self._error(token, f"a comma outside a function; {advice}")
        return token.text == ","

    def _infix(self, token: Token) -> None:
        operation, precedence = _INFIX[token.text]
        self._reduce_from(precedence + (precedence in (_POWER, _COMPARISON)))
        if precedence == _COMPARISON and self.pending and self.pending[-1].operation in COMPARISONS:
            # a < b < c is a < b and b < c.
            middle = self.operands[-1]
            self._reduce_from(_COMPARISON)
            self.pending.append(_Pending("and", _COMPARISON, 2, token))
            self.operands.append(middle)
        self.pending.append(_Pending(operation, precedence, 2, token))

    def _reduce_from(self, precedence: int) -> None:
        while self.pending and self.pending[-1].precedence >= precedence:
            top = self.pending.pop()
            arguments = self.operands[-top.operands :]
            self.operands[-top.operands :] = [self.graph.apply(top.operation, *arguments)]

    def _close(self, token: Token) -> None:
        if not self.pending:
            raise self._error(token, "this bracket was never opened")
        function, _, start, opening = self.pending.pop()
        if not function:
            return
        arguments = self.operands[start:]
        wanted = _FUNCTIONS[function]
        if wanted is None and len(arguments) >= 2:
            node = reduce(lambda left, right: self.graph.apply(function, left, right), arguments)
        elif len(arguments) == wanted:
            node = self.graph.apply(function, *arguments)
        else:
            count = "1 argument" if wanted == 1 else f"{wanted or '2 or more'} arguments"
            problem = f"{opening.text} takes {count}, not {len(arguments)}"
            inside = self.formula[opening.position : token.position]
            if len(arguments) > (wanted or 2) and re.search(r"\d,\d", inside):
                problem += f"; {DECIMAL_COMMA}"
            raise self._error(opening, problem)
        self.operands[start:] = [node]

    def _lookup(self, token: Token) -> int:
        name = token.text
        if name in self.names:
            return self.names[name]
        if name in _FUNCTIONS or name in _ALIASES:
            raise self._error(token, f"{name} is a function; write {name}(...)")
        if re.fullmatch(_SOLUTION, name):
            advice = (
                " A formula depends on position, and not on the solution. For a term that is "
                "linear in it, see material.reaction or foundation, and the boundary types "
                "convection and spring."
            )
        elif len(name) <= 3 and set(name) <= set("xyz"):
            advice = f" Write a product as {'*'.join(name)}."
        else:
            advice = suggestion(name, self.names) or " Define it under [parameters]."
            if name in _NO_VARIABLE:
                advice += f" It cannot be {_NO_VARIABLE[name]}: a formula depends on position only."
        raise self._error(token, f"unknown name `{shortened(name)}`.{advice}")

    def _function(self, token: Token) -> str:
        function = _ALIASES.get(token.text, token.text)
        if function in _FUNCTIONS:
            return function
        if function in self.names:
            raise self._error(token, f"{function} is no function; a product is {function}*(...)")
        advice = suggestion(function, _FUNCTIONS) or f" There are: {', '.join(sorted(_FUNCTIONS))}."
        raise self._error(token, f"unknown function `{shortened(function)}`.{advice}")

    def _unexpected(self, token: Token, problem: str) -> FormulaError:
        if token.text in _ADVICE:
            problem = f"unexpected `{token.text}`; {_ADVICE[token.text]}"
        elif token.kind != "end":
            problem = f"unexpected {token.text!r}; {problem}"
        return self._error(token, problem)

    def _error(self, token: Token, problem: str) -> FormulaError:
        return error_at(self.formula, token, problem)
