"""Pieces of messages about what a user typed."""

import difflib
from collections.abc import Iterable

DECIMAL_COMMA = "write a decimal point (0.5), not a decimal comma (0,5)"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The question " Did you mean ...?" with the closest known word, or "" if none is close."""
    by_lower_case = {entry.lower(): entry for entry in known}
    close = difflib.get_close_matches(word[:80].lower(), by_lower_case, n=1)
    return f" Did you mean `{by_lower_case[close[0]]}`?" if close else ""


def shortened(text: str, around: int = 0, width: int = 80) -> str:
    """One printable line of at most `width` characters near a position."""
    start = max(0, min(around - width // 2, len(text) - width))
    part = "".join(c if c.isprintable() else " " for c in text[start : start + width])
    return ("..." if start else "") + part + ("..." if start + width < len(text) else "")


def described(item: object) -> str:
    """An entry of a case, as its author would know it."""
    if isinstance(item, bool):
        return str(item).lower()
    if isinstance(item, str):
        return f'"{shortened(item)}"'
    if isinstance(item, int | float):
        return "a huge number" if isinstance(item, int) and abs(item) > 1e30 else str(item)
    if isinstance(item, list):
        return f"a list of {len(item)}" if item else "an empty list"
    if isinstance(item, dict):
        return "a table"
    return "a Python function" if callable(item) else f"a {type(item).__name__}"
