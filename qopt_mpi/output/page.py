"""A result as one HTML page: answers, pictures, tables, mesh and case. Rank-local."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from qopt_mpi.files.atomic import replacing
from qopt_mpi.output import answers, findings, markup
from qopt_mpi.output.digits import Digits, Report, largest, number, percent
from qopt_mpi.output.figure import blank_figure
from qopt_mpi.output.graphs import sweep_subjects
from qopt_mpi.output.names import field_label, probe_fields
from qopt_mpi.output.options import Options
from qopt_mpi.output.plot import figure_of, modes_figure
from qopt_mpi.output.scene import Scene
from qopt_mpi.output.sources import StoredScenes, stored_scenes
from qopt_mpi.wording import shortened

_PICTURED = ("smoothed", "flux", "von_mises", "principal_moment_max", "principal_moment_min")
# The edges of more cells would only blacken a picture.
_MOST_OUTLINED = 60_000
_MOST_ENTRIES = 200
# Small, so that the lettering is large on a telephone and on paper.
_INCHES = (6.0, 4.0)


def write_page(path: Path, target: Path, step: int | str | None = None) -> None:
    """Write the page of a result file, or of one of its steps.

    Raises:
        InputError: The file or the step does not fit, or matplotlib is missing.
    """
    blank_figure(1, 1)  # Without matplotlib, stop now.
    with stored_scenes(path) as stored:
        scene, case, report = stored.scene(step), stored.case, stored.report
        if step is not None and "sweep" in report:
            report = {k: v for k, v in scene.report.items() if k not in ("sweep", "envelope")}
        title = case.get("title") or path.stem
        source = ", ".join(scene.title[: 1 if step is None else None])
        seconds, memory = report["seconds"]["total"], report["peak_memory_mb"]["sum"]
        run = f"solved by qopt_mpi {stored.version} in {seconds:.2f} s and {memory:.0f} MB"
        parts = [
            markup.element("h1", title),
            markup.element("p", f"{source}; {run}"),
            markup.section("Answers", [markup.named_rows(_answers(report, case))]),
            markup.section("Notes", [markup.bullets(report["notes"])]),
            markup.section("Sweep", _sweep(scene, report)),
            markup.section("Pictures", _pictures(stored, scene, report, step is None)),
            markup.section("Tables", _tables(report, case)),
            markup.section("Accuracy", _accuracy(scene, report)),
            markup.section("Mesh", _mesh(scene, report)),
            markup.section("Case", [markup.preformatted(_toml(case))]),
        ]
    with replacing(target) as temporary:
        temporary.write_text(markup.document(title, parts), encoding="utf-8")


def _answers(report: Report, case: Report) -> answers.Rows:
    """Those of the summary. A sweep's cases have tables of their own."""
    rows = answers.answer_rows(report, case)
    return list(takewhile(lambda row: row[0] != "sweep", rows))


def _image(scene: Scene, caption: str, **choices: Any) -> str:
    figure = figure_of(replace(scene, title=["", *scene.title[1:]]), Options.of(**choices), _INCHES)
    return markup.image(figure, caption)


def _pictures(stored: StoredScenes, scene: Scene, report: Report, whole: bool) -> Iterator[str]:
    case = scene.case
    if "modes" in report:
        figure = modes_figure(stored, Options()) if whole else figure_of(scene, Options(), _INCHES)
        yield markup.image(figure, "Mode shapes")
        return
    for name in _PICTURED:
        if name in scene.fields:
            yield _image(scene, f"The {field_label(name, case)}", field=name)
    if scene.report.get("lines"):
        yield _image(scene, f"Along the lines: {field_label('smoothed', case)}", graph="lines")


def _sweep(scene: Scene, report: Report) -> Iterator[str]:
    if not report.get("sweep"):
        return
    case = scene.case
    yield markup.table("Envelope", ["", "least", "largest"], findings.envelope_rows(report, case))
    for name in sweep_subjects(report, case):
        yield _image(scene, f"Over the sweep: {field_label(name, case)}", graph="sweep", field=name)
    headings, *rows = findings.case_table(report, case, markup.MOST_ROWS + 1, 6)
    yield markup.table("Cases", headings, rows)


def _tables(report: Report, case: Report) -> Iterator[str]:
    digits, probes = Digits(report, case), report.get("probes", ())
    names = [field_label(name, case) for name in probe_fields(probes[0])] if probes else []
    yield markup.table(
        "Probes",
        ["at", *names],
        (
            [findings.given_place(p["at"]), *findings.probe_texts(p, case, digits).values()]
            for p in probes
        ),
    )
    groups, doubts = findings.force_rows(report, case), report.get("uncertainty", {})
    among = largest([[*forces.values()] for forces in groups.values()])
    for key, forces in groups.items():
        rows = ([name, digits.force(f, among, doubts.get(name))] for name, f in forces.items())
        caption = "Supports" if key == "supports" else "Boundaries"
        yield markup.table(caption, ["name", field_label(key, case)], rows)
    extremes = report.get("extremes", {})

    def cells(name: str, entry: Report) -> list[str]:
        return [
            text
            for end in ("min", "max")
            for text in (digits.field(name, entry[end]), digits.place(entry[f"at_{end}"]))
        ]

    def label(name: str) -> str:
        has_parts = any(other.startswith(f"{name}:") for other in extremes)
        return f"|{field_label(name, case)}|" if has_parts else field_label(name, case)

    ends = ["min", "at", "max", "at"]
    rows = ([label(name), *cells(name, entry)] for name, entry in extremes.items())
    yield markup.table("Extremes on this mesh", ["field", *ends], rows)
    for name in (name for name in _PICTURED[:3] if name in extremes):
        rows = (
            [tag, digits.field(name, entry["mean"]), *cells(name, entry)]
            for tag, entry in extremes[name]["by_tag"].items()
        )
        yield markup.table(f"By tag: {label(name)}", ["tag", "mean", *ends], rows)


def _accuracy(scene: Scene, report: Report) -> Iterator[str]:
    if estimate := scene.report.get("error_estimate"):
        norm = "a weighted energy norm" if estimate.get("weighted") else "the energy norm"
        yield markup.element(
            "p",
            f"The error is estimated at {number(estimate['energy'], 2)} in {norm}, which is "
            f"{percent(estimate['relative'])} of the solution. This measures fluxes, stresses or "
            "moments on average. Values are usually better, and peaks may be worse: at a sharp "
            "corner or a concentrated load they may grow without end as the mesh is refined.",
        )
    elif "modes" not in report:
        yield markup.element("p", "The error was not estimated.")
    if "indicator" in scene.fields:
        yield _image(scene, "Where the error arises", field="indicator", marks=False)
    if adapt := report.get("adapt"):
        yield _image(scene, "The adaptive steps", graph="history")
        rows = (
            [i, step["cells"], step["dofs"], number(step["estimate"], 2), f"{step['seconds']:.2f}"]
            for i, step in enumerate(adapt["steps"], 1)
        )
        yield markup.table("Steps", ["step", "cells", "unknowns", "estimate", "seconds"], rows)


def _mesh(scene: Scene, report: Report) -> Iterator[str]:
    mesh = report["mesh"]
    low, high = (number(corner.tolist()) for corner in scene.bounds)
    rows = [
        ("cells", f"{mesh['cells']} {answers.CELLS[mesh['dim']]}"),
        ("vertices", str(mesh["vertices"])),
        ("measure", number(mesh["measure"])),
        ("extent", f"{low} to {high}"),
    ]
    yield markup.named_rows(rows + answers.tag_rows(mesh))
    if scene.dim > 1:
        outlined = scene.count <= _MOST_OUTLINED * (scene.dim - 1) ** 2
        caption = "The mesh with its tags" if outlined else "The tags"
        yield _image(replace(scene, title=()), caption, field="faces", mesh=outlined)


def _toml(table: Report, path: str = "") -> Iterator[str]:
    """A case as in its file, with long lists cut short."""
    nested = {}
    for name, value in table.items():
        key = name if re.fullmatch(r"[\w-]+", name) else json.dumps(name, ensure_ascii=False)
        entries = value if isinstance(value, list) else [value]
        if entries and isinstance(entries[0], Mapping):
            nested[path + key] = value
        elif value != []:
            yield f"{key} = {shortened(_literal(value), width=600)}"
    for key, value in nested.items():
        for entry in value[:_MOST_ENTRIES] if isinstance(value, list) else [value]:
            yield from ("", f"[[{key}]]" if isinstance(value, list) else f"[{key}]")
            yield from _toml(entry, f"{key}.")
        if isinstance(value, list) and len(value) > _MOST_ENTRIES:
            yield from ("", f"# and {len(value) - _MOST_ENTRIES} more")


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value[:_MOST_ENTRIES])) + "]"
    return number(value, 15) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
