"""The tables of docs/adaptivity.md."""

from typing import Any

import numpy as np

import qopt_mpi
from qopt_mpi.output.findings import force_rows
from scripts.evidence.experiments import Table
from scripts.evidence.jobs import Job, jobs
from scripts.evidence.singular import problems

Report = dict[str, Any]

_STRESS = {"poisson": "flux", "elasticity": "stress", "plate": "moments"}
# For each problem the orders p, or p - 1 for the plate, with a loose and a tight tolerance.
_CORNER = {1: (3e-2, 1e-2), 2: (3e-3, 3e-4), 3: (2e-4, 2e-5), 4: (1e-5, 1e-6)}
TOLERANCES = {
    "L-shape": _CORNER,
    "slit": _CORNER,
    "elastic slit": {1: (4e-2, 1.5e-2), 2: (3e-3, 5e-4), 3: (3e-4, 3e-5), 4: (2e-5, 3e-6)},
    "Kellogg's checkerboard": {1: (1e-1, 4e-2), 2: (3e-2, 5e-3), 3: (1e-2, 3e-3), 4: (1e-2, 3e-3)},
    "clamped L-shaped plate": {1: (1e-1, 4e-2), 2: (1e-2, 2e-3), 3: (1e-3, 1e-4)},
    "peak": {1: (5e-2, 2e-2), 2: (3e-3, 5e-4), 3: (1e-4, 1e-5), 4: (1e-5, 1e-6)},
    "wave front": {1: (1e-1, 4e-2), 2: (2e-2, 3e-3), 3: (3e-3, 3e-4), 4: (1e-3, 1e-4)},
    "Fichera's corner": {1: (0.15, 7e-2), 2: (2e-2, 7e-3), 3: (5e-3, 1e-3), 4: (1e-3, 3e-4)},
}


def outcome(job: Job, report: Report) -> np.ndarray:
    """For each of a job's answers its error and its uncertainty, both relative."""
    rows = []
    for key, true in job.answers.items():
        if job.goal == "reactions":
            forces = {k: v for group in force_rows(report, {}).values() for k, v in group.items()}
            value, uncertainty = forces[key], report["uncertainty"][key]
        else:
            probes = [probe for each in report.get("sweep", [report]) for probe in each["probes"]]
            probe, name = (
                probes[key[0]],
                _STRESS[report["problem"]] if job.goal == "stresses" else "value",
            )
            value, uncertainty = np.array(probe[name])[key[1:]], probe["uncertainty"]
        rows.append(np.abs([value / true - 1, uncertainty / true]))
    return np.array(rows)


def run(job: Job, **adapt: Any) -> Report:
    case = job.case | {"adapt": {"goal": job.goal, "tolerance": job.tolerance} | adapt}
    return qopt_mpi.solve(case).report


def adapted(name: str, degree: int, tolerance: float, variant: str | None = None) -> Report:
    """One of the singular problems, solved to this tolerance."""
    method = {"degree": degree} | ({"variant": variant} if variant else {})
    keys = {"method": method, "adapt": {"tolerance": tolerance, "max_unknowns": 400_000}}
    return qopt_mpi.solve(problems()[name] | keys).report


def true_error(report: Report) -> float:
    return float(report["errors"]["energy"] / report["energy_norm"])


def slope(name: str, degree: int, tolerances: tuple[float, float]) -> tuple[float, float]:
    """That of the true error against the unknowns, and the largest error over its tolerance."""
    reports = [adapted(name, degree, tolerance) for tolerance in tolerances]
    errors, sizes = np.array([(true_error(each), each["dofs"]) for each in reports]).T
    return np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0]), max(errors / tolerances)


def slopes() -> Table:
    rows = []
    for name, orders in TOLERANCES.items():
        shift = problems()[name]["problem"] == "plate"
        found = {p + shift: slope(name, p + shift, pair) for p, pair in orders.items()}
        cells = {f"p = {p}": f"{found[p][0]:.2f}" if p in found else "" for p in (1, 2, 3, 4)}
        worst = max(ratio for _, ratio in found.values())
        rows.append({"Problem": name} | cells | {"Error / tolerance": f"{worst:.2f}"})
    return rows


def honesty() -> Table:
    """By goal, over the engineering jobs."""
    found: dict[str, list[np.ndarray]] = {}
    for job in jobs().values():
        rows = outcome(job, run(job)) / job.tolerance
        for key in (f"`{job.goal}`", "all"):
            found.setdefault(key, []).extend(rows)
    return [
        {
            "Goal": goal,
            "Answers": str(len(errors)),
            "Largest error / tolerance": f"{errors.max():.2f}",
            "Covered by `uncertainty`": str((errors <= uncertainties).sum()),
            "Median `uncertainty` / error": f"{np.median(uncertainties / errors):.1f}",
        }
        for goal in sorted(found)
        for errors, uncertainties in [np.transpose(found[goal])]
    ]
