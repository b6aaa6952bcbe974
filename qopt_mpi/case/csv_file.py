"""Points or segments, with their values, from a table that a spreadsheet or a script saved."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case.model import AXES
from qopt_mpi.case.text import decoded, read_bytes
from qopt_mpi.errors import InputError
from qopt_mpi.wording import shortened

MAX_BYTES = 256 << 20
_HEADER_LINES = 200
# A space stands for any run of them.
_DELIMITERS = "\t;,| "
_UNIT = re.compile(r"\[.*?\]|\(.*?\)|/.*")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
# Whole numbers with their thousands set off by a mark.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '’\xa0\u2009\u202f](?=\d{3}(?!\d))")
_SPELLING = str.maketrans("−–EdD－．０１２３４５６７８９", "--eee-.0123456789")
# What labels a spreadsheet's row of sums.
_SUMS = {
    *("total", "totals", "subtotal", "grand total", "sum", "mean", "average"),
    *("summe", "gesamt", "somme", "suma", "totale", "totaal", "итого", "合計", "合计"),
}
_OTHER = {".": ",", ",": "."}


class Sources(NamedTuple):
    """Corners (m, 1 or 2, dim or 3), and values (m, size) if the file has them."""

    corners: FloatArray
    values: FloatArray | None
    notes: tuple[str, ...] = ()


class _Header(NamedTuple):
    line: int
    end: int
    delimiter: str
    names: list[str]


def read_csv(path: Path, corners: int, dim: int, size: int) -> Sources:
    """Read points (corners = 1) or segments (2), whose values have `size` entries each.

    Raises:
        InputError: The message names the file and, where there is one, the line.
    """
    content = read_bytes(path, "CSV file", MAX_BYTES)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save the sheet as CSV")
    text = decoded(content, "replace")
    if text is None or "\0" in text:
        raise InputError(f"{path} is not text, so it cannot be read as CSV")
    try:
        header = _header(text, corners, dim)
        places = _coordinate_names(header.names, corners, dim)
        wanted = places + _value_names(header.names, size)
        for name in wanted:
            if header.names.count(name) > 1:
                raise InputError(f"line {header.line} has two columns called {name}")
        body, columns = text[header.end :], [header.names.index(name) for name in wanted]
        table, skipped = _plain_table(body, header, columns), list[int]()
        if table is None:
            table = _any_table(body, header, columns, skipped)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    if not len(table):
        raise InputError(f"{path} has no rows of numbers below its header, line {header.line}")
    more = f" and {len(skipped) - 1} more" * (len(skipped) > 1)
    return Sources(
        table[:, : len(places)].reshape(len(table), corners, -1),
        table[:, len(places) :] if len(wanted) > len(places) else None,
        tuple(f"{path.name}: skipped line {line}{more} (text or sums)" for line in skipped[:1]),
    )


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's fields, with the number of its last line."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _header(text: str, corners: int, dim: int) -> _Header:
    """The first line that names the coordinates. Titles and comments may stand above it."""
    start, nearest = 0, ""
    for number in range(1, _HEADER_LINES + 1):
        end = text.find("\n", start) + 1 or len(text)
        line, start = text[start:end][: 1 << 16].lstrip("#%"), end
        for delimiter in _DELIMITERS:
            spelt = re.sub(r"\[.*?\]|\(.*?\)", "", line) if delimiter == " " else line
            fields = next(_rows(spelt, delimiter), (0, []))[1]
            names = [re.sub(r"[\W_]", "", _UNIT.sub("", field)).lower() for field in fields]
            wanted = _coordinate_names(names, corners, dim)
            missing = [name for name in wanted if name not in names]
            # A title may mention x and y too, but no row of numbers follows it.
            if not missing and (delimiter != " " or _has_row(text[end : end + 9999], len(names))):
                return _Header(number, end, delimiter, names)
            if 0 < len(missing) < len(wanted) and delimiter != " " and not nearest:
                nearest = f"; line {number} lacks {', '.join(missing)}"
    example = ",".join(_coordinate_names([], corners, dim))
    raise InputError(f"no header names the columns {example}, and optionally value{nearest}")


def _has_row(text: str, count: int) -> bool:
    row = next((row for _, row in _rows(text, " ") if row), [])
    return len(row) == count and any(re.match(r"[-+−.]?\d", field) for field in row)


def _coordinate_names(names: list[str], corners: int, dim: int) -> list[str]:
    """The ends are 0 and 1, or else 1 and 2. A z beside a 2D mesh is read too."""
    is_from_one = "x2" in names and "x0" not in names
    ends = ("",) if corners == 1 else ("1", "2") if is_from_one else ("0", "1")
    axes = AXES if dim == 2 and all(f"z{end}" in names for end in ends) else AXES[:dim]
    return [axis + end for end in ends for axis in axes]


def _value_names(names: list[str], size: int) -> list[str]:
    if size == 1:
        return [name for name in names if name in ("value", "values")][:1]
    for stem in ("value", "f", "p"):
        wanted = [stem + axis for axis in AXES[:size]]
        if set(wanted) <= set(names):
            return wanted
    if any(name.startswith("value") and len(name) < 7 for name in names):
        columns = ", ".join(f"value_{axis}" for axis in AXES[:size])
        raise InputError(f"a value of this load has {size} entries, in the columns {columns}")
    return []


def _plain_table(body: str, header: _Header, columns: list[int]) -> FloatArray | None:
    """The quick way, for full rows of numbers that leave no doubt. None for any other file."""
    delimiter = header.delimiter
    if '"' in body or "#" in body or "%" in body:
        return None
    mark = "," if delimiter != "," and "," in body else "."
    if mark == "," and "." in body:
        return None
    # With all columns read, numpy refuses rows of another length.
    ignored: dict[int | str, Any] = {
        column: _other_field for column in range(len(header.names)) if column not in columns
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            table = np.loadtxt(
                (body.replace(",", ".") if mark == "," else body).split("\n"),
                delimiter=delimiter.strip(" ") or None,
                converters=ignored or None,
                comments=None,
                encoding=None,
                ndmin=2,
            )
    except (ValueError, Warning):
        return None
    if table.shape[1] != len(header.names) or not np.isfinite(table := table[:, columns]).all():
        return None
    # Only a number from 1 to 1000 with three decimals might have been meant as thousands.
    size = np.abs(table)
    is_clear = (size % 1 > 0) & ((size < 1) | (size >= 1000) | (size != size.round(3)))
    return table if _is_usual(mark, delimiter) or is_clear.any() else None


def _other_field(field: str) -> float:
    if field.strip(" :").lower() in _SUMS:
        raise ValueError(field)
    return 0.0


def _is_usual(mark: str, delimiter: str) -> bool:
    """Semicolons are for languages that write a decimal comma."""
    return (mark == ",") == (delimiter == ";")


def _any_table(body: str, header: _Header, columns: list[int], skipped: list[int]) -> FloatArray:
    width, numbers = len(header.names), list[float | str]()
    # The marks that were seen as decimal and between thousands, and fields that could be either.
    decimal, grouping = set[str](), set[str]()
    doubtful: list[tuple[int, int, str]] = []
    for line, row in _rows(body, header.delimiter):
        line += header.line
        if not "".join(row).strip() or _is_comment(row):
            continue
        fields = [row[column].strip() if column < len(row) else "" for column in columns]
        found = [_number(field, decimal, grouping) for field in fields]
        is_text = all(each is None for each in found) and not re.match(r"[-+−.]?\d", fields[0])
        if is_text or any(field.strip(" :").lower() in _SUMS for field in row):
            skipped.append(line)
            continue
        if "".join(row[width:]).strip() or (header.delimiter == " " and len(row) < width):
            advice = "; with decimal commas, part the columns by semicolons"
            raise InputError(
                f"line {line} has {len(row)} columns, but the header has {width}"
                + advice * (header.delimiter == ",")
            )
        for column, field, number in zip(columns, fields, found, strict=True):
            if number is None:
                what = f'"{shortened(field)}" is not a finite number' if field else "it is empty"
                raise InputError(f"line {line}, column {header.names[column]}: {what}")
            if isinstance(number, str):
                doubtful.append((len(numbers), line, number))
            numbers.append(number)
    for place, line, field in doubtful:
        numbers[place] = _decided(field, line, header.delimiter, decimal, grouping)
    return np.array(numbers, float).reshape(-1, len(columns))


def _is_comment(row: list[str]) -> bool:
    """A name such as #12, or a spreadsheet's #N/A, starts a row like any other."""
    return bool(re.match(r"\s*[#%](?!\d+\s*$|[A-Z/0]+[!?]?\s*$)", row[0]))


def _number(field: str, decimal: set[str], grouping: set[str]) -> float | str | None:
    """None if it is no finite number, and the text if it is like 1,234. Notes the marks."""
    text = field
    if not _NUMBER.fullmatch(text):
        text = _SPACED.sub("", field).translate(_SPELLING)
    if "," in text or text.count(".") > 1:
        mark = text[max(text.rfind("."), text.rfind(","))]
        if text.count(mark) > 1:
            mark = _OTHER[mark]
        whole, _, rest = text.partition(mark)
        if _OTHER[mark] in whole:
            if not _GROUPED[_OTHER[mark]].fullmatch(whole):
                return None
            grouping.add(_OTHER[mark])
        elif _GROUPED[mark].fullmatch(text) and len(text) == len(field):
            return text
        text = f"{whole.replace(_OTHER[mark], '')}.{rest}"
    elif text[-4:-3] == "." and _GROUPED["."].fullmatch(text) and len(text) == len(field):
        return text
    else:
        mark = "." * ("." in text)
    if not (_NUMBER.fullmatch(text) and math.isfinite(number := float(text))):
        return None
    decimal.add(mark)
    return number


def _decided(field: str, line: int, delimiter: str, decimal: set[str], grouping: set[str]) -> float:
    """1,234 or 1.234, as the file's other numbers say."""
    mark = field[-4]
    small, large = float(field.replace(",", ".")), float(field.replace(mark, ""))
    if _OTHER[mark] not in decimal and (mark in decimal or _is_usual(mark, delimiter)):
        return small
    if mark not in decimal and mark in grouping:
        return large
    if mark not in decimal and _OTHER[mark] in decimal and mark == delimiter:
        return large
    raise InputError(
        f'line {line}: "{field}" could be {small:g} or {large:.0f}; write {field}0 for the first, '
        "or save the numbers without a mark between thousands"
    )
