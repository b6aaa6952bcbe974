"""Pieces of an HTML page, in which every text is escaped. Rank-local."""

import base64
import html
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from qopt_mpi.output.figure import rendered
from qopt_mpi.output.names import printable

MOST_ROWS = 500

# The policy forbids scripts and all loading, whatever the page holds.
_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 56rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25; margin: 1rem 0 .3rem }
h2 { font-size: 1.15rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #bbb; break-after: avoid }
h1 + p, figcaption, caption { color: #555 }
figure { margin: 1.2rem 0; text-align: center; break-inside: avoid }
img { max-width: 100%; max-height: 34rem }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
caption { text-align: left; padding-bottom: .2rem; break-after: avoid }
th, td { text-align: left; vertical-align: top; padding: .15rem 1rem .15rem 0 }
thead th { border-bottom: 1px solid #888; white-space: nowrap }
thead + tbody td { border-bottom: 1px solid #e4e4e4; white-space: nowrap }
.rows td { overflow-wrap: anywhere }
tr { break-inside: avoid }
ul { border-left: 4px solid #e0a000; margin: 0; padding: .2rem 0 .2rem 1.6rem }
pre { white-space: pre-wrap; font-size: 13px }
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  img { max-height: 92mm }
  .table { overflow: visible }
  thead th, thead + tbody td { white-space: normal; overflow-wrap: break-word }
  pre { font-size: 9pt }
}
</style>
"""


def text(words: object) -> str:
    """Any text, as itself."""
    return html.escape(printable(words))


def element(name: str, words: object) -> str:
    """A heading, a paragraph or the like."""
    return f"<{name}>{text(words)}</{name}>"


def document(title: str, parts: Iterable[str]) -> str:
    """The whole page."""
    body = "\n".join(filter(None, parts))
    return f"{_HEAD}{element('title', title)}\n</head>\n<body>\n{body}\n</body>\n</html>\n"


def section(heading: str, parts: Iterable[str]) -> str:
    """A heading over its parts; nothing if they are all empty."""
    body = "\n".join(filter(None, parts))
    return f"{element('h2', heading)}\n{body}" if body else ""


def bullets(items: Iterable[str]) -> str:
    """A list that stands out."""
    body = "".join(element("li", item) for item in items)
    return f"<ul>{body}</ul>" if body else ""


def preformatted(lines: Iterable[str]) -> str:
    """Lines as they are."""
    return "<pre>" + "\n".join(map(text, lines)) + "</pre>"


def named_rows(rows: Iterable[tuple[str, str]]) -> str:
    """Names and texts in two columns."""
    body = "\n".join(f"<tr>{element('th', a)}{element('td', b)}</tr>" for a, b in rows)
    return f'<div class="table"><table class="rows">\n{body}\n</table></div>'


def table(caption: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first rows of a table; nothing if there are none."""
    lines = [
        "<tr>" + "".join(element("td", cell) for cell in row) + "</tr>"
        for row in islice(rows, MOST_ROWS + 1)
    ]
    if not lines:
        return ""
    caption += f" (the first {MOST_ROWS} rows)" * (len(lines) > MOST_ROWS)
    head = "".join(element("th", heading) for heading in headings)
    body = "\n".join(lines[:MOST_ROWS])
    return (
        f'<div class="table"><table>{element("caption", caption)}\n'
        f"<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>"
    )


def image(figure: Any, caption: str) -> str:
    """A matplotlib figure, inside the page."""
    data = base64.b64encode(rendered(figure, "png")).decode()
    return (
        f'<figure><img alt="{text(caption)}" src="data:image/png;base64,{data}">'
        f"{element('figcaption', caption)}</figure>"
    )
