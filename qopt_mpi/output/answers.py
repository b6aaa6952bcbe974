"""A report in words: the rows of the summary, which the HTML page shows too. Rank-local."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from qopt_mpi.output.digits import (
    Digits,
    Report,
    largest,
    number,
    percent,
    resolution,
    work_has_meaning,
)
from qopt_mpi.output.findings import (
    PEAKS,
    case_table,
    envelope_rows,
    force_rows,
    given_place,
    probe_texts,
    sum_key,
)
from qopt_mpi.output.names import (
    field_label,
    printable,
    quantity,
)

Rows = list[tuple[str, str]]

CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_MOST_ROWS, _MOST_TAGS = 12, 100
_CAVEAT = ("", "(peaks at a concentrated load or support may grow as the mesh is refined)")
_VARIANTS = {"nip": ", NIP", "continuous": ", continuous"}


def head_rows(report: Report) -> Rows:
    """What was solved, and on which mesh."""
    method, mesh = report["method"], report["mesh"]
    words = [report["problem"], f"degree {method['degree']}" + _VARIANTS.get(method["variant"], "")]
    if method["variant"] != "continuous":
        words.append(f"smoother {method['smoother']}")
    if method["penalty"] == "auto" and (used := method.get("penalty_used")):
        ends = dict.fromkeys(number(used[end], 2) for end in ("min", "max"))
        words.append("penalty " + " to ".join(ends))
    return [
        ("problem", ", ".join(words)),
        ("mesh", f"{mesh['cells']} {CELLS[mesh['dim']]} on {report['ranks']} rank(s)"),
        ("unknowns", str(report["dofs"])),
    ]


def answer_rows(report: Report, case: Report) -> Rows:
    """All that a solve, a sweep or a search for modes has found."""
    digits = Digits(report, case)
    rows = head_rows(report) + listed(
        "where", [_where(key, entry, digits) for key, entry in report.get("where", {}).items()]
    )
    if solver := report.get("solver"):
        steps = "" if solver["name"] == "direct" else f", {solver['iterations']} iterations"
        rows.append(("solver", solver["name"] + steps))
    rows += _accuracy(report, case)
    if report.get("sweep"):
        return rows + _sweep(report, case)
    if "modes" in report:
        return rows + [(f"mode {i}", mode_label(mode)) for i, mode in enumerate(report["modes"], 1)]
    if "work" in report and work_has_meaning(case):
        rows.append(("work", number(report["work"], digits.values)))
    if "energy_norm" in report:
        rows.append(("energy norm", digits.norm(report["energy_norm"])))
    return (
        rows
        + _peaks(report, case, digits)
        + _forces(report, case, digits)
        + _probes(report, case, digits)
    )


def tag_rows(mesh: Report) -> Rows:
    """The first tags of each kind, with their counts."""
    rows = []
    for kind in ("cell", "face", "edge", "point"):
        if (tags := mesh.get(f"{kind}_tags")) is not None:
            texts = [
                f"{printable(name)} ({count})" for name, count in islice(tags.items(), _MOST_TAGS)
            ]
            texts += [f"and {len(tags) - _MOST_TAGS} more (--json)"] * (len(tags) > _MOST_TAGS)
            rows.append((f"{kind} tags", ", ".join(texts) or "none"))
    return rows


def mode_label(mode: Report) -> str:
    """One mode's frequency, angular frequency and eigenvalue."""
    keys = ("frequency", "omega", "eigenvalue")
    return ", ".join(f"{key} {number(mode[key], 5)}" for key in keys)


def listed(
    name: str,
    texts: Iterator[str] | Sequence[str],
    count: int | None = None,
    most: int = _MOST_ROWS,
) -> Rows:
    """The first texts of `count` under one heading. A text may have several lines."""
    shown = list(islice(texts, most))
    count = len(texts) if isinstance(texts, Sequence) else count or 0
    if count > len(shown):
        shown.append(f"and {count - len(shown)} more in the report (--json)")
    lines = [line for text in shown for line in text.split("\n")]
    return [(name if row == 0 else "", line) for row, line in enumerate(lines)]


def _where(key: str, entry: Report, digits: Digits) -> str:
    inner = f" ({entry['inner']} inner)" if entry.get("inner") else ""
    extent = f"{digits.place(entry['lower'])} to {digits.place(entry['upper'])}"
    return f"{key}: {entry['faces']} faces{inner}, from {extent}"


def _accuracy(report: Report, case: Report) -> Rows:
    rows = []
    if adapt := report.get("adapt"):
        wanted = case.get("adapt", {}) | adapt
        target = f"{percent(wanted.get('tolerance') or 1e-2)} in {wanted.get('goal', 'energy')}"
        outcome = "reached" if adapt["reached"] else "NOT reached"
        steps, last = adapt["steps"], adapt["steps"][-1]
        growth = f"from {steps[0]['dofs']} to {last['dofs']} unknowns"
        rows.append(("adaptivity", f"{target} {outcome}, in {len(steps)} step(s) {growth}"))
    if estimate := report.get("error_estimate"):
        norm = "a weighted energy norm" if estimate.get("weighted") else "the energy norm"
        text = f"about {percent(estimate['relative'])} in {norm}"
        if (estimate["relative"] or 0) < 10 * case.get("solver", {}).get("rtol", 1e-8):
            text = "none beyond the solver's tolerance"
        elif estimate.get("bound") is not None and report.get("energy_norm"):
            # Two digits must not round a guarantee down.
            bound = estimate["bound"] / report["energy_norm"]
            text += f"; guaranteed below {percent(bound + resolution(bound, 2))}"
        rows.append(("error", text))
    if errors := report.get("errors"):
        rows.append(("true errors", ", ".join(f"{k} {number(v, 3)}" for k, v in errors.items())))
    return rows


def _peaks(report: Report, case: Report, digits: Digits) -> Rows:
    extremes, rows = report.get("extremes", {}), []
    for name, heading, end in (("smoothed", quantity(case), "max"), *PEAKS):
        if name not in extremes:
            continue
        entry = extremes[name]
        signed = name in ("smoothed", "flux") and f"{name}:x" not in extremes
        values = {e: digits.field(name, entry[e]) for e in ("min", "max")}
        texts = [
            f"{e} {values[e]} at {digits.place(entry[f'at_{e}'])}"
            for e in (values if signed else [end])
        ]
        if values["min"] == values["max"]:
            texts = [f"{end} " * name.startswith("principal") + f"{values['max']} everywhere"]
        rows.append((heading, ", ".join(texts)))
    if rows and _is_concentrated(case, report["mesh"]["dim"]):
        rows.append(_CAVEAT)
    return rows


def _is_concentrated(case: Report, dim: int) -> bool:
    """Whether something acts on less than a face, so that the flux or stress there is infinite."""
    # In 2D it is so at the ends of a line, except for a plate's moments.
    thin = (
        ("point", "dipole", "line")[: 2 if case.get("problem") == "plate" else 3] if dim > 1 else ()
    )
    return any(
        load["type"] in thin and not load.get("radius") for load in case.get("load", ())
    ) or (dim > 1 and any(dim == 3 or "points" not in entry for entry in case.get("support", ())))


def _forces(report: Report, case: Report, digits: Digits) -> Rows:
    groups, doubts, rows = force_rows(report, case), report.get("uncertainty", {}), []
    among = largest(
        [[*g.values()] for g in groups.values()]
        + [report.get("total_load"), report.get("absorbed")]
    )
    for key, forces in groups.items():
        # The sum comes last, however many there are.
        whole = None if key == "supports" else sum_key(forces)
        names = [name for name in forces if name != whole]
        texts = (f"{printable(n)}: {digits.force(forces[n], among, doubts.get(n))}" for n in names)
        group = listed(
            "support" if key == "supports" else field_label(key, case), texts, len(names)
        )
        # Where all is insulated and something else takes the load, there is nothing to say.
        if whole in forces and (names or "absorbed" not in report):
            total = digits.force(forces[whole], among)
            group.append(("" if group else field_label(key, case), f"{whole}: {total}"))
        rows += group
    if "absorbed" in report:
        rows.append(("absorbed", digits.force(report["absorbed"], among)))
    if (groups["supports"] or "absorbed" in report) and "total_load" in report:
        rows.append(("total load", digits.force(report["total_load"], among)))
    return rows


def _probes(report: Report, case: Report, digits: Digits) -> Rows:
    def text(probe: Report) -> str:
        texts = probe_texts(probe, case, digits)
        lines = [f"{given_place(probe['at'])}: {quantity(case)} {texts.pop('smoothed')}"]
        for name, value in texts.items():
            words = f"{field_label(name, case)} {value}"
            if "xx" in value or "xx" in lines[-1] or len(lines[-1] + words) > 76:
                lines.append(f"  {words}")
            else:
                lines[-1] += f", {words}"
        return "\n".join(lines)

    def line(entry: Report) -> str:
        values = [p["value"] for p in entry["points"] if p["value"] is not None]
        low, high = (digits.field("smoothed", end) for end in _ends(values))
        span = f"{given_place(entry['from'])} to {given_place(entry['to'])}"
        return f"{span}, {len(values)} points: {quantity(case)} from {low} to {high}"

    probes, lines = report.get("probes", ()), report.get("lines", ())
    return listed("probe", map(text, probes), len(probes)) + listed(
        "line", map(line, lines), len(lines)
    )


def _ends(values: Sequence[Any]) -> tuple[Any, Any]:
    """The least and the largest, of each component."""
    if isinstance(values[0], list):
        low, high = zip(*map(_ends, zip(*values, strict=True)), strict=True)
        return list(low), list(high)
    return min(values), max(values)


def _sweep(report: Report, case: Report) -> Rows:
    table = case_table(report, case, _MOST_ROWS, 4)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    heading, *lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
    cases = listed("", iter(lines), len(report["sweep"]))
    envelope = [f"{name}: {low} to {high}" for name, low, high in envelope_rows(report, case)]
    caveat = [_CAVEAT] * _is_concentrated(
        case, report["sweep"][0].get("mesh", report["mesh"])["dim"]
    )
    return [("sweep", heading), *cases, *listed("envelope", envelope), *caveat]
