"""From the bytes of a case file to its tables, naming the usual slips of hand-typed TOML."""

import codecs
import re
import sys
from pathlib import Path
from typing import Any

from qopt_mpi.errors import InputError
from qopt_mpi.wording import DECIMAL_COMMA, shortened

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_BYTES = 16 << 20
BACKSLASHES = "write a path with forward slashes (meshes/part.msh), not Windows backslashes"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# The TOML reader takes a time that grows with the square of the parts of a key.
_ENDLESS_KEY = re.compile(
    r"""(?:^\[{0,2}|[{,])[ \t]*(?:(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*\.[ \t]*){100}""", re.M
)
# The first pattern that matches a line with an error names its cause.
_SLIPS = (
    (r"^[^#]*\\", BACKSLASHES),
    (r"""^[^#"']*[“”„‘’]""", 'use straight quotes ("), not typographic ones'),
    (r"""^[^#"']*=\s*[-+]?[\d.]*\d,\d|^[^#"']*\d,0\d""", DECIMAL_COMMA),
    (r"""^[^#"']*[−–]""", "use the plain minus sign (-)"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"""^[^#"']*=[^#"']*((?<![\w.])\.\d|\d\.(?!\w))""", "write 0.5 and 1.0, not .5 and 1."),
    (r"^\s*```", "remove the lines of backticks around the case"),
    (r"^\s*(;|//|%)", "a comment starts with #"),
    (r"^\s*[\w-]+\s*:", "write key = value"),
    (r"""^[^#"']*=[^#"']*([a-df-zA-DF-Z]|[*/^])""", "put words, paths and formulas in quotes"),
)


def read_bytes(path: Path, kind: str, most: int) -> bytes:
    """A file of some kind, with at most so many bytes."""
    try:
        with path.open("rb") as file:
            content = file.read(most + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        advice = f"; {BACKSLASHES}" if "\\" in str(path) else ""
        raise InputError(f"cannot read the {kind} {path}: {reason}{advice}") from None
    if len(content) > most:
        raise InputError(f"{path} is too large for a {kind}; the limit is {most >> 20} MB")
    return content


def read_tables(path: Path) -> dict[str, Any]:
    """The contents of a TOML file in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    text = decoded(read_bytes(path, "case file", MAX_BYTES))
    text = text and _with_plain_spaces(text)
    if text is None or "\0" in text or text.startswith("$MeshFormat"):
        raise InputError(
            f"{path} is not a case file, which is TOML text; a mesh is named in one, under [mesh]"
        )
    try:
        tables = parse_toml(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {_explained(text, str(error))}") from None
    if not tables:
        raise InputError(f"the case file {path} is empty")
    return tables


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a TOML text. Raises ValueError."""
    try:
        if not _ENDLESS_KEY.search(text):
            return dict(tomllib.loads(text))
    except RecursionError:
        pass
    raise ValueError("its lists or tables are nested too deeply")


def decoded(content: bytes, errors: str = "strict") -> str | None:
    """The text, with plain line ends. `errors` is for bytes that Windows-1252 lacks."""
    try:
        if encoding := _wide_encoding(content):
            text = content.decode(encoding)
        elif content.isascii():
            text = content.decode()
        else:
            # Byte by byte, since a file that went through two editors can hold both.
            text = re.sub(
                "[\udc80-\udcff]+",
                lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", errors),
                content.decode("utf-8", "surrogateescape"),
            )
    except UnicodeError:
        return None
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    return text.lstrip("\ufeff").rstrip("\x1a")


def _wide_encoding(content: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return encoding
    # Most characters of a case are ASCII, and in UTF-16 the high byte of those is zero.
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if content[start:65536:2].count(0) > min(len(content), 65536) // 4:
            return encoding
    return None


def _with_plain_spaces(text: str) -> str:
    """Text copied from a web page has no-break spaces. Those inside quotes may be meant."""
    if "\xa0" not in text:
        return text
    return re.sub(r""""[^"\n]*"|'[^'\n]*'|(\xa0)""", lambda m: " " if m[1] else m[0], text)


def _explained(text: str, message: str) -> str:
    place = re.search(r"line (\d+), column (\d+)", message)
    lines = text.split("\n")
    if place:
        line, column = lines[int(place[1]) - 1], int(place[2])
    elif "end of document" in message:
        line, column = lines[-1], len(lines[-1])
    else:
        return shortened(message, width=200)
    near = line[max(0, column - 200) : column + 200]
    if "twice" in message or "overwrite" in message:
        advice = "a key or table may appear once; for several entries write [[load]], [[boundary]]"
    else:
        advice = next((advice for pattern, advice in _SLIPS if re.search(pattern, near)), "")
    shown = f" in `{shortened(line, column).strip()}`" if line.strip() else ""
    return shortened(message, width=200) + shown + (f"; {advice}" if advice else "")
