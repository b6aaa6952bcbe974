"""Lists of candidates for a search, as race.py takes them."""

from itertools import product
from typing import Any

from bench.jobs import Choice


def grid(**options: Any) -> list[Choice]:
    return [dict(zip(options, each, strict=True)) for each in product(*options.values())]


def adaptive(**options: Any) -> list[list[Choice]]:
    """A peer's adaptive loop is a ladder by itself."""
    return [[choice] for choice in grid(**options)]


def uniform(degrees: dict[int, range], **options: Any) -> list[list[Choice]]:
    """`degrees` has the rising degrees to try for each number of uniform refinements."""
    return [
        [choice | {"degree": degree} for degree in degrees[choice["refine"]]]
        for choice in grid(**options, refine=degrees)
    ]
