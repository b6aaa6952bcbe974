"""The tables of docs/adaptivity.md."""

from typing import Any

import numpy as np

import qopt_mpi
from qopt_mpi.output.findings import force_rows
from scripts.evidence.jobs import Job
from scripts.evidence.singular import problems

Report = dict[str, Any]

_STRESS = {"poisson": "flux", "elasticity": "stress", "plate": "moments"}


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
