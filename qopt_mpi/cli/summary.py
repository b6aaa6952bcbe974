"""Reports as text for people."""

from collections.abc import Iterable, Iterator

from qopt_mpi.output.answers import (
    CELLS,
    Rows,
    answer_rows,
    head_rows,
    listed,
    tag_rows,
)
from qopt_mpi.output.digits import Report, number, percent, resolution, work_has_meaning
from qopt_mpi.output.findings import given_place
from qopt_mpi.output.names import (
    components,
    field_label,
    printable,
    probe_fields,
    quantity,
    settings_label,
)


def aligned(rows: Iterable[tuple[str, str]], notes: Iterable[str] = ()) -> str:
    """Names and texts in two columns, then the notes."""
    lines = [f"{name:<14} {text}" for name, text in rows]
    return "\n".join([*lines, *(f"note: {note}" for note in notes)])


def solve_summary(report: Report, written: object, case: Report | None = None) -> str:
    """What `solve` and `modes` print, given the resolved case."""
    case = case or {"problem": report["problem"]}
    rows = answer_rows(report, case)
    seconds, memory = report["seconds"]["total"], report["peak_memory_mb"]["sum"]
    rows.append(("time", f"{seconds:.2f} s, {memory:.0f} MB"))
    files = filter(None, (written, "modes" not in report and case.get("output", {}).get("csv")))
    return aligned(rows + listed("wrote", [*map(str, files)]), report["notes"])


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
    return aligned([*head_rows(report), *rows], report["notes"])


def mesh_summary(report: Report, written: object) -> str:
    """What `mesh` prints."""
    mesh = report["mesh"]
    size, quality = mesh["size"], mesh["quality"]
    rows = [
        ("cells", f"{mesh['cells']} {CELLS[mesh['dim']]} in {mesh['parts']} connected part(s)"),
        ("vertices", str(mesh["vertices"])),
        ("boundary", f"{mesh['boundary_faces']} faces"),
        ("measure", number(mesh["measure"], 10)),
        ("extent", f"{number(mesh['lower'])} to {number(mesh['upper'])}"),
        ("cell size", f"{number(size['min'], 3)} to {number(size['max'], 3)}"),
        ("quality", f"worst {quality['min']:.2g}, mean {quality['mean']:.2g} (regular cell: 1)"),
    ]
    if mesh.get("curved_faces"):
        rows.append(("curved", f"{mesh['curved_faces']} faces"))
    rows += tag_rows(mesh) + listed("faces", _face_texts(mesh), len(mesh["faces"]), most=100)
    return aligned([*rows, ("wrote", str(written))] if written else rows, report["notes"])


def _face_texts(mesh: Report) -> Iterator[str]:
    noise = resolution(max(b - a for a, b in zip(mesh["lower"], mesh["upper"], strict=True)), 5)
    for name, tag in mesh["faces"].items():
        low, high = (number(tag[end], 12, noise) for end in ("lower", "upper"))
        known = "" if tag["number"] is None or str(tag["number"]) == name else f" ({tag['number']})"
        word = ("count", "length", "area")[mesh["dim"] - 1]
        yield f"{printable(name)}{known}: {word} {number(tag['measure'], 4)}, from {low} to {high}"


def study_lines(level: Report, case: Report | None = None) -> str:
    """One level as a row of the study's table, after the heading if it is a first one."""
    case, rates = case or {"problem": level["problem"]}, level["rates"]
    columns = [("dofs", str(level["dofs"]), 9), ("its", str(level["solver"]["iterations"]), 4)]

    def with_rate(name: str, text: str, width: int = 10) -> list[tuple[str, str, int]]:
        return [(name, text, width), ("rate", number(rates.get(name), 3), 6)]

    errors, estimate = level.get("errors"), level.get("error_estimate")
    if errors:
        columns += with_rate("energy", f"{errors['energy']:.4e}")
        columns += [("estimate", f"{estimate['energy']:.4e}", 10)] if estimate else []
        columns += with_rate("l2", f"{errors['l2']:.4e}")
        columns += [("best", f"{errors['best']:.4e}", 10), ("ratio", number(errors["ratio"], 5), 7)]
    else:
        columns += with_rate("estimate", percent(estimate["relative"])) if estimate else []
        if work_has_meaning(case):
            columns += with_rate("work", number(level["work"], 9), 15)
        for probe in level["probes"][: 1 if level["problem"] == "elasticity" else 2]:
            size = len(components(probe["value"]))
            value = number(probe["value"], 7 if size == 1 else 6)
            columns.append((f"{quantity(case)}{number(probe['at'], 4)}", value, 14 * size))
        for probe in level["probes"][:1]:
            columns += [(field_label(name, case), text, 16) for name, text in _stress(probe)]
    heading, row = (
        "".join(f" {column[part]:>{max(column[2], len(column[0]))}}" for column in columns)
        for part in (0, 1)
    )
    lines = [settings_label(level["settings"]), heading, row] if level["level"] == 0 else [row]
    return "\n".join(filter(None, lines))


def _stress(probe: Report) -> list[tuple[str, str]]:
    """The name of a probe's flux, stress or moments, and the largest of its components."""
    name = next((name for name in ("flux", "stress", "moments") if name in probe), None)
    if name is None:
        return []
    axes, value = max(components(probe[name]).items(), key=lambda part: abs(part[1] or 0))
    return [(name, f"{axes} {number(value, 6)}".strip())]


def study_ending(report: Report, case: Report | None = None) -> str:
    """The extrapolated values where there is no exact solution, and the notes."""
    case = case or {"problem": report["levels"][0]["problem"]}
    rows: Rows = []
    for series in report["extrapolated"] if "errors" not in report["levels"][0] else ():
        values = [f"work: {number(series['work'], 9)}"] * work_has_meaning(case)
        for probe in series["probes"]:
            words = [f"{quantity(case)} {number(probe['value'])}"]
            for name in probe_fields(probe).keys() & {"flux", "stress", "moments"}:
                parts = [f"{k} {number(v, 5)}".strip() for k, v in components(probe[name]).items()]
                words.append(f"{field_label(name, case)} {', '.join(parts)}")
            values.append(f"{given_place(probe['at'])}: {'; '.join(words)}")
        label = settings_label(series["settings"])
        rows += listed("extrapolated", [f"{label}  {value}".strip() for value in values])
    return aligned(rows, dict.fromkeys(n for level in report["levels"] for n in level["notes"]))
