"""The jobs of the time-to-accuracy table: coarse meshes, targets and true errors.

Every side imports this, so it needs only numpy. The reference values are those of
scripts/evidence/jobs.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bench.gmsh_meshes import gmsh_mesh
from bench.integrals import Piecewise, integrate
from scripts.evidence.meshes import Arrays, blocks, l_shape

Choice = dict[str, Any]

YOUNG, POISSON = 210_000, 0.3
SLAB = {"young": 30e6, "poisson": 0.2, "thickness": 0.25}
COLUMNS = np.array([[x, y] for x in (0, 6, 12) for y in (0, 6, 12)], float)
TISSUE, PERFUSION, HEATING = 0.5, 2000, 0.2


@dataclass(frozen=True)
class Answer:
    """What one solve gives: the wanted numbers, or a way to get the solution cell by cell."""

    unknowns: int
    wanted: Any
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """`goal` is that of [adapt]. `error` takes `Answer.wanted`, and is relative."""

    name: str
    title: str
    dim: int
    mesh: Callable[[], Arrays]
    goal: str
    target: float
    error: Callable[[Any], float]
    probes: Any = ()


def corner_function(x: Any, y: Any, math: Any) -> Any:
    """r^(2/3) sin(2θ/3), with the cut of the angle outside the L."""
    return (x * x + y * y) ** (1 / 3) * math.sin(2 / 3 * math.atan2(-x - y, y - x) + np.pi / 2)


def ellipses(s: Any, angle: Any, z: Any, math: Any) -> tuple[Any, Any, Any]:
    """Maps the block of the job le10 to the plate."""
    return (2 + 1.25 * s) * math.cos(angle), (1 + 1.75 * s) * math.sin(angle), z


def vessels() -> np.ndarray:
    """The 4095 segments of an H-tree."""
    centres, segments = np.full((1, 3), 0.02), []
    for level in range(12):
        arm = 0.008 / 2 ** (level // 3) * np.eye(3)[level % 3]
        segments.append(np.stack([centres - arm, centres + arm], axis=1))
        centres = segments[-1].reshape(-1, 3)
    return np.concatenate(segments)


def vessel_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The peers have no line loads: `count` Gauss points in each 2 mm, and their heat."""
    start, end = vessels().transpose(1, 0, 2)
    pieces = np.rint(np.abs(end - start).sum(axis=1) / 0.002).astype(int)
    owner = np.repeat(np.arange(len(start)), pieces)
    number = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    nodes, weights = np.polynomial.legendre.leggauss(count)
    along = (number[:, None] + (nodes + 1) / 2) / pieces[owner, None]
    points = start[owner, None] + along[..., None] * (end - start)[owner, None]
    return points.reshape(-1, 3), np.tile(0.001 * HEATING * weights, len(owner))


def _l_shape_error(solution: Callable[[], Piecewise]) -> float:
    """For a continuous v that is 0 on the boundary, |u - v|² = |u|² + ∫ |∇v|² - 2v."""
    energy = 0.2140758036140825
    rest = integrate(solution(), lambda x, v, slope: (slope**2).sum(axis=0) - 2 * v)
    return float(np.sqrt(abs(1 + rest / energy)))


def _energy_error(gradient: Callable[..., Any]) -> Callable[[Callable[[], Piecewise]], float]:
    def density(x: np.ndarray, _: np.ndarray, slope: np.ndarray) -> np.ndarray:
        true = np.array(gradient(*x))
        return np.array([((true - slope) ** 2).sum(axis=0), (true**2).sum(axis=0)])

    return lambda solution: float(np.sqrt(np.divide(*integrate(solution(), density))))


def _prism_gradient(x: Any, y: Any, z: Any) -> list[Any]:
    r, third = np.hypot(x, y), np.arctan2(-x - y, y - x) / 3 + np.pi / 4
    size = 2 / 3 * (1 + z) / np.cbrt(r)
    return [-size * np.sin(third), size * np.cos(third), np.cbrt(r * r) * np.sin(2 * third)]


def _cube_gradient(*x: Any) -> list[Any]:
    sin, cos = np.sin(3 * np.pi * np.array(x)), np.cos(3 * np.pi * np.array(x))
    return [3 * np.pi * cos[k] * sin[k - 1] * sin[k - 2] for k in range(3)]


def _off(*true: float) -> Callable[[Any], float]:
    return lambda values: float(np.abs(np.divide(values, true) - 1).max())


def _prism() -> Arrays:
    axis = np.linspace(-1, 1, 5)
    return blocks(axis, axis, [0, 0.5, 1], keep=lambda x, y, z: (x < 0) | (y > 0))


def _box(dim: int, side: float) -> Callable[[], Arrays]:
    return lambda: blocks(*[np.linspace(0, side, 5)] * dim)


def _block() -> Arrays:
    return blocks(np.linspace(0, 1, 5), np.linspace(0, np.pi / 2, 13), [-0.3, 0, 0.3])


_CORNER, _EDGE, _MIDDLE = 56.56, 163.39, 560.20
# fmt: off
JOBS = {job.name: job for job in [
    Job("l-shape", "L-shape, energy", 2, l_shape, "energy", 1e-4, _l_shape_error),
    Job("prism", "L-shaped prism, energy", 3, _prism, "energy", 3e-3,
        _energy_error(_prism_gradient)),
    Job("cube", "Cube, energy", 3, _box(3, 1), "energy", 1e-4, _energy_error(_cube_gradient)),
    Job("cantilever", "Cantilever, stress", 3, lambda: gmsh_mesh((1000, 100, 100), 20),
        "stresses", 1e-2, _off(30.0), [[500, 50, 100]]),
    Job("vessels", "Vessel network, probes", 3, _box(3, 0.04), "probes", 1e-3,
        _off(5.86649, 6.10221, 1.74571, 0.170294),
        np.array([[20, 28, 28], [20, 20, 30], [37.5, 20, 20], [3, 3, 3]]) / 1000),
    Job("le10", "NAFEMS LE10, stress", 3, _block, "stresses", 5e-3, _off(-5.38), [[2, 0, 0.3]]),
    Job("slab", "Flat slab, reactions", 2, _box(2, 12), "reactions", 1e-3,
        _off(_CORNER, _EDGE, _CORNER, _EDGE, _MIDDLE, _EDGE, _CORNER, _EDGE, _CORNER)),
]}
# fmt: on
