"""Regenerate the tables and figures of the manual: python -m scripts.evidence

An argument, such as `accuracy`, chooses one page.
"""

import re
import sys
from pathlib import Path

from qopt_mpi.output.convergence import plot_convergence
from scripts.evidence import (
    adaptivity,
    curved,
    drawing,
    effectivity,
    experiments,
    gallery,
    solvers,
    verification,
)
from scripts.evidence.experiments import Table

DOCS = Path(__file__).resolve().parents[2] / "docs"
FIGURES = {"incompressible": "qopt_upper", "rough_loads": "error / best error"}


def markdown(table: Table) -> str:
    rows = [list(table[0]), ["---"] * len(table[0])]
    rows += [[v if isinstance(v, str) else f"{v:.4g}" for v in row.values()] for row in table]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def regenerate(block: re.Match[str]) -> str:
    name = block[1]
    if draw := {"gallery": gallery.gallery, "drawing": drawing.drawing}.get(name):
        return f"<!-- table: {name} -->\n\n{draw(DOCS / 'images')}\n<!-- end -->"
    modules = experiments, effectivity, verification, adaptivity, curved, solvers
    table = next(getattr(module, name) for module in modules if hasattr(module, name))()
    if name in FIGURES:
        first, *others = table[0]
        curves = {c: ([row[first] for row in table], [row[c] for row in table]) for c in others}
        plot_convergence(curves, DOCS / "images" / f"{name}.png", first, FIGURES[name])
    return f"<!-- table: {name} -->\n\n{markdown(table)}\n<!-- end -->"


blocks = re.compile(r"<!-- table: (\w+) -->.*?<!-- end -->", re.DOTALL)
for page in [DOCS / f"{name}.md" for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
    page.write_text(blocks.sub(regenerate, page.read_text(encoding="utf-8")), encoding="utf-8")
