"""The drawing of σ and Eσ in docs/smoother.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qopt_mpi

_CASE = {
    "problem": "poisson",
    "mesh": {"box": [4]},
    "method": {"degree": 2},
    "boundary": [{"on": "all"}],
}
_SIGMA = [[0.15, 0.5, 0.55], [1.0, 1.05, 0.8], [0.35, 0.45, 0.7], [0.5, 0.25, 0.2]]


def drawing(images: Path) -> str:
    """Draws to the folder `images`, and returns the Markdown that shows it."""
    with qopt_mpi.discretise(_CASE) as discrete:
        nodes, inclusion, smoother = discrete.nodes[..., 0], discrete.inclusion, discrete.smoother
    ranks = nodes.argsort(axis=1).argsort(axis=1)
    sigma = np.take_along_axis(np.array(_SIGMA)[nodes.min(axis=1).argsort().argsort()], ranks, 1)
    smooth = smoother @ np.linalg.solve(inclusion.toarray(), sigma.ravel())
    axes = Figure(figsize=(7, 2.8), layout="constrained").subplots()
    for values, label, colour in ((sigma, "σ", "0.45"), (smooth.reshape(sigma.shape), "Eσ", "C0")):
        for x, y in zip(nodes, values, strict=True):
            (line,) = axes.plot(*np.polynomial.Polynomial.fit(x, y, 2).linspace(), color=colour)
        line.set_label(label)
    axes.annotate(
        "a point load",
        (0.5, 0.575),
        (0.5, 1.15),
        ha="center",
        color="C3",
        arrowprops={"arrowstyle": "->", "color": "C3"},
    )
    axes.set(xticks=np.unique(nodes)[::2], yticks=[0], xlim=(0, 1), ylim=(0, 1.3), xlabel="x")
    axes.grid(axis="x")
    axes.legend()
    axes.figure.savefig(images / "smoother.png", dpi=100)
    return (
        "![A test function with jumps on four cells, and its smoothed form](images/smoother.png)\n"
    )
