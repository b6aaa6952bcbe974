"""The estimate and the bound over the true error, for docs/accuracy.md."""

from collections.abc import Sequence
from math import hypot, pi, tan
from typing import Any

import qopt_mpi
from scripts.evidence.experiments import Case, Table

WAVE = "sin(3*x)*cos(2*y + x)"
KINK = "abs(x + 0.37*y - 0.6)"
SLIT = "hypot(x - 0.5, y)^0.5 * sin(atan2(y, x - 0.5)/2)"
FLOW = ["sin(3*x)*cos(3*y)", "-cos(3*x)*sin(3*y)"]
SQUEEZE = ["sin(3*x)*cos(3*y)", "x*y*y"]
PLATE = "(sin(pi*x)*sin(pi*y))^2"
LINE = {"type": "line", "points": [[0.6, 0], [0.23, 1]], "value": -2 * hypot(1, 0.37)}
CONTINUOUS = {"variant": "continuous"}


def known(exact: Any, **keys: Any) -> Case:
    """The case with this solution; by default it is Poisson's, held all round."""
    boundary = [{"on": "all", "type": "dirichlet", "value": exact}]
    case = {"problem": "poisson", "boundary": boundary, "load": [{"type": "exact"}]}
    return case | {"exact": {"value": exact}, "solver": {"rtol": 1e-11}} | keys


def slit(**keys: Any) -> Case:
    boundary = [{"where": "x > 0.5 or y > 1e-9", "type": "dirichlet", "value": SLIT}]
    return known(SLIT, boundary=boundary, load=[], **keys)


def checkerboard(power: float) -> Case:
    """The solution r^power at the point where four squares of two materials meet."""
    contrast, radius = tan(power * pi / 4) ** -2, "hypot(x - 0.5, y - 0.5)"
    angle = "atan2(abs(y - 0.5), abs(x - 0.5))"
    is_stiff = "(x - 0.5)*(y - 0.5) > 0"
    stiff = f"sign(x + y - 1) * {tan(power * pi / 4)} * cos({power}*({angle} - pi/4))"
    soft = f"sign(y - x) * sin({power}*({angle} - pi/4))"
    exact = f"{radius}^{power} * where({is_stiff}, {stiff}, {soft})"
    return known(exact, load=[], material={"conductivity": f"where({is_stiff}, {contrast}, 1)"})


def solid(exact: Any, lame: float, **keys: Any) -> Case:
    return known(exact, problem="elasticity", material={"mu": 1, "lambda": lame}, **keys)


def plate(exact: str, edge: str) -> Case:
    return known(exact, problem="plate", boundary=[{"on": "all", "type": edge}])


CASES = {
    "Poisson, smooth": known(WAVE),
    "… smooth, continuous": known(WAVE, method=CONTINUOUS),
    "… NIP": known(WAVE, method={"variant": "nip"}),
    "… cells of 1 : 50": known("sin(pi*x)*sin(pi*y)", mesh={"box": [100, 2]}),
    "… on 3 × 3 × 3 cubes": known(f"{WAVE}*exp(z)", mesh={"box": [3, 3, 3]}),
    "Poisson, r^½ where a held edge ends": slit(),
    "… r^½, continuous": slit(method=CONTINUOUS),
    "Poisson, a line through cells": known(KINK, load=[LINE]),
    "Poisson, contrast 10⁶": known(
        f"(x - 0.5)*{WAVE} / where(x < 0.5, 1, 1e6)",
        material={"conductivity": "where(x < 0.5, 1, 1e6)"},
    ),
    "Poisson, checkerboard with r^½": checkerboard(0.5),
    "… with r^0.1": checkerboard(0.1),
    "Poisson, reaction 10⁶": known(WAVE, material={"reaction": 1e6}),
    "elasticity, λ = 1.5 μ": solid(FLOW, 1.5),
    "… λ = 1.5 μ, continuous": solid(FLOW, 1.5, method=CONTINUOUS),
    "… λ = 10⁶ μ": solid(FLOW, 1e6),
    "… λ = 10⁶ μ, and a pressure of that size": solid(SQUEEZE, 1e6),
    "plate, clamped": plate(PLATE, "clamped"),
    "… simply supported": plate("sin(pi*x)*sin(pi*y)", "simply-supported"),
}


def effectivity(case: Case, degree: int, cells: int, key: str = "energy") -> float:
    method = {"degree": degree, **case.get("method", {})}
    report = qopt_mpi.solve({"mesh": {"box": [cells] * 2}} | case | {"method": method}).report
    return float(report["error_estimate"][key] / report["errors"]["energy"])


def effectivities(degrees: Sequence[int] = (1, 2, 3, 4), cells: int = 8) -> Table:
    def entry(case: Case, degree: int) -> str:
        exists = degree > 1 or case["problem"] != "plate"
        return f"{effectivity(case, degree, cells):.2f}" if exists else ""

    return [
        {"case": name} | {f"p = {degree}": entry(case, degree) for degree in degrees}
        for name, case in CASES.items()
    ]


def bounds(degrees: Sequence[int] = (1, 2, 3, 4), cells: int = 8) -> Table:
    """The guaranteed bound over the true error."""
    sheet = [[[0.6, 0, 0], [0.23, 1, 0], [0.23, 1, 1]], [[0.6, 0, 0], [0.6, 0, 1], [0.23, 1, 1]]]
    cases = {name: case for name, case in CASES.items() if case["problem"] == "poisson"} | {
        "Poisson, `rtol = 0.01`": known(WAVE, solver={"rtol": 0.01, "type": "iterative"}),
        "Poisson, a surface through 3 × 3 × 3 cubes": known(
            KINK,
            mesh={"box": [3, 3, 3]},
            load=[{"type": "surface", "triangles": sheet, "value": LINE["value"]}],
        ),
    }
    return [
        {"case": name}
        | {
            f"p = {p}": f"{effectivity(case | {'output': {'bound': True}}, p, cells, 'bound'):.2f}"
            for p in degrees
        }
        for name, case in cases.items()
    ]
