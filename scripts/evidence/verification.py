"""The table of docs/verification.md: each job beside its published or closed-form answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

import qopt_mpi
from qopt_mpi import Result
from qopt_mpi.output.findings import force_rows
from scripts.evidence import gallery
from scripts.evidence.answers import Answer, entries, example, probes
from scripts.evidence.jobs import STEEL, Case, Job, jobs
from scripts.evidence.meshes import mapped, with_faces


@dataclass(frozen=True)
class Run:
    """One solve of a job, with the answers that it gives."""

    job: str
    source: str
    solve: Callable[[], Any]
    answers: list[Answer]


def _goal_values(job: Job, result: Result) -> list[float]:
    """Ours, for the keys of the job's answers."""
    report = result.report
    if job.goal == "reactions":
        forces = {k: v for group in force_rows(report, {}).values() for k, v in group.items()}
        return [forces[key] for key in job.answers]
    found = [probe for each in report.get("sweep", [report]) for probe in each["probes"]]
    stress = {"poisson": "flux", "elasticity": "stress", "plate": "moments"}[report["problem"]]
    name = stress if job.goal == "stresses" else "value"
    return [np.array(found[key[0]][name])[key[1:]] for key in job.answers]


def _adaptive(name: str, source: str, what: str, *more: Answer, factor: float = 1) -> Run:
    """One of the jobs that refine a coarse mesh to their tolerance."""
    job = jobs()[name]
    case = job.case | {"adapt": {"goal": job.goal, "tolerance": job.tolerance}}
    known = [factor * value for value in job.answers.values()]
    answer = Answer(what, known, partial(_goal_values, job), factor)
    return Run(name.partition(",")[0], source, partial(qopt_mpi.solve, case), [answer, *more])


def _bundled(job: str, source: str, name: str, *more: Answer) -> Run:
    return Run(job, source, partial(gallery.solved, name), [gallery.examples()[name].answer, *more])


def _stacked(triangles: np.ndarray, layers: np.ndarray) -> Case:
    """Tetrahedra between copies of a surface, whose points are `layers[0]`, `layers[1]`, ..."""
    count, lower = layers.shape[1], np.sort(triangles)
    prisms = np.hstack([lower, lower + count])
    cells = np.vstack([prisms[:, k : k + 4] for k in range(3)])
    cells = (cells + count * np.arange(len(layers) - 1)[:, None, None]).reshape(-1, 4)
    # A layer may shrink to a point.
    points, numbers = np.unique(layers.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    cells = np.sort(numbers.ravel()[cells])
    return {"points": points, "cells": cells[np.diff(cells).all(axis=1)]}


def _le11_solid() -> Result:
    """A quarter of the body, from the triangles of the bundled section."""
    points, triangles = qopt_mpi.solve(example("le11", "adapt=false")).mesh()
    layers = np.array(
        [np.insert(points, 1, angle, axis=1) for angle in np.linspace(0, np.pi / 2, 9)]
    )
    foot = 1.4 * np.cos(np.pi / 6)
    levels = {
        "hypot(x, y, z) - 1": lambda r, a, z: np.hypot(r, z) - 1,
        "hypot(x, y, z) - 1.4": lambda r, a, z: np.hypot(r, z) - 1.4,
        "hypot(x, y) - sqrt(0.5)": lambda r, a, z: r - 0.5**0.5,
        "hypot(x, y) - 1": lambda r, a, z: abs(r - 1) + (z < 1.38),
        f"hypot(x, y) - 1 + {foot - 1} * (z - 1.39) / 0.69": (
            lambda r, a, z: r - 1 + (foot - 1) * (z - 1.39) / 0.69
        ),
    }
    mesh = with_faces(
        _stacked(triangles, layers), **{f"c{k}": f for k, f in enumerate(levels.values())}
    )
    mesh = mapped(mesh, lambda r, a, z: (r * np.cos(a), r * np.sin(a), z))
    return qopt_mpi.solve(
        {
            "problem": "elasticity",
            "mesh": mesh | {"shape": [{"on": f"c{k}", "level": f} for k, f in enumerate(levels)]},
            "material": STEEL | {"expansion": 2.3e-4},
            "method": {"degree": 3, "variant": "continuous"},
            "boundary": [
                {"where": "x < 1e-9", "components": ["x"]},
                {"where": "y < 1e-9", "components": ["y"]},
                {"where": "z < 1e-9 or z > 1.7899", "components": ["z"]},
            ],
            "load": [{"type": "temperature", "value": "hypot(x, y) + z"}],
            "adapt": {"goal": "stresses", "tolerance": 5e-3},
            "output": {"probes": [[1, 0, 0]]},
        }
    )


def _heated_cube() -> Result:
    return qopt_mpi.solve(
        {
            "problem": "elasticity",
            "mesh": {"box": [2, 2, 2]},
            "material": STEEL | {"expansion": 1.2e-5},
            "boundary": [{"on": ["xmin", "ymin", "zmin"], "type": "roller"}],
            "load": [{"type": "temperature", "value": 100}],
            "output": {"probes": [[1, 0.5, 0.25]]},
        }
    )


def _eeg(count: int = 200) -> Result:
    """A radial and a tangential dipole in four spheres, each with `count` vertices."""
    z, turn = (1 - (2 * np.arange(count) + 1) / count), np.arange(count) * np.pi * (3 - 5**0.5)
    sphere = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
    )
    layers = {
        "brain": (0.078, 0.33),
        "fluid": (0.08, 1.79),
        "skull": (0.086, 0.01),
        "scalp": (0.092, 0.43),
    }
    radii = np.array([0, 0.035, 0.052, 0.066, *(r for r, _ in layers.values())])
    mesh = _stacked(ConvexHull(sphere).simplices, radii[:, None, None] * sphere)
    outer = np.linalg.norm(mesh["points"], axis=1)[mesh["cells"]].max(axis=1)
    region = np.searchsorted(radii[-4:] + 1e-9, outer)
    mesh = with_faces(
        mesh | {"cell_tags": {name: np.flatnonzero(region == k) for k, name in enumerate(layers)}},
        **{
            f"c{k}": lambda *x, r=r: np.linalg.norm(x, axis=0) - r for k, r in enumerate(radii[-4:])
        },
    )
    shapes = [{"on": f"c{k}", "level": f"hypot(x, y, z) - {r}"} for k, r in enumerate(radii[-4:])]
    angles = np.radians([180, 0, 30, 60, 90])
    return qopt_mpi.solve(
        {
            "problem": "poisson",
            "mesh": mesh | {"shape": shapes},
            "material": {"regions": {name: {"conductivity": k} for name, (_, k) in layers.items()}},
            "method": {"degree": 3, "variant": "continuous"},
            "sweep": {"px": [0, 1e-8], "pz": [1e-8, 0]},
            "load": [{"type": "dipole", "at": [0, 0, 0.06], "value": ["px", 0, "pz"]}],
            "output": {
                "probes": 0.092 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
            },
        }
    )


def _scalp(case: int, first: int, result: Result) -> np.ndarray:
    values = np.array([probe["value"] for probe in result.report["sweep"][case]["probes"]])
    return values[first:] - values[0]


def _endless_slab() -> Result:
    return qopt_mpi.solve(
        {
            "problem": "plate",
            "mesh": {"box": [2, 2], "upper": [0.5, 0.5]},
            "method": {"degree": 3},
            "boundary": [{"on": "all", "type": "symmetry"}],
            "support": [{"at": [0, 0]}],
            "load": [{"type": "volume", "value": 1}],
            "adapt": {"goal": "probes", "tolerance": 1e-3},
            "output": {"probes": [[0.5, 0.5]]},
        }
    )


def _frequencies() -> SimpleNamespace:
    case = example("clamped-square", "mesh.box=[12, 12]", "method.degree=4")
    return SimpleNamespace(report=qopt_mpi.modes(case, 6))


def _floating(result: Result) -> float:
    """With 1 V on the thick wire, and no charge on the thin one."""
    mutual, own = (case["boundary_flux"]["thin"] for case in result.report["sweep"])
    return -mutual / own


def _at(*points: list[float]) -> Callable[[Result], np.ndarray]:
    return lambda result: result.evaluate(points)


@cache
def runs() -> list[Run]:
    """In the order of the table."""
    exact, ngsolve = "closed form", "NGSolve"
    wheel = [0.130692, 0.270612, 0.415009, 0.479904]
    return [
        _adaptive("NAFEMS T4, temperature", "NGSolve; published 18.3", "T(0.6, 0.2) (°C)"),
        _adaptive("NAFEMS T4, heat flow", ngsolve, "heat flow (W/m)"),
        _adaptive(
            "ISO 10211 case 2, temperatures",
            "NGSolve; published to 0.1 K",
            "T at A, C, D, F, G, H, I (°C)",
            Answer("T at B, E (°C)", [0.761, 0.827], _at([0.5, 0.0475], [0.5, 0.0415])),
        ),
        _adaptive("ISO 10211 case 2, heat flow", "NGSolve; published 9.5", "heat flow (W/m)"),
        _adaptive(
            "ISO 10211 case 4, heat flow",
            "NGSolve; published 0.540, 0.805",
            "heat flow (W)",
            Answer("highest outer T (°C)", [0.8037], _at([0.5, 0, 0.5])),
        ),
        _adaptive("heated band", ngsolve, "T(0.04, 0.04) (°C)"),
        _bundled("buried cable", "closed form of IEC 60287", "buried-cable"),
        _adaptive("vessel network", exact, "θ at four points (K)"),
        _adaptive("Thiem's well", exact, "s in the well, and at 30, 90, 215 m (m)"),
        _adaptive("de Glee's well", exact, "s at 30, 60, 120, 400 m (m)"),
        _adaptive("anisotropic aquifer", exact, "s at three points (m)"),
        Run(
            "EEG dipole",
            "Legendre series",
            _eeg,
            [
                Answer(
                    "radial: at 0°, 30°, 60°, 90° (µV)",
                    [1.97608, 1.09507, 0.428994, 0.161599],
                    partial(_scalp, 0, 1),
                    1e6,
                ),
                Answer(
                    "tangential: at 30°, 60°, 90° (µV)",
                    [0.861405, 0.70941, 0.471453],
                    partial(_scalp, 1, 2),
                    1e6,
                ),
            ],
        ),
        _bundled(
            "two wires", ngsolve, "capacitance", Answer("floating wire (V)", [0.289565], _floating)
        ),
        _adaptive("NAFEMS LE1", "NGSolve; published 92.7", "stress yy at D (MPa)"),
        _bundled("NAFEMS LE10", "published", "le10"),
        _bundled(
            "NAFEMS LE11, section",
            "NGSolve; published −105",
            "le11",
            Answer("radial displacement (mm)", [0.646239], entries("probes.0.value.0"), 1e3),
        ),
        Run(
            "NAFEMS LE11, in 3D",
            "the same",
            _le11_solid,
            [
                replace(
                    gallery.examples()["le11"].answer,
                    read=entries("probes.0.stress.2.2"),
                    tolerance=5e-3,
                )
            ],
        ),
        Run(
            "heated cube",
            exact,
            _heated_cube,
            [Answer("u(1, 0.5, 0.25) × 1000", [1.2, 0.6, 0.3], probes, 1e3)],
        ),
        _adaptive("Lamé's cylinder, displacement", exact, "radial displacement in the bore (mm)"),
        _adaptive(
            "Lamé's cylinder, stress",
            exact,
            "hoop stress (MPa)",
            Answer("radial stress (MPa)", [-100], entries("probes.0.stress.0.0")),
        ),
        _adaptive("cantilever, deflection", ngsolve, "tip deflection (mm)"),
        _adaptive("cantilever, stress", ngsolve, "stress xx at midspan (MPa)"),
        _adaptive("flat slab, reactions", ngsolve, "corner, edge, middle column (kN)", factor=-1),
        _adaptive("flat slab, deflections", ngsolve, "w(3, 3), w(3, 0) (mm)", factor=1e3),
        _adaptive("flat slab, moment", ngsolve, "moment xx at (3, 3) (kN m/m)"),
        Run(
            "endless slab",
            "series",
            _endless_slab,
            [Answer("w between the columns", [0.0058004], probes)],
        ),
        _adaptive("slab on a foundation", ngsolve, "w(4, 4), w(5, 4) (mm)", factor=1e3),
        _adaptive("supported disc, deflection", exact, "w at the centre"),
        _adaptive("supported disc, moment", exact, "moment at the centre"),
        _adaptive(
            "orthotropic plate",
            "Navier's series",
            "moment xx at the centre",
            Answer(
                "w, moment yy",
                [1.174219e-3, 0.0120068],
                entries("probes.0.value", "probes.0.moments.1.1"),
            ),
        ),
        _adaptive(
            "moving wheel",
            "Lévy's series",
            "moment xx, wheel at 1.1, 2.3, 3.7, 5 m (kN m/m)",
            Answer("w (mm)", wheel, entries(*(f"sweep.{k}.probes.0.value" for k in range(4))), 1e3),
        ),
        Run(
            "clamped plate",
            ngsolve,
            _frequencies,
            [
                Answer(
                    "the six lowest ω",
                    [35.9852, 73.3938, 73.3938, 108.2165, 131.581, 132.205],
                    entries(*(f"modes.{k}.omega" for k in range(6))),
                )
            ],
        ),
    ]


def verification() -> list[dict[str, str]]:
    rows = []
    for run in runs():
        result = run.solve()
        for answer in run.answers:
            names = {"Job": run.job, "Quantity": answer.what, "Source": run.source}
            rows.append(names | answer.columns(result) | {"Unknowns": f"{result.report['dofs']:,}"})
    return rows
