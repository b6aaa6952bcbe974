"""The log-log figure of a convergence study. Rank-local."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.output.figure import literal, new_figure, save


def plot_convergence(
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    png: Path,
    xlabel: str,
    ylabel: str,
) -> None:
    """Write the figure of `draw_convergence`."""
    figure, axes = new_figure(7, 5)
    draw_convergence(axes, series, xlabel, ylabel)
    save(figure, png)


def draw_convergence(
    axes: Any,
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    xlabel: str,
    ylabel: str,
    back: int = 1,
) -> None:
    """Draw each (x, y) under its name, with the slope over its last `back` steps.

    Points that have no logarithm are left out.
    """
    axes.set(xscale="log", yscale="log", xlabel=literal(xlabel), ylabel=literal(ylabel))
    axes.grid(which="major", color="0.82")
    axes.grid(which="minor", color="0.94")
    for (name, pair), marker in zip(series.items(), cycle("os^Dv<>"), strict=False):
        points = np.array(pair, float)
        x, y = points[:, (np.isfinite(points) & (points > 0)).all(axis=0)]
        label = literal(name)
        first = max(len(x) - 1 - back, 0)
        if len(x) > 1 and x[-1] != x[first]:
            label += f"  (slope {np.log(y[-1] / y[first]) / np.log(x[-1] / x[first]):.2f})"
        if len(x):
            axes.plot(x, y, marker=marker, markerfacecolor="none", label=label)
    if axes.lines:
        axes.legend()
    else:
        axes.set(xlim=(1, 10), ylim=(1, 10), title="no positive values to draw")
