"""The iterations in docs/solvers.md."""

from typing import Any

import qopt_mpi
from scripts.evidence.experiments import Case, Table

_STEEL, _RUBBER = {"mu": 1, "lambda": 1.5}, {"mu": 1, "lambda": 1e7}
_CONTINUOUS = {"variant": "continuous"}
_TENSOR = [[750_000.25, 433_012.27], [433_012.27, 250_000.75]]


def _case(problem: str, box: list[int], degree: int, on: str = "all", **keys: Any) -> Case:
    load = ["1 + x*y"] * len(box) if problem == "elasticity" else "1 + x*y"
    return {
        "problem": problem,
        "mesh": {"box": box} | keys.pop("mesh", {}),
        "method": {"degree": degree} | keys.pop("method", {}),
        "boundary": [{"on": on, "type": "clamped" if problem == "plate" else "dirichlet"}],
        "load": [{"type": "volume", "value": load}],
        "solver": {"type": "iterative"},
        "output": {"estimate": False, "extremes": False},
    } | keys


def _solid(box: list[int], degree: int, material: Case, on: str = "all", **keys: Any) -> Case:
    return _case("elasticity", box, degree, on, material=material, **keys)


CASES = {
    "Poisson, 2D, degree 1": _case("poisson", [50, 50], 1),
    "… degree 2": _case("poisson", [32, 32], 2),
    "… degree 2, cells of 1000 : 1": _case(
        "poisson", [32, 32], 2, "xmin", mesh={"upper": [1000, 1]}
    ),
    "… degree 2, conductivities of 10⁶ : 1 at 30°": _case(
        "poisson", [32, 32], 2, material={"conductivity": _TENSOR}
    ),
    "Poisson, 3D, degree 2": _case("poisson", [5] * 3, 2),
    "… degree 6, continuous": _case("poisson", [3] * 3, 6, method=_CONTINUOUS),
    "… degree 2, flat cells of 1000 : 1": _case(
        "poisson", [5] * 3, 2, "xmin", mesh={"upper": [1000, 1000, 1]}
    ),
    "… degree 2, conductivities of 10⁶ : 1 : 1": _case(
        "poisson", [5] * 3, 2, material={"conductivity": [1e6, 1, 1]}
    ),
    "steel, 2D, degree 1, one side held": _solid([40, 40], 1, _STEEL, "xmin"),
    "… λ = 10⁷ μ": _solid([40, 40], 1, _RUBBER, "xmin"),
    "steel, 3D, degree 1, one side held": _solid([6] * 3, 1, _STEEL, "xmin"),
    "… a sheet with cells of 100 : 1": _solid(
        [8, 8, 2], 1, _STEEL, "xmin", mesh={"upper": [400, 400, 1]}
    ),
    "… degree 2, one side held": _solid([3] * 3, 2, _STEEL, "xmin"),
    "… degree 2, continuous": _solid([6] * 3, 2, _STEEL, "xmin", method=_CONTINUOUS),
    "… degree 2, λ = 10⁷ μ": _solid([3] * 3, 2, _RUBBER, "xmin"),
    "… degree 4": _solid([2] * 3, 4, _STEEL, "xmin"),
    "plate, degree 2": _case("plate", [50, 50], 2),
    "… degree 4, one side clamped": _case("plate", [24, 24], 4, "xmin"),
}


def iterations() -> Table:
    """On a mesh, and with its cells halved once and twice."""
    rows = []
    for name, case in CASES.items():
        boxes = [[n << level for n in case["mesh"]["box"]] for level in range(3)]
        found = [qopt_mpi.solve(case | {"mesh": case["mesh"] | {"box": b}}).report for b in boxes]
        rows.append(
            {
                "Problem": name,
                "Unknowns": ", ".join(f"{each['dofs'] / 1000:.0f}k" for each in found),
                "Iterations": ", ".join(str(each["solver"]["iterations"]) for each in found),
            }
        )
    return rows
