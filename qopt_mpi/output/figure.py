"""Making and saving a matplotlib figure, without a display. Rank-local."""

import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

from qopt_mpi.errors import InputError
from qopt_mpi.files.atomic import replacing
from qopt_mpi.output.names import printable

DPI = 150


def blank_figure(width: float, height: float) -> Any:
    """A figure of this size in inches."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: pip install 'qopt-mpi[plot]'") from None
    return Figure((width, height), dpi=DPI, layout="constrained")


def new_figure(width: float, height: float) -> tuple[Any, Any]:
    """A figure of this size in inches, and its axes."""
    figure = blank_figure(width, height)
    return figure, figure.add_subplot()


def literal(text: str) -> str:
    """A label that matplotlib can draw, and does not read as a formula."""
    return printable(text).replace("$", r"\$")


def rendered(figure: Any, kind: str) -> bytes:
    """The contents of a file of this kind, such as "png"."""
    content = BytesIO()
    with warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which says enough.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, bbox_inches="tight")
    return content.getvalue()


def save(figure: Any, path: Path) -> None:
    """Write a PNG, or the PDF, SVG or JPEG that the name asks for."""
    kind = path.suffix[1:].lower()
    content = rendered(figure, kind if kind in ("pdf", "svg", "jpg", "jpeg") else "png")
    with replacing(path) as temporary:
        temporary.write_bytes(content)
