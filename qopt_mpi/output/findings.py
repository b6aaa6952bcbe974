"""The forces, probes and cases of a report, as tables and graphs list them. Rank-local."""

from collections.abc import Sequence
from typing import Any

from qopt_mpi.output.digits import Digits, Report, largest, number, percent
from qopt_mpi.output.names import (
    case_name,
    components,
    field_label,
    printable,
    probe_fields,
    scalars,
)

# The fields whose extremes matter most, each with a short heading and the end that does.
PEAKS = (
    ("flux", "flux", "max"),
    ("von_mises", "von Mises", "max"),
    ("principal_stress_max", "principal", "max"),
    ("principal_stress_min", "", "min"),
    ("principal_moment_max", "moment", "max"),
    ("principal_moment_min", "", "min"),
    ("shear", "shear force", "max"),
)
_STRESSES = ("flux", "stress", "moments")


def force_rows(report: Report, case: Report) -> dict[str, dict[str, Any]]:
    """The flows, reactions and support forces that are worth showing, by report key and name."""
    held = {
        str(tag)
        for entry in case.get("boundary", ())
        if entry.get("type") != "natural"
        for tag in entry.get("on", ())
    }
    flows = {
        tag: flow
        for tag, flow in report.get("boundary_flux", {}).items()
        if flow != 0 or tag in held or "all" in held or tag not in report["mesh"]["face_tags"]
    }
    supports: dict[str, Any] = {}
    for index, support in enumerate(report.get("supports", ())):
        force, name = support["force"], support["name"]
        name += f" [{index}]" * (name in supports)
        several = isinstance(force, list) and (
            isinstance(force[0], list) or report["problem"] == "plate"
        )
        if several:
            supports |= {f"{name}, point {i}": one for i, one in enumerate(force, 1)}
        else:
            supports[name] = force
    # A body that rests on supports alone has no boundary to sum over.
    reactions = report.get("reactions", {})
    if supports and len(reactions) == 1 and not largest([*reactions.values()]):
        reactions = {}
    return {"boundary_flux": flows, "reactions": reactions, "supports": supports}


def sum_key(forces: Report) -> str:
    """The name of the sum, which gives way to a tag that is called "all"."""
    return "ALL" if "ALL" in forces and "all" in forces else "all"


def goal_field(probe: Report, case: Report) -> str:
    """The field that a probe is there for, and that its uncertainty belongs to."""
    stresses = _STRESSES if case.get("adapt", {}).get("goal") == "stresses" else ()
    return next((name for name in stresses if name in probe), "smoothed")


def probe_texts(probe: Report, case: Report, digits: Digits) -> dict[str, str]:
    """Each value at a probe as text, by the name of its field."""
    fields, texts, goal = probe_fields(probe), {}, goal_field(probe, case)
    for name, value in fields.items():
        doubt = probe.get("uncertainty") if name == goal else None
        parts = components(value)
        if "xx" in parts:
            numbers, _, tail = digits.field(name, list(parts.values()), doubt).partition(")")
            pairs = zip(parts, numbers[1:].split(", "), strict=True)
            texts[name] = ", ".join(f"{axes} {text}" for axes, text in pairs) + tail
        else:
            texts[name] = digits.field(name, parts.get("", value), doubt)
    return texts


def given_place(point: Sequence[float]) -> str:
    """A point as the user typed it."""
    return "(" + ", ".join(f"{x + 0.0:.10g}" for x in point) + ")"


def envelope_rows(report: Report, case: Report) -> list[tuple[str, str, str]]:
    """What varies over a sweep, with its least and its largest value."""
    envelope, cases, rows = report.get("envelope", {}), report["sweep"], []
    worst = max(cases, key=lambda entry: entry.get("error_estimate", {}).get("relative") or 0)
    digits = Digits({**report, **worst}, case)
    for name, _, end in (("smoothed", "", ""), *PEAKS):
        if peaks := [e["extremes"][name] for e in cases if name in e.get("extremes", {})]:
            ends = min(peak["min"] for peak in peaks), max(peak["max"] for peak in peaks)
            if end != "min":
                other = name.replace("_max", "_min")
                ends = min(e["extremes"][other]["min"] for e in cases), ends[1]
                label = field_label(name, case).removeprefix("largest ")
                rows.append((label, digits.field(name, ends[0]), digits.field(name, ends[1])))
    for probe in envelope.get("probes", ()):
        stresses = {name: probe[name] for name in _STRESSES if name in probe}
        for name, found in {"smoothed": probe, **stresses}.items():
            # The ends of each component come from different cases, so each has its own row.
            low, high = (scalars({name: found[end]}) for end in ("min", "max"))
            for part in low:
                label = f"{field_label(part, case)} at {given_place(probe['at'])}"
                rows.append((label, digits.field(part, low[part]), digits.field(part, high[part])))
    supports = envelope.get("supports", ())
    among = largest([[entry["min"], entry["max"]] for entry in supports])
    least, most = (
        force_rows({**report, "supports": [e | {"force": e[end]} for e in supports]}, case)[
            "supports"
        ]
        for end in ("min", "max")
    )
    return rows + [
        (printable(name), digits.force(least[name], among), digits.force(most[name], among))
        for name in least
    ]


def case_columns(report: Report, index: int, case: Report, most: int) -> dict[str, str]:
    """One case of a sweep by headings: its name, parameters, `most` results, and its error."""
    entry = report["sweep"][index]
    report = {**report, **entry}
    digits, results = Digits(report, case), {}
    for probe in report.get("probes", ())[:most]:
        name = goal_field(probe, case)
        heading = f"{field_label(name, case)} at {given_place(probe['at'])}"
        results[heading] = probe_texts(probe, case, digits)[name]
    for key, forces in force_rows(report, case).items():
        among = largest([*forces.values()])
        names = [name for name in forces if name != sum_key(forces)]
        # A few of many would mislead.
        for name in names if len(results) + len(names) <= most else ():
            word = "" if key == "supports" else field_label(key, case)
            doubt = entry.get("uncertainty", {}).get(name)
            results[printable(f"{word} {name}".strip())] = digits.force(forces[name], among, doubt)
    # With a goal, the mesh is not made for the peaks.
    has_goal = case.get("adapt", {}).get("goal", "energy") != "energy"
    for name in () if has_goal else ("smoothed", *(peak[0] for peak in PEAKS)):
        if (ends := report.get("extremes", {}).get(name)) and len(results) < most:
            peak = max(ends["min"], ends["max"], key=abs)
            word = "" if name.startswith("principal") else "peak "
            results[word + field_label(name, case)] = digits.field(name, peak)
    if estimate := report.get("error_estimate"):
        results["error"] = percent(estimate["relative"])
    # A blank keeps a parameter's heading apart from any other.
    parameters = {f"{key} ": printable(number(v)) for key, v in entry["parameters"].items()}
    return {"case": printable(case_name(entry, index)), **parameters, **results}


def case_table(report: Report, case: Report, rows: int, most: int) -> list[list[str]]:
    """The headings of `case_columns`, and the first rows."""
    cases = [case_columns(report, i, case, most) for i in range(len(report["sweep"]))[:rows]]
    headings = list(cases[0])
    return [[h.strip() for h in headings], *([row.get(h, "-") for h in headings] for row in cases)]
