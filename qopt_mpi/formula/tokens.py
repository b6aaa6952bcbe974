"""Cuts a formula into numbers, names and signs."""

import re
from typing import NamedTuple

from qopt_mpi.formula.graph import FormulaError
from qopt_mpi.wording import shortened

MAX_LENGTH = 100_000
NAME = r"[^\W\d²³][^\W²³]*"

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?:(?:np|numpy|math)\.)?(?P<name>{NAME})(?P<call>\s*\()?"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||\S)"
)
_SPELLINGS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
_SPELLINGS |= {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
WORDS = ("and", "or", "not", "if", "else")


class Token(NamedTuple):
    """`kind` is number, name, call (a name with its opening bracket), sign or end."""

    kind: str
    text: str
    position: int


def error_at(formula: str, token: Token, problem: str) -> FormulaError:
    """An error that shows the formula and the place."""
    place = "at its end" if token.kind == "end" else f"at character {token.position + 1}"
    return FormulaError(f'in "{shortened(formula, token.position)}", {place}: {problem}')


def tokenize(formula: str) -> list[Token]:
    """The tokens, with one spelling for each sign, and a last one of kind "end"."""
    if len(formula) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(formula)} characters; the limit is {MAX_LENGTH}")
    tokens = []
    for match in _TOKEN.finditer(formula):
        name, start = match["name"], match.start()
        if name in WORDS:
            tokens.append(Token("sign", name, start))
            if match["call"]:
                tokens.append(Token("sign", "(", match.end() - 1))
        elif name:
            tokens.append(Token("call" if match["call"] else "name", name, start))
        elif match["number"]:
            tokens.append(Token("number", match[0], start))
        else:
            tokens.append(Token("sign", _SPELLINGS.get(match[0], match[0]), start))
    if not tokens:
        raise FormulaError("the formula is empty")
    return [*tokens, Token("end", "", len(formula))]
