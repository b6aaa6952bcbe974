"""The operations that formulas are made of, as functions of numpy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

Operation = Callable[..., Any]


def _power(base: Any, exponent: Any) -> Any:
    """Small whole exponents go by squaring, which is many times faster than pow."""
    if isinstance(exponent, np.ndarray) or exponent != np.floor(exponent):
        return np.power(base, exponent)
    if not 1 <= abs(exponent) <= 32:
        return np.power(base, exponent)
    result = base
    for bit in bin(abs(int(exponent)))[3:]:
        result = result * result
        if bit == "1":
            result = result * base
    return result if exponent > 0 else np.divide(1.0, result)


def _special(name: str) -> Operation:
    def function(argument: Any) -> Any:
        import scipy.special  # Slow to import, and rarely needed.

        return getattr(scipy.special, name)(argument)

    return function


def absorbing_product(left: Any, right: Any) -> Any:
    """A product in which zero wins over infinity, as in the derivative of r^1.5 at r = 0."""
    return np.where((left == 0) | (right == 0), 0.0, left * right)


# Functions of one argument that users call by these names.
UNARY: dict[str, Operation] = {
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
}

COMPARISONS: dict[str, Operation] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

LOGIC: dict[str, Operation] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}

OPERATIONS: dict[str, Operation] = {
    **UNARY,
    **COMPARISONS,
    **LOGIC,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "pow": _power,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "where": np.where,
    # A truth value as 0 or 1.
    "number": lambda truth: np.asarray(truth, float),
    # The product of the chain and product rules; see `absorbing_product`.
    "chain": np.multiply,
}
