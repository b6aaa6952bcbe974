"""The log-log figure of a convergence study. Rank-local."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from qopt_mpi.output.figure import literal, new_figure, save


def plot_convergence(
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    png: Path,
    xlabel: str,
    ylabel: str,
) -> None:
    """Draw each (x, y) under its name, with the slope between its last two points.

    Points that have no logarithm are left out.
    """
    figure, axes = new_figure(7, 5)
    axes.set(xscale="log", yscale="log", xlabel=literal(xlabel), ylabel=literal(ylabel))
    axes.grid(which="major", color="0.82")
    axes.grid(which="minor", color="0.94")
    for (name, pair), marker in zip(series.items(), cycle("os^Dv<>"), strict=False):
        points = np.array(pair, float)
        x, y = points[:, (np.isfinite(points) & (points > 0)).all(axis=0)]
        label = literal(name)
        if len(x) > 1 and x[-1] != x[-2]:
            label += f"  (slope {np.log(y[-1] / y[-2]) / np.log(x[-1] / x[-2]):.2f})"
        if len(x):
            axes.plot(x, y, marker=marker, markerfacecolor="none", label=label)
    if axes.lines:
        axes.legend()
    else:
        axes.set(xlim=(1, 10), ylim=(1, 10), title="no positive values to draw")
    save(figure, png)
