"""Pairs of cases that differ in one feature, at about a million unknowns."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.rows import ROWS, Case
from scripts.evidence.meshes import polar

_COOLED = [{"on": "xmin"}, {"on": "all", "type": "convection", "coefficient": 10, "ambient": 1}]


def _output(case: Case, **keys: object) -> Case:
    return case | {"output": case["output"] | keys}


def _network(case: Case, count: int, folder: Path) -> Case:
    """With segments at random, each about as long as a cell."""
    rng, dim = np.random.default_rng(0), len(case["mesh"]["box"])
    start = rng.uniform(0.05, 0.95, (count, dim))
    end = start + rng.uniform(-1, 1, start.shape) / case["mesh"]["box"][0]
    header, path = (
        ",".join(f"{x}{k}" for k in "01" for x in "xyz"[:dim]),
        folder / f"{count}-{dim}.csv",
    )
    np.savetxt(path, np.hstack([start, end]), "%.6f", ",", header=header, comments="")
    return case | {"load": [*case["load"], {"type": "line", "file": str(path), "value": 1}]}


def _poisson(name: str, folder: Path) -> Iterator[tuple[str, Case]]:
    row = ROWS[name]
    case, tensor = row.case() | {"method": {"degree": row.degree}}, np.eye(row.dim)
    tensor[:2, :2] = [[5.5, 4.5], [4.5, 5.5]]
    yield name, case
    yield "convection", case | {"boundary": _COOLED}
    yield "reaction", case | {"material": {"reaction": 100}}
    yield "a tensor of 10 : 1", case | {"material": {"conductivity": tensor.tolist()}}
    yield "varying conductivity", case | {"material": {"conductivity": "1 + x*y"}}
    if row.dim == 2:
        around = {"mesh": case["mesh"] | {"axisymmetric": True}}
        yield "axisymmetric", case | around | {"boundary": [{"on": ["xmax", "ymin", "ymax"]}]}
    yield "the estimate", _output(case, estimate=True)
    yield "the estimate and the bound", _output(case, estimate=True, bound=True)
    yield "10⁵ segments", _network(case, 10**5, folder)
    yield "10⁶ segments", _network(case, 10**6, folder)
    yield "ten modes", case | {"modes": 10}


def _elasticity(name: str, _: Path) -> Iterator[tuple[str, Case]]:
    row = ROWS[name]
    yield name, (case := row.case())
    yield "varying stiffness", case | {"material": {"mu": "1 + x*y", "lambda": 1.5}}
    if row.dim == 2:
        around = {"mesh": case["mesh"] | {"axisymmetric": True}}
        yield "axisymmetric", case | around | {"boundary": [{"on": ["xmax", "ymin", "ymax"]}]}
    yield "the estimate", _output(case, estimate=True)


def _plate(name: str, _: Path) -> Iterator[tuple[str, Case]]:
    yield name, (case := ROWS[name].case())
    axis = (np.arange(20) + 0.47) / 20
    yield "400 columns", case | {"support": [{"at": [[x, y] for x in axis for y in axis]}]}
    yield "a foundation", case | {"material": {"foundation": 1e4}}
    yield "the estimate", _output(case, estimate=True)


def _ring(name: str, _: Path) -> Iterator[tuple[str, Case]]:
    ring = {key: each.tolist() for key, each in polar(np.linspace(1, 2, 8), 48).items()}
    case = ROWS["poisson-2d-p2"].case() | {"mesh": ring | {"refine": 4}, "method": {"degree": 2}}
    yield name, case
    shape = [{"on": "all", "level": "(hypot(x, y) - 1) * (hypot(x, y) - 2)"}]
    yield "its curved shape", case | {"mesh": case["mesh"] | {"shape": shape}}


def _wheel(name: str, folder: Path) -> Iterator[tuple[str, Case]]:
    """With all that a user's run has: estimate, extremes and a result file."""
    case = ROWS["plate-gmsh"].case() | {
        "mesh": {"box": [122, 122]},
        "parameters": {"s": 0.5},
        "load": [{"type": "point", "at": ["s", 0.31], "value": 1}],
        "output": {"probes": [[0.5, 0.5]], "file": str(folder / "wheel.vtkhdf")},
    }
    yield name, case
    case = case | {"sweep": {"s": {"from": 0.01, "to": 0.99, "count": 99}}}
    yield "99 positions", case
    yield "… with no file", (case := _output(case, file=False))
    yield "… nor estimate or extremes", _output(case, estimate=False, extremes=False)


# Each yields a plain case, and then those to compare with it.
GROUPS = {
    "poisson-2d-p2": _poisson,
    "poisson-3d-p2": _poisson,
    "elasticity-2d": _elasticity,
    "elasticity-3d-p2-continuous": _elasticity,
    "plate-gmsh": _plate,
    "ring": _ring,
    "wheel": _wheel,
}
