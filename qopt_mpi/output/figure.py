"""Making and saving a matplotlib figure, without a display. Rank-local."""

from pathlib import Path
from typing import Any

from qopt_mpi.errors import InputError
from qopt_mpi.files.atomic import replacing

DPI = 150


def new_figure(width: float, height: float) -> tuple[Any, Any]:
    """A figure of this size in inches, and its axes."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: pip install 'qopt-mpi[plot]'") from None
    figure = Figure((width, height), dpi=DPI, layout="constrained")
    return figure, figure.add_subplot()


def literal(text: str) -> str:
    """A label that matplotlib does not read as a formula."""
    return text.replace("$", r"\$")


def save(figure: Any, path: Path) -> None:
    """Write a PNG, or the PDF, SVG or JPEG that the name asks for."""
    kind = path.suffix[1:].lower()
    with replacing(path) as temporary:
        known = kind in ("pdf", "svg", "jpg", "jpeg")
        figure.savefig(temporary, format=kind if known else "png", bbox_inches="tight")
