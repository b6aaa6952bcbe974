"""The table of docs/curved.md: benchmarks with curved boundaries, on uniformly refined meshes."""

from collections.abc import Callable
from typing import Any

import numpy as np

import qopt_mpi
from scripts.evidence.experiments import Table
from scripts.evidence.jobs import STEEL, Case, jobs
from scripts.evidence.meshes import blocks, mapped, with_faces


def le11() -> Case:
    """A quarter of NAFEMS LE11's body: a sphere, a cone and a cylinder."""
    inner, outer = np.pi / 4, np.pi / 6

    def place(s: Any, t: Any, a: Any) -> tuple[Any, ...]:
        arc, bore = t.clip(None, 1), np.sqrt(0.5)
        heights = (
            np.interp(t, [1, 2, 3], [bore, 1.39, 1.79]),
            np.interp(t, [1, 2, 3], [0.7, 1.39, 1.79]),
        )
        within = np.cos(inner * arc), np.where(t < 1, np.sin(inner * arc), heights[0])
        without = (
            np.where(
                t < 1, 1.4 * np.cos(outer * arc), np.interp(t, [1, 2], [1.4 * np.cos(outer), 1])
            ),
            np.where(t < 1, 1.4 * np.sin(outer * arc), heights[1]),
        )
        r, z = ((1 - s) * one + s * other for one, other in zip(within, without, strict=True))
        return r * np.cos(a), r * np.sin(a), z

    def wall(side: int, low: float, high: float) -> Callable[..., Any]:
        return lambda s, t, a: abs(s - side) + abs(t - t.clip(low, high))

    r, slope = "hypot(x, y)", (1.4 * np.cos(outer) - 1) / 0.69
    walls = {
        "ball": (wall(0, 0, 1), f"hypot({r}, z) - 1"),
        "bore": (wall(0, 1, 3), f"{r} - sqrt(0.5)"),
        "sphere": (wall(1, 0, 1), f"hypot({r}, z) - 1.4"),
        "cone": (wall(1, 1, 2), f"{r} - 1 + {slope} * (z - 1.39)"),
        "cylinder": (wall(1, 2, 3), f"{r} - 1"),
    }
    grid = blocks([0, 0.5, 1], [0, 1 / 3, 2 / 3, 1, 1.5, 2, 3], np.linspace(0, np.pi / 2, 5))
    mesh = mapped(with_faces(grid, **{tag: test for tag, (test, _) in walls.items()}), place)
    return {
        "problem": "elasticity",
        "mesh": mesh
        | {"shape": [{"on": tag, "level": level} for tag, (_, level) in walls.items()]},
        "material": STEEL | {"expansion": 2.3e-4},
        "boundary": [{"where": "min(x, y, z, 1.79 - z) < 1e-9", "type": "roller"}],
        "load": [{"type": "temperature", "value": f"{r} + z"}],
        "output": {"probes": [[1, 0, 0]]},
    }


def stress_error(case: Case, axis: int, answer: float, refine: int, **method: Any) -> str:
    """That of the first probe's normal stress, in per cent."""
    keys = {"mesh": case["mesh"] | {"refine": refine}, "method": method}
    report = qopt_mpi.solve(case | keys | {"output": case["output"] | {"estimate": False}}).report
    return f"{100 * abs(report['probes'][0]['stress'][axis][axis] / answer - 1):.2g}"


def curved_errors() -> Table:
    known = jobs()
    rows = [
        ("Lamé", known["Lamé's cylinder, stress"].case, 1, 500 / 3, (1, 2, 3, 4), "sip"),
        ("LE1", known["NAFEMS LE1"].case, 1, 92.6582, (2, 3, 4, 5), "sip"),
        ("LE10", known["NAFEMS LE10"].case, 1, -5.38, (1, 2), "continuous"),
        ("LE11", le11(), 2, -105.67, (0, 1), "continuous"),
    ]
    return [
        {
            "Problem": name,
            "`variant`": variant,
            "Cells": f"{len(case['mesh']['cells']) << refine * len(case['output']['probes'][0]):,}",
        }
        | {
            f"degree {p}": stress_error(case, axis, answer, refine, degree=p, variant=variant)
            for p in (2, 3, 4)
        }
        for name, case, axis, answer, levels, variant in rows
        for refine in levels
    ]
