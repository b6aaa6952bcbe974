"""Each experiment gives a table. The tests check the claims on the same tables."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

import qopt_mpi

Case = dict[str, Any]
Table = list[dict[str, Any]]

BUBBLE = "16*x*(1 - x)*y*(1 - y)"
SLANT = "(x + 0.37*y - 0.6)"
RADIUS = "hypot(x - 0.5, y - 0.5)"
SOLUTIONS = {
    "poisson": {
        "smooth": "sin(pi*x)*sin(pi*y)",
        "kink": f"{BUBBLE} * abs{SLANT}",
        "point": f"{BUBBLE} * {RADIUS}^0.3",
    },
    "elasticity": {
        "smooth": ["sin(pi*x)*sin(pi*y)", BUBBLE],
        "kink": [f"{BUBBLE} * abs{SLANT}", BUBBLE],
        "point": [f"{BUBBLE} * {RADIUS}^0.3", "0"],
    },
    "plate": {
        "smooth": "(sin(pi*x)*sin(pi*y))^2",
        "kink": f"({BUBBLE})^2 * {SLANT} * abs{SLANT}",
        "point": f"({BUBBLE})^2 * {RADIUS}^1.3",
    },
}


def held_box(problem: str, cells: int, lame: float = 1.0, **method: Any) -> Case:
    """The unit square, held all round, with unit coefficients."""
    boundary = {"on": "all", "type": "clamped" if problem == "plate" else "dirichlet"}
    case = {"problem": problem, "mesh": {"box": [cells] * 2}, "boundary": [boundary]}
    material = {"material": {"mu": 1, "lambda": lame}} if problem == "elasticity" else {}
    return case | material | {"method": method}


def bound(case: Case) -> float:
    return qopt_mpi.constants(case)["constants"]["qopt_upper"]


def errors(case: Case, exact: Any, load: Case | None = None) -> dict[str, float]:
    case = case | {"exact": {"value": exact}, "load": [load or {"type": "exact"}]}
    return qopt_mpi.study(case | {"solver": {"rtol": 1e-11}}, 1)["levels"][0]["errors"]


@contextmanager
def mesh_file(points: np.ndarray, cells: np.ndarray) -> Iterator[Case]:
    """GaussSeidelSplitting as the key `mesh`."""
    with tempfile.TemporaryDirectory() as folder:
        for suffix, rows, kind in (("node", points, "%.17g"), ("ele", cells, "%d")):
            header = f"{len(rows)} {rows.shape[1]} 0" + " 0" * (suffix == "node")
            numbered = np.column_stack([np.arange(len(rows)), rows])
            np.savetxt(Path(folder, f"mesh.{suffix}"), numbered, kind, header=header, comments="")
        yield {"mesh": {"file": Path(folder, "mesh.node")}}


def grid(cells: int) -> np.ndarray:
    return np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells


def ratios(cells: int = 16) -> Table:
    """Error over best error, against the bound."""
    return [
        {"problem": problem}
        | {name: errors(held_box(problem, cells), u)["ratio"] for name, u in solutions.items()}
        | {"qopt_upper": bound(held_box(problem, cells))}
        for problem, solutions in SOLUTIONS.items()
    ]


def refinement(sizes: Sequence[int] = (4, 8, 16, 32, 64)) -> Table:
    return [
        {"n": n} | {problem: bound(held_box(problem, n)) for problem in SOLUTIONS} for n in sizes
    ]


def penalties(etas: Sequence[float] = (10, 30, 100, 1e3, 1e4), cells: int = 8) -> Table:
    return [
        {"η": eta}
        | {problem: bound(held_box(problem, cells, penalty=eta)) for problem in SOLUTIONS}
        for eta in etas
    ]


def small_penalties(etas: Sequence[float] = (1, 1e-1, 1e-2, 1e-3, 1e-4), cells: int = 4) -> Table:
    """Elasticity on squares cut by both diagonals, and on the box."""
    centres = grid(cells)[(grid(cells) < 1).all(axis=1)] + 0.5 / cells
    points = np.vstack([grid(cells), centres])
    with mesh_file(points, Delaunay(points).simplices) as crossed:
        cases = {eta: held_box("elasticity", cells, penalty=eta) for eta in etas}
        return [
            {"η": eta, "criss-cross": bound(case | crossed), "box": bound(case)}
            for eta, case in cases.items()
        ]


def incompressible(lames: Sequence[float] = (1, 1e2, 1e4, 1e6), cells: int = 8) -> Table:
    return [
        {"λ/μ": lame}
        | {
            s: bound(held_box("elasticity", cells, lame, smoother=s))
            for s in ("full", "divergence")
        }
        for lame in lames
    ]


def irregular(shifts: Sequence[float] = (0, 0.2, 0.3, 0.4, 0.45), cells: int = 8) -> Table:
    """The plate's two smoothers on Delaunay meshes of a grid with its inner points moved."""
    table, points = [], grid(cells)
    inner = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    noise = np.random.default_rng(0).uniform(-1, 1, points.shape) * inner / cells
    for shift in shifts:
        moved = points + shift * noise
        with mesh_file(moved, Delaunay(moved).simplices) as mesh:
            cases = {s: held_box("plate", cells, smoother=s) | mesh for s in ("full", "hct")}
            bounds = {
                s: bound(case if shift else case | {"mesh": {"box": [cells] * 2}})
                for s, case in cases.items()
            }
        table.append({"shift / h": shift} | bounds)
    return table


def rough_loads(
    offsets: Sequence[float] = (1 / 4, 1 / 16, 1 / 64, 1 / 256), cells: int = 4
) -> Table:
    """A unit line source just beside a mesh line, between two held sides."""
    table = []
    for offset in offsets:
        at = 0.5 + offset / cells
        line = {"type": "line", "value": 1, "points": [[at, 0], [at, 1]]}
        row = {"ε / h": offset}
        for smoother in ("none", "full"):
            case = held_box("poisson", cells, smoother=smoother) | {
                "boundary": [{"on": ["xmin", "xmax"]}]
            }
            row[smoother] = errors(case, f"min({1 - at} * x, {at} * (1 - x))", line)["ratio"]
        table.append(row)
    return table


def smooth_loads(cells: int = 16) -> Table:
    """Smooth solutions under their own L² load: the classical method's home ground."""
    s, c = ({axis: f"{f}(2*pi*{axis})" for axis in "xy"} for f in ("sin", "cos"))
    swirl = [f"(1 - {c['x']}) * {s['y']}", f"-{s['x']} * (1 - {c['y']})"]
    stirring = [f"4*pi^2 * (1 - 2*{c['x']}) * {s['y']}", f"-4*pi^2 * {s['x']} * (1 - 2*{c['y']})"]
    pressing = f"4*pi^4 * (4*{c['x']}*{c['y']} - {c['x']} - {c['y']})"
    sines = SOLUTIONS["poisson"]["smooth"]
    trials = [
        ("Poisson", "poisson", 1, sines, f"2*pi^2 * {sines}", ("none", "full", "cell-moments")),
        ("elasticity, λ = μ", "elasticity", 1, swirl, stirring, ("none", "full")),
        (
            "elasticity, λ = 10⁶μ",
            "elasticity",
            1e6,
            swirl,
            stirring,
            ("none", "full", "divergence"),
        ),
        ("plate", "plate", 1, SOLUTIONS["plate"]["smooth"], pressing, ("none", "hct")),
    ]
    return [
        {"problem": name, "smoother": smoother}
        | errors(
            held_box(problem, cells, lame, smoother=smoother), u, {"type": "volume", "value": f}
        )
        for name, problem, lame, u, f, smoothers in trials
        for smoother in smoothers
    ]
