"""The jobs as cases of qopt_mpi. The side "paper" keeps the default variant; "qopt" may choose."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import qopt_mpi
from bench import jobs
from bench.integrals import Piecewise, lattice
from bench.jobs import Answer, Choice, Job
from scripts.evidence.meshes import Arrays, mapped, with_faces

Case = dict[str, Any]

FAILURE = (qopt_mpi.InputError, qopt_mpi.SolverError)
STEEL = {"young": jobs.YOUNG, "poisson": jobs.POISSON}
# For each job: the degrees of [adapt]; and for each number of uniform refinements, the degrees.
CANDIDATES: dict[str, tuple[list[int], dict[int, range]]] = {
    "l-shape": ([5, 4, 6, 7, 8], {}),
    "prism": ([4, 3, 5], {}),
    "cube": ([], {1: range(6, 8), 0: range(8, 11)}),
    "cantilever": ([], {0: range(2, 4)}),
    "vessels": ([3, 4, 5, 2], {0: range(6, 11), 1: range(4, 9), 2: range(2, 6)}),
    "le10": ([3, 4], {0: range(3, 7), 1: range(2, 6)}),
    "slab": ([4, 5], {0: range(3, 7), 1: range(3, 7)}),
}
# A search gives up on a candidate beyond so many unknowns.
MOST = {"le10": 120_000, "slab": 100_000}
# Tolerances, over the target. As the peers' loops do, ours stops where the true error allows.
TOLERANCES = {"energy": (1.4, 1.2, 1, 0.85, 0.7, 0.5, 0.35), "other": 2.0 ** np.arange(6, -3, -1)}


def ladders(job: Job, side: str) -> Iterator[list[Choice]]:
    adaptive, uniform = CANDIDATES[job.name]
    variant = {"variant": "continuous"} if side == "qopt" and job.name != "slab" else {}
    shares = TOLERANCES.get(job.goal, TOLERANCES["other"])
    for degree in adaptive:
        yield [variant | {"degree": degree, "tolerance": round(s * job.target, 9)} for s in shares]
    solvers: list[Choice] = [{"rtol": round(job.target / share, 12)} for share in (10, 100, 1000)]
    for solver in solvers + [{"type": "direct"}] * (job.name in ("cantilever", "le10", "slab")):
        for refine, degrees in uniform.items():
            rungs = [variant | {"degree": degree, "refine": refine} | solver for degree in degrees]
            # The highest degree has no next one to confirm it, so a refinement does.
            yield [*rungs, rungs[-1] | {"refine": refine + 1}]


def _le10(block: Arrays) -> Case:
    mesh = with_faces(
        block,
        inner=lambda s, *_: s,
        outer=lambda s, *_: s - 1,
        bottom=lambda s, a, z: a,
        left=lambda s, a, z: a - np.pi / 2,
        top=lambda s, a, z: z - 0.3,
    )
    levels = {"inner": "hypot(x / 2, y) - 1", "outer": "hypot(x / 3.25, y / 2.75) - 1"}
    shapes = [{"on": tag, "level": level} for tag, level in levels.items()]
    rim = np.flatnonzero((block["points"][:, 0] == 1) & (block["points"][:, 2] == 0))
    mesh["face_tags"]["rim"] = np.column_stack([rim[:-1], rim[1:]])
    held = {"left": ["x"], "bottom": ["y"], "outer": ["x", "y"]}
    return {
        "problem": "elasticity",
        "mesh": mapped(mesh, lambda *x: jobs.ellipses(*x, np)) | {"shape": shapes},
        "material": STEEL,
        "boundary": [{"on": tag, "components": names} for tag, names in held.items()],
        "support": [{"on": "rim", "components": ["z"]}],
        "load": [{"type": "face", "on": "top", "pressure": 1}],
    }


def _poisson(*loads: Case, value: object = 0) -> Case:
    return {"problem": "poisson", "boundary": [{"on": "all", "value": value}], "load": loads}


CASES = {
    "l-shape": lambda _: _poisson({"type": "volume", "value": 1}),
    "prism": lambda _: _poisson(
        value="(1 + z) * hypot(x, y)^(2/3) * cos(2/3 * atan2(-x - y, y - x))"
    ),
    "cube": lambda _: _poisson(
        {"type": "volume", "value": "27 * pi^2 * sin(3*pi*x) * sin(3*pi*y) * sin(3*pi*z)"}
    ),
    "cantilever": lambda _: {
        "problem": "elasticity",
        "material": STEEL,
        "boundary": [{"where": "x < 1e-6"}],
        "load": [{"type": "face", "where": "x > 999.99", "value": [0, 0, -1]}],
    },
    "vessels": lambda _: (
        _poisson({"type": "line", "segments": jobs.vessels(), "value": jobs.HEATING})
        | {"material": {"conductivity": jobs.TISSUE, "reaction": jobs.PERFUSION}}
    ),
    "le10": _le10,
    "slab": lambda _: {
        "problem": "plate",
        "material": jobs.SLAB,
        "support": [{"at": jobs.COLUMNS}],
        "load": [{"type": "volume", "value": 10}],
    },
}


def case_of(job: Job, mesh: Arrays, choice: Choice) -> Case:
    """As the peers do, it seeks no extremes, and without [adapt] makes no estimate."""

    def chosen(*keys: str) -> Choice:
        return {key: choice[key] for key in keys if key in choice}

    case = {"mesh": {key: mesh[key] for key in ("points", "cells")}} | CASES[job.name](mesh)
    adapts = "tolerance" in choice
    return case | {
        "mesh": case["mesh"] | chosen("refine"),
        "method": chosen("degree", "variant"),
        "solver": chosen("rtol", "type"),
        "output": {"probes": job.probes, "estimate": adapts, "extremes": False},
        "adapt": adapts
        and {"goal": job.goal, "max_unknowns": MOST.get(job.name, 4 * 10**6)} | chosen("tolerance"),
    }


def _piecewise(result: qopt_mpi.Result, degree: int) -> Piecewise:
    points, cells = result.mesh()
    places = lattice(points.shape[1], degree) @ points[cells]
    values = result.evaluate(places.reshape(-1, points.shape[1]))
    return Piecewise(points[cells], values.reshape(len(cells), -1), degree)


def solve(job: Job, mesh: Arrays, choice: Choice) -> Iterator[Answer]:
    result = qopt_mpi.solve(case_of(job, mesh, choice))
    report = result.report
    # The smoothed solution is the one that probes and files show, and it is continuous.
    degree = choice["degree"] + (0 if choice.get("variant") == "continuous" else job.dim - 1)
    axis = int(job.name == "le10")
    wanted = {
        "energy": lambda: lambda: _piecewise(result, degree),
        "probes": lambda: [probe["value"] for probe in report["probes"]],
        "stresses": lambda: report["probes"][0]["stress"][axis][axis],
        "reactions": lambda: np.abs(report["supports"][0]["force"]),
    }[job.goal]()
    steps = [step["dofs"] for step in report.get("adapt", {}).get("steps", [])]
    details = {"phases": report["seconds"], "solver": report["solver"], "steps": steps}
    yield Answer(report["dofs"], wanted, details)
