"""Graphs: a 1D result, values along lines and over a sweep, and the adaptive steps. Rank-local."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.output.convergence import draw_convergence
from qopt_mpi.output.digits import Report
from qopt_mpi.output.figure import literal
from qopt_mpi.output.findings import force_rows, given_place, goal_field
from qopt_mpi.output.names import case_name, field_label, field_name, probe_fields, scalars
from qopt_mpi.output.options import Options
from qopt_mpi.output.overlay import mark_colour
from qopt_mpi.output.scene import Scene
from qopt_mpi.wording import shortened

FORCES = ("supports", "reactions", "boundary_flux")
_CURVE_POINTS = 4000
_MOST_NAMED = 12


def draw_curve(axes: Any, scene: Scene, chosen: str, options: Options) -> None:
    """A field of a 1D result."""
    ends = scene.corners[..., 0]
    cells: IntArray = np.argsort(ends.min(axis=1))
    t = np.linspace(0, 1, max(_CURVE_POINTS // scene.count, 2))
    along = np.where((ends[cells, 0] < ends[cells, 1])[:, None], t, 1 - t)
    x = (1 - along) * ends[cells, :1] + along * ends[cells, 1:]
    points = np.column_stack([1 - along.ravel(), along.ravel()])
    y = scene.scalar(chosen, np.repeat(cells, len(t)), points).reshape(x.shape)
    # Lift the pen at jumps and at gaps in the mesh.
    apart = (np.abs(y[1:, 0] - y[:-1, -1]) > 1e-3 * np.ptp(y)) | (x[1:, 0] != x[:-1, -1])
    breaks = (np.flatnonzero(apart) + 1) * len(t)
    axes.plot(np.insert(x.ravel(), breaks, np.nan), np.insert(y.ravel(), breaks, np.nan))
    if options.mesh:
        axes.plot(x[:, [0, -1]].ravel(), y[:, [0, -1]].ravel(), ".", color="0.2", markersize=4)
    for mark in scene.marks if options.marks else ():
        at = np.unique(mark.corners @ scene.corners[mark.cells])
        style = {"color": mark_colour(mark), "linestyle": ":", "lw": 1}
        axes.vlines(at, 0, 1, transform=axes.get_xaxis_transform(), label=mark.label, **style)
    _finish(axes, "x", label_of(chosen, scene.case, scene.is_magnitude(chosen)), options)


def draw_lines(axes: Any, scene: Scene, options: Options) -> None:
    """A value against the distance along each of the report's lines."""
    lines = scene.report.get("lines")
    if not lines:
        raise InputError("the result has no lines; give `lines` in [output], and solve again")
    chosen = field_name(options.field or "smoothed", scene.case)
    for line in lines:
        points = [scalars(probe_fields(point), lengths=True) for point in line["points"]]
        known = max(points, key=len)
        _require(chosen, list(known), "its lines")
        values = np.array([point.get(chosen) for point in points], float)
        label = f"{given_place(line['from'])} to {given_place(line['to'])}"
        axes.plot([point["distance"] for point in line["points"]], values, label=label)
    _finish(axes, "distance", label_of(chosen, scene.case, f"{chosen}:x" in known), options)


def draw_sweep(axes: Any, scene: Scene, options: Options) -> None:
    """The probes' values, the forces or a field's extremes, over the cases of a sweep."""
    report, case = scene.report, scene.case
    if not report.get("sweep"):
        raise InputError("the result has no sweep to draw")
    cases = [{**report, **entry} for entry in report["sweep"]]
    chosen = field_name(options.field or sweep_subjects(report, case)[0], case)
    rows = [_sweep_values(entry, case, chosen) for entry in cases]
    if not rows[0]:
        forces = [key for key, found in force_rows(cases[0], case).items() if found]
        _require(chosen, [*cases[0].get("extremes", ()), *forces], "its sweep")
    xlabel, x = _sweep_axis(cases)
    numeric = not isinstance(x[0], str)
    style = {"marker": "o" if len(x) < 40 else "", "markersize": 4, "linestyle": "-" * numeric}
    for name in rows[0]:
        y = np.array([row.get(name) for row in rows], float)
        axes.plot(x if numeric else range(len(x)), y, label=literal(name), **style)
    if not numeric:
        step = len(x) // 25 + 1
        names = [literal(shortened(name, width=24)) for name in x[::step]]
        axes.set_xticks(range(0, len(x), step), names, rotation=30, ha="right")
    is_length = f"{chosen}:x" in cases[0].get("extremes", ())
    _finish(axes, xlabel, label_of(chosen, case, is_length), options)


def sweep_subjects(report: Report, case: Report) -> list[str]:
    """The fields or forces whose graphs over a sweep are worth showing."""
    first = {**report, **report["sweep"][0]}
    forces = [key for key in FORCES if force_rows(first, case)[key].keys() - {"all"}]
    if not first.get("probes"):
        return [*forces, "smoothed"]
    return [*dict.fromkeys([goal_field(first["probes"][0], case), "smoothed"]), *forces]


def draw_history(axes: Any, scene: Scene, options: Options) -> None:
    """The estimate against the unknowns, for each step of the adaptive loop."""
    adapt = scene.report.get("adapt")
    if not adapt:
        raise InputError("the result has no history: its case had no [adapt]")
    steps = adapt["steps"]
    series = [step["dofs"] for step in steps], [step["estimate"] for step in steps]
    draw_convergence(axes, {"estimate": series}, "unknowns", "estimated error", back=3)


def label_of(chosen: str, case: Report, is_magnitude: bool) -> str:
    """What an axis or a colour bar calls a field."""
    return f"|{field_label(chosen, case)}|" if is_magnitude else field_label(chosen, case)


def _sweep_values(report: Report, case: Report, chosen: str) -> dict[str, float]:
    if chosen in FORCES:
        forces = force_rows(report, case)[chosen]
        return scalars({k: v for k, v in forces.items() if k != "all" or len(forces) == 1})
    values = {}
    for probe in report.get("probes", ()):
        found = scalars(probe_fields(probe), lengths=True)
        # A tensor is drawn by its components.
        for name in (
            [chosen] if chosen in found else [n for n in found if n.startswith(f"{chosen}:")]
        ):
            values[given_place(probe["at"]) + name.removeprefix(chosen).replace(":", " ")] = found[
                name
            ]
    if values:
        return values
    ends = report.get("extremes", {}).get(chosen)
    return {"max": ends["max"], "min": ends["min"]} if ends else {}


def _sweep_axis(cases: Sequence[Report]) -> tuple[str, list[Any]]:
    """The first parameter that only rises or only falls; else the cases' names."""
    names = [case_name(entry, index) for index, entry in enumerate(cases)]
    for name in cases[0].get("parameters", ()) if all(n.isdecimal() for n in names) else ():
        values = [entry["parameters"][name] for entry in cases]
        numeric = not any(isinstance(value, str) for value in values)
        if numeric and {np.sign(b - a) for a, b in pairwise(values)} in ({1}, {-1}):
            return name, values
    return "case", names


def _require(chosen: str, known: Sequence[str], holder: str) -> None:
    if chosen not in known:
        raise InputError(f"the result has no {chosen!r} in {holder}; there are: {', '.join(known)}")


def _finish(axes: Any, xlabel: str, ylabel: str, options: Options) -> None:
    axes.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    axes.grid(color="0.9")
    if options.log:
        values = np.concatenate([line.get_ydata() for line in axes.lines])
        if np.nanmin(values) > 0:
            axes.set_yscale("log")
        else:
            axes.set_yscale("symlog", linthresh=1e-4 * np.nanmax(np.abs(values)) or 1)
    window = None if options.window is None else options.window[:, 0]
    for limits, limit in ((window, axes.set_xlim), (options.range, axes.set_ylim)):
        if limits is not None:
            limit(*(end if np.isfinite(end) else None for end in limits))
    # A label that starts with an underscore would be left out.
    named = [item for item in (*axes.lines, *axes.collections) if item.get_label()[:6] != "_child"]
    if 0 < len(named) <= _MOST_NAMED:
        axes.legend(named, [f" {item.get_label()}" for item in named], fontsize="small")
