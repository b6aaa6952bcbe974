"""The values at probes and along lines, as a CSV file. Rank-local."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qopt_mpi.files.atomic import replacing
from qopt_mpi.output.digits import Report
from qopt_mpi.output.names import case_name, printable, probe_fields, quantity, scalars

# A spreadsheet may begin a cell after any separator of its own country, and skips blanks and
# quotes there. Some also take the full-width signs.
_FORMULA = re.compile(r"""(^|[,;|])(?=[\s"]*[-+=@－＋＝＠])""")


def as_text(text: object) -> str:
    """A user's text, with an apostrophe wherever a spreadsheet would see a formula begin."""
    return _FORMULA.sub(r"\1'", printable(text))


def write_csv(path: Path, report: Report, case: Report) -> None:
    """One row for each probe and each point of a line, in each case of a sweep."""
    # The keys are (group, name), so that no parameter can take the column of a result.
    columns = list(dict.fromkeys(key for row in _rows(report) for key in row))
    columns.sort(key=lambda key: key[0])
    headings = _headings(columns or [(2, "at")], case)
    texts = [*headings, *(entry.get("name") or "" for entry in report.get("sweep", ()))]
    # Excel takes a file for UTF-8 only if it has the mark; other programs stumble over it.
    encoding = "utf-8" if all(str(text).isascii() for text in texts) else "utf-8-sig"
    with replacing(path) as temporary, temporary.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, headings))
        for row in _rows(report):
            cells = map(row.get, columns)
            writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in cells)


def _rows(report: Report) -> Iterator[dict[tuple[int, str], Any]]:
    for index, entry in enumerate(report.get("sweep") or [report]):
        head: dict[tuple[int, str], Any] = {}
        if entry is not report:
            head[0, "case"] = case_name(entry, index)
            head |= {(1, name): value for name, value in entry.get("parameters", {}).items()}
        points = [(f"probe {i}", probe) for i, probe in enumerate(entry.get("probes", ()), 1)]
        for i, line in enumerate(entry.get("lines", ()), 1):
            points += [(f"line {i}", point) for point in line["points"]]
        for name, point in points:
            row = head | {(2, "at"): name}
            row |= {(3, axis): x for axis, x in zip("xyz", point["at"], strict=False)}
            row |= {(4, "distance"): point["distance"]} if "distance" in point else {}
            given = {key: v for key, v in probe_fields(point).items() if v is not None}
            row |= {(5, key): value for key, value in scalars(given).items()}
            doubt = {"uncertainty": point["uncertainty"]} if "uncertainty" in point else {}
            yield row | {(6, key): value for key, value in scalars(doubt).items()}


def _headings(columns: list[tuple[int, str]], case: Report) -> list[str]:
    """A user's name that is taken already gets an underscore."""
    solution = [key for key in columns if key[0] == 5 and key[1].startswith("smoothed")]
    parameters = [key for key in columns if key[0] == 1]
    names: dict[tuple[int, str], str] = {}
    for key in sorted(columns, key=lambda key: key in solution or key in parameters):
        name = key[1].replace(":", "_")
        name = name.replace("smoothed", quantity(case), 1) if key in solution else name
        while name in names.values():
            name += "_"
        names[key] = name
    return [names[key] for key in columns]
