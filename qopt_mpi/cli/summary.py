"""Reports as text for people."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Report = Mapping[str, Any]
Rows = list[tuple[str, str]]

_CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_MOST_ROWS = 12


def number(value: Any, digits: int = 7) -> str:
    """A number, a nested list of them, or a dash for none."""
    if isinstance(value, list):
        return "(" + ", ".join(number(entry, digits) for entry in value) + ")"
    return "-" if value is None else f"{value:.{digits}g}"


def aligned(rows: Iterable[tuple[str, str]], notes: Iterable[str] = ()) -> str:
    """Names and texts in two columns, then the notes."""
    lines = [f"{name:<15}{text}" for name, text in rows]
    return "\n".join([*lines, *(f"note: {note}" for note in notes)])


def solve_summary(report: Report, written: object) -> str:
    """What `solve` prints."""
    solver, seconds = report["solver"], report["seconds"]
    steps = "" if solver["name"] == "direct" else f", {solver['iterations']} iterations"
    rows = [
        *_head(report),
        ("solver", solver["name"] + steps),
        ("work", number(report["work"], 10)),
        ("energy norm", number(report["energy_norm"], 10)),
    ]
    if "errors" in report:
        rows.append(
            ("errors", ", ".join(f"{k} {number(v, 4)}" for k, v in report["errors"].items()))
        )
    for key, name in (("boundary_flux", "outflow"), ("reactions", "reaction")):
        totals = report.get(key, {})
        rows += _listed(name, [f"{tag}: {number(v)}" for tag, v in totals.items() if v != 0])
    rows += _listed("probe", [f"{number(p['at'])}: {number(p['value'])}" for p in report["probes"]])
    rows.append(("time", f"{seconds['total']:.2f} s, {report['peak_memory_mb']['sum']:.0f} MB"))
    return aligned([*rows, ("wrote", str(written))] if written else rows, report["notes"])


def estimate_summary(report: Report) -> str:
    """What `solve --dry-run` prints."""
    estimate = report["estimate"]
    memory = f"about {estimate['memory_mb']['max']:.0f} MB on each of {report['ranks']} rank(s)"
    rows = [
        ("case", f"{report['problem']}, no fault found"),
        ("cells", str(estimate["cells"])),
        ("unknowns", f"about {estimate['dofs']}"),
        ("memory", f"{memory}; a rank here has {estimate['available_mb']:.0f} MB"),
    ]
    return aligned(rows, report["notes"])


def constants_summary(report: Report) -> str:
    """What `constants` prints."""
    rows = [(name, number(value, 5)) for name, value in report["constants"].items()]
    return aligned([*_head(report), *rows], report["notes"])


def mesh_summary(report: Report, written: object) -> str:
    """What `mesh` prints."""
    mesh = report["mesh"]
    size, quality = mesh["size"], mesh["quality"]
    rows = [
        ("cells", f"{mesh['cells']} {_CELLS[mesh['dim']]} in {mesh['parts']} connected part(s)"),
        ("vertices", str(mesh["vertices"])),
        ("boundary", f"{mesh['boundary_faces']} faces"),
        ("measure", number(mesh["measure"], 10)),
        ("extent", f"{number(mesh['lower'])} to {number(mesh['upper'])}"),
        ("cell size", f"{number(size['min'], 3)} to {number(size['max'], 3)}"),
        ("quality", f"worst {quality['min']:.2g}, mean {quality['mean']:.2g} (regular cell: 1)"),
    ]
    for kind in ("cell", "face"):
        tags = [f"{name} ({count})" for name, count in mesh[f"{kind}_tags"].items()]
        rows.append((f"{kind} tags", ", ".join(tags) or "none"))
    return aligned([*rows, ("wrote", str(written))] if written else rows, report["notes"])


def settings_label(settings: Report) -> str:
    """The varied keys of one series of a study."""
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def study_lines(level: Report) -> str:
    """One level as a row of the study's table, after the heading if it is a first one."""
    rates = level["rates"]
    columns = [("dofs", str(level["dofs"])), ("its", str(level["solver"]["iterations"]))]
    if "errors" in level:
        errors = level["errors"]
        for name in ("energy", "l2"):
            columns += [(name, f"{errors[name]:.4e}"), ("rate", number(rates[name], 3))]
        columns += [("best", f"{errors['best']:.4e}"), ("ratio", number(errors["ratio"], 5))]
    else:
        columns += [("work", number(level["work"], 9)), ("rate", number(rates["work"], 3))]
        columns += [(f"u{number(p['at'], 4)}", number(p["value"])) for p in level["probes"][:3]]
    widths = [{"its": 5, "rate": 7, "dofs": 10}.get(n, 15 * (n.count(",") + 1)) for n, _ in columns]
    heading, row = (
        "".join(f" {text:>{width - 1}}" for text, width in zip(texts, widths, strict=True))
        for texts in zip(*columns, strict=True)
    )
    lines = [settings_label(level["settings"]), heading, row] if level["level"] == 0 else [row]
    return "\n".join(filter(None, lines))


def study_ending(report: Report) -> str:
    """The extrapolated values where there is no exact solution, and the notes."""
    rows: Rows = []
    for series in report["extrapolated"] if "errors" not in report["levels"][0] else ():
        values = [f"work: {number(series['work'], 9)}"]
        values += [f"{number(p['at'])}: {number(p['value'])}" for p in series["probes"]]
        label = settings_label(series["settings"])
        rows += _listed("extrapolated", [f"{label}  {value}".strip() for value in values])
    return aligned(rows, dict.fromkeys(n for level in report["levels"] for n in level["notes"]))


def _head(report: Report) -> Rows:
    method, mesh = report["method"], report["mesh"]
    degree = f"degree {method['degree']}" + ", NIP" * (method["variant"] == "nip")
    return [
        ("problem", f"{report['problem']}, {degree}, smoother {method['smoother']}"),
        ("mesh", f"{mesh['cells']} {_CELLS[mesh['dim']]} on {report['ranks']} rank(s)"),
        ("unknowns", str(report["dofs"])),
    ]


def _listed(name: str, texts: Sequence[str]) -> Rows:
    shown = list(texts[:_MOST_ROWS])
    if len(texts) > _MOST_ROWS:
        shown.append(f"and {len(texts) - _MOST_ROWS} more in the report (--json)")
    return [(name if row == 0 else "", text) for row, text in enumerate(shown)]
