"""Engineering problems with known answers, each from a coarse, ungraded mesh.

The answers are closed forms, or else NGSolve's at two high orders, to the digits on which those
agree. docs/adaptivity.md says which.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scripts.evidence.meshes import blocks, mapped, polar, with_faces, with_regions

Case = dict[str, Any]

STEEL = {"young": 210_000, "poisson": 0.3}


@dataclass(frozen=True)
class Job:
    """A case with its goal.

    Attributes:
        answers: For the key of a probe (its number, then indices into the goal's quantity), or for
            the name of a reaction, its true value.
    """

    case: Case
    goal: str
    tolerance: float
    answers: dict[Any, float]


def _case(problem: str, mesh: Case, degree: int, probes: Any = (), **keys: Any) -> Case:
    head = {"problem": problem, "mesh": mesh, "method": {"degree": degree}}
    return head | {"output": {"probes": list(probes)}} | keys


def _values(*values: float) -> dict[Any, float]:
    return {(index,): value for index, value in enumerate(values)}


def _convection(coefficient: float, ambient: float, **faces: Any) -> Case:
    return {"type": "convection", "coefficient": coefficient, "ambient": ambient, **faces}


def _regions(**conductivities: float) -> Case:
    return {"regions": {name: {"conductivity": k} for name, k in conductivities.items()}}


def _circles(radii: Sequence[float], centres: Sequence[tuple[float, float]] = ()) -> dict[str, Any]:
    """The tags c0, c1, ... as functions that vanish on circles, and under "shape" as formulas."""
    circles = list(enumerate(zip(radii, centres or [(0, 0)] * len(radii), strict=True)))
    return {
        f"c{k}": lambda x, y, r=r, c=c: np.hypot(x - c[0], y - c[1]) - r for k, (r, c) in circles
    } | {
        "shape": [
            {"on": f"c{k}", "level": f"hypot(x - {c[0]}, y - {c[1]}) - {r}"}
            for k, (r, c) in circles
        ]
    }


def _round(mesh: Case, radii: Sequence[float]) -> Case:
    levels = _circles(radii)
    shapes = levels.pop("shape")
    return with_faces(mesh, **levels) | {"shape": shapes}


def _nafems_t4() -> Case:
    boundary = [
        {"where": "y < 1e-12", "value": 100},
        _convection(750, 0, where="x > 0.6 - 1e-12 or y > 1 - 1e-12"),
    ]
    mesh = {"box": [3, 5], "upper": [0.6, 1]}
    return _case("poisson", mesh, 2, [[0.6, 0.2]], material={"conductivity": 52}, boundary=boundary)


def _elliptic(dim: int) -> Case:
    """The quarter between the ellipses of NAFEMS LE1 and LE10."""
    axes = [np.linspace(0, 1, 3), np.linspace(0, np.pi / 2, 5), [-0.3, 0, 0.3]][:dim]
    mesh = with_faces(
        blocks(*axes),
        inner=lambda s, *_: s,
        outer=lambda s, *_: s - 1,
        bottom=lambda s, a, *_: a,
        left=lambda s, a, *_: a - np.pi / 2,
    )
    mesh = mapped(
        mesh, lambda s, a, *z: ((2 + 1.25 * s) * np.cos(a), (1 + 1.75 * s) * np.sin(a), *z)
    )
    levels = {"inner": "hypot(x / 2, y) - 1", "outer": "hypot(x / 3.25, y / 2.75) - 1"}
    return mesh | {"shape": [{"on": tag, "level": level} for tag, level in levels.items()]}


_QUARTER = [{"on": "left", "components": ["x"]}, {"on": "bottom", "components": ["y"]}]


def _nafems_le1() -> Case:
    load = [{"type": "face", "on": "outer", "pressure": -10}]
    material = STEEL | {"plane": "stress"}
    return _case(
        "elasticity", _elliptic(2), 3, [[2, 0]], material=material, boundary=_QUARTER, load=load
    )


def _nafems_le10() -> Case:
    mesh = _elliptic(3)
    x, y, z = mesh["points"].T
    rim = np.flatnonzero((np.hypot(x / 3.25, y / 2.75) > 0.999) & (z == 0))
    mesh["face_tags"]["rim"] = np.column_stack([rim[:-1], rim[1:]])
    return _case(
        "elasticity",
        mesh,
        3,
        [[2, 0, 0.3]],
        method={"degree": 3, "variant": "continuous"},
        material=STEEL,
        boundary=[*_QUARTER, {"on": "outer", "components": ["x", "y"]}],
        support=[{"on": "rim", "components": ["z"]}],
        load=[{"type": "face", "where": "z > 0.3 - 1e-12", "pressure": 1}],
    )


def _iso_roof() -> Case:
    mesh = with_regions(
        blocks([0, 1.5, 15, 60, 150, 300, 500], [0, 1.5, 18, 35, 36.5, 41.5, 47.5]),
        concrete=lambda x, y: y > 41.5,
        wood=lambda x, y: (x < 15) & (y > 36.5),
        aluminium=lambda x, y: (y < 1.5) | (x < 1.5) | (x < 15) & (y > 35),
        insulation=lambda x, y: y > 0,
    )
    places = [0, 47.5, 0, 41.5, 15, 41.5, 0, 36.5, 15, 36.5, 0, 0, 500, 0]
    return _case(
        "poisson",
        mesh | {"scale": 1e-3},
        2,
        np.reshape(places, (-1, 2)) / 1000,
        material=_regions(concrete=1.15, wood=0.12, aluminium=230, insulation=0.029),
        boundary=[
            _convection(1 / 0.06, 0, where="y > 0.0475 - 1e-12"),
            _convection(1 / 0.11, 20, where="y < 1e-12"),
        ],
    )


def _iso_bar() -> Case:
    def in_bar(x: Any, y: Any, z: Any) -> Any:
        return (abs(x - 0.5) < 0.05) & (abs(z - 0.5) < 0.025)

    axes = [0, 0.25, 0.45, 0.55, 0.75, 1], [0, 0.1, 0.2, 0.4, 0.6], [0, 0.25, 0.475, 0.525, 0.75, 1]
    mesh = blocks(*axes, keep=lambda x, y, z: (y < 0.2) | in_bar(x, y, z))
    return _case(
        "poisson",
        with_regions(mesh, iron=in_bar, insulation=lambda x, y, z: y > 0),
        2,
        material=_regions(iron=50, insulation=0.1),
        boundary=[
            _convection(10, 0, where="y < 1e-12"),
            _convection(10, 1, where="y > 0.2 - 1e-12"),
        ],
    )


def _well(rim: float, probes: list[float], material: Case, **source: float) -> Case:
    return _case(
        "poisson",
        _round(polar([0, rim / 2, rim], 8), [rim]),
        3,
        [[r, 0] for r in probes],
        material=material,
        boundary=[{"on": "c0"}],
        load=[{"type": "point", "at": [0, 0], **source}],
    )


def _anisotropic_aquifer() -> Case:
    along, across = "(x*cos(pi/6) + y*sin(pi/6))", "(y*cos(pi/6) - x*sin(pi/6))"
    far = (
        f"1000 / (2*pi*sqrt(1e5)) * log(2000 / sqrt({along}^2 / sqrt(10) + {across}^2 * sqrt(10)))"
    )
    return _case(
        "poisson",
        {"box": [5, 5], "lower": [-500, -500], "upper": [500, 500]},
        2,
        [[100, 0], [0, 100], [100, 100]],
        material={"conductivity": [[775, 389.711], [389.711, 325]]},
        boundary=[{"on": "all", "value": far}],
        load=[{"type": "point", "at": [0, 0], "value": 1000}],
    )


def _vessels() -> Case:
    """Pennes' equation around an H-tree of 4095 segments."""
    centres, segments = np.full((1, 3), 0.02), []
    for level in range(12):
        arm = 0.008 / 2 ** (level // 3) * np.eye(3)[level % 3]
        segments.append(np.stack([centres - arm, centres + arm], axis=1))
        centres = segments[-1].reshape(-1, 3)
    return _case(
        "poisson",
        {"box": [4, 4, 4], "upper": [0.04] * 3},
        3,
        np.array([[20, 28, 28], [20, 20, 30], [37.5, 20, 20], [3, 3, 3]]) / 1000,
        method={"degree": 3, "variant": "continuous"},
        material={"conductivity": 0.5, "reaction": 2000},
        boundary=[{"on": "all"}],
        load=[{"type": "line", "segments": np.concatenate(segments), "value": 0.2}],
    )


def _eeg() -> Case:
    """A radial dipole in four spheres."""
    radii = [0.078, 0.08, 0.086, 0.092]
    mesh = with_regions(
        polar([0, 0.026, 0.052, *radii], 16, -0.5, 0.5),
        **{
            name: lambda x, y, r=r: np.hypot(x, y) < 0.996 * r
            for name, r in zip(("brain", "fluid", "skull", "scalp"), radii, strict=True)
        },
    )
    angles = np.radians([0, 30, 60, 90, 180])
    return _case(
        "poisson",
        _round(mesh, radii) | {"axisymmetric": True},
        3,
        0.092 * np.column_stack([np.sin(angles), np.cos(angles)]),
        material=_regions(brain=0.33, fluid=1.79, skull=0.01, scalp=0.43),
        load=[{"type": "dipole", "at": [0, 0.06], "value": [0, 0.01]}],
    )


def _lame() -> Case:
    return _case(
        "elasticity",
        _round(polar([100, 150, 200], 4, 0, 0.5), [100, 200]),
        2,
        [[100, 0]],
        material=STEEL | {"plane": "strain"},
        boundary=[
            {"where": "x < 1e-10", "components": ["x"]},
            {"where": "y < 1e-10", "components": ["y"]},
        ],
        load=[{"type": "face", "on": "c0", "pressure": 100}],
    )


def _cantilever(probe: list[float]) -> Case:
    return _case(
        "elasticity",
        {"box": [10, 1, 1], "upper": [1000, 100, 100]},
        2,
        [probe],
        method={"degree": 2, "variant": "continuous"},
        material=STEEL,
        boundary=[{"where": "x < 1e-10"}],
        load=[{"type": "face", "where": "x > 1000 - 1e-9", "value": [0, 0, -1]}],
    )


def _heated_band() -> Case:
    return _case(
        "poisson",
        blocks(np.linspace(0.02, 0.1, 3), [0, 0.04, 0.07, 0.1, 0.14]) | {"axisymmetric": True},
        2,
        [[0.04, 0.04]],
        material={"conductivity": 52},
        boundary=[{"where": "x > 0.1 - 1e-12 or y < 1e-12 or y > 0.14 - 1e-12"}],
        load=[{"type": "face", "where": "x < 0.02 + 1e-12 and abs(y - 0.07) < 0.03", "value": 5e5}],
    )


def _flat_slab(*probes: list[float]) -> Case:
    return _case(
        "plate",
        {"box": [4, 4], "upper": [12, 12]},
        3,
        probes,
        material={"young": 30e6, "poisson": 0.2, "thickness": 0.25},
        support=[{"name": "columns", "at": [[x, y] for x in (0, 6, 12) for y in (0, 6, 12)]}],
        load=[{"type": "volume", "value": 10}],
    )


def _winkler() -> Case:
    material = {"young": 30e9, "poisson": 0.15, "thickness": 0.25, "foundation": 50e6}
    load = [{"type": "point", "at": [4, 4], "value": 50e3}]
    return _case(
        "plate", {"box": [5, 5], "upper": [8, 8]}, 3, [[4, 4], [5, 4]], material=material, load=load
    )


def _supported(mesh: Case, probe: list[float], material: Case, **keys: Any) -> Case:
    given = {
        "boundary": [{"on": "all", "type": "simply-supported"}],
        "load": [{"type": "volume", "value": 1}],
    }
    return _case("plate", mesh, 3, [probe], material=material, **given | keys)


def _wheel() -> Case:
    return _supported(
        {"box": [5, 4], "upper": [10, 8]},
        [5, 4],
        {"young": 30e6, "poisson": 0.2, "thickness": 0.4},
        parameters={"s": 1.1},
        sweep={"s": [1.1, 2.3, 3.7, 5]},
        load=[{"type": "point", "at": ["s", 3.1], "value": 100}],
    )


def jobs() -> dict[str, Job]:
    """By name. In a sweep, a probe's number counts on through the cases."""
    disc = _supported(_round(polar([0, 0.5, 1], 12), [1]), [0, 0], {"rigidity": 1, "poisson": 0.3})
    orthotropic = _supported(
        {"box": [4, 4]}, [0.5, 0.5], {"rigidity": [[10, 0.3, 0], [0.3, 1, 0], [0, 0, 0.5]]}
    )
    thiem = _well(500, [0, 30, 90, 215], {"conductivity": 400}, value=788, radius=0.2)
    glee = _well(6000, [30, 60, 120, 400], {"conductivity": 1677, "reaction": 1 / 331}, value=761)
    columns = {f"columns, point {k}": -force for k, force in ((1, 56.56), (2, 163.39), (5, 560.20))}
    wheel = {(k, 0, 0): m for k, m in enumerate([0.933077, 2.825422, 8.363951, 17.53655])}
    return {
        "NAFEMS T4, temperature": Job(_nafems_t4(), "probes", 1e-4, _values(18.2538)),
        "NAFEMS T4, heat flow": Job(_nafems_t4(), "reactions", 1e-4, {"boundary[1]": 10287.9}),
        "NAFEMS LE1": Job(_nafems_le1(), "stresses", 1e-3, {(0, 1, 1): 92.6582}),
        "NAFEMS LE10": Job(_nafems_le10(), "stresses", 5e-3, {(0, 1, 1): -5.38}),
        "ISO 10211 case 2, temperatures": Job(
            _iso_roof(),
            "probes",
            1e-3,
            _values(7.064, 7.897, 6.272, 16.408, 16.334, 16.767, 18.334),
        ),
        "ISO 10211 case 2, heat flow": Job(_iso_roof(), "reactions", 3e-4, {"boundary[0]": 9.4915}),
        "ISO 10211 case 4, heat flow": Job(_iso_bar(), "reactions", 3e-3, {"boundary[0]": 0.5402}),
        "Thiem's well": Job(thiem, "probes", 1e-3, _values(2.45311, 0.882103, 0.537650, 0.264614)),
        "de Glee's well": Job(
            glee, "probes", 1e-3, _values(0.240495, 0.190734, 0.141628, 0.062550)
        ),
        "anisotropic aquifer": Job(
            _anisotropic_aquifer(), "probes", 1e-4, _values(1.500843, 1.282153, 1.504291)
        ),
        "vessel network": Job(
            _vessels(), "probes", 1e-3, _values(5.86649, 6.10221, 1.74571, 0.170294)
        ),
        "Lamé's cylinder, displacement": Job(_lame(), "probes", 1e-4, {(0, 0): 0.0907937}),
        "Lamé's cylinder, stress": Job(_lame(), "stresses", 1e-3, {(0, 1, 1): 166.667}),
        "cantilever, deflection": Job(
            _cantilever([1000, 50, 50]), "probes", 1e-3, {(0, 2): -1.9067}
        ),
        "cantilever, stress": Job(_cantilever([500, 50, 100]), "stresses", 1e-3, {(0, 0, 0): 30.0}),
        "heated band": Job(_heated_band(), "probes", 1e-4, _values(59.8205)),
        "flat slab, reactions": Job(_flat_slab(), "reactions", 1e-3, columns),
        "flat slab, deflections": Job(
            _flat_slab([3, 3], [3, 0]), "probes", 3e-3, _values(3.842e-3, 2.548e-3)
        ),
        "flat slab, moment": Job(_flat_slab([3, 3]), "stresses", 3e-3, {(0, 0, 0): 20.19}),
        "slab on a foundation": Job(_winkler(), "probes", 1e-3, _values(0.14155e-3, 0.0862846e-3)),
        "supported disc, deflection": Job(disc, "probes", 1e-3, _values(0.0637019)),
        "supported disc, moment": Job(disc, "stresses", 1e-3, {(0, 0, 0): 0.20625}),
        "orthotropic plate": Job(orthotropic, "stresses", 1e-3, {(0, 0, 0): 0.114966}),
        "moving wheel": Job(_wheel(), "stresses", 1e-3, wheel),
    }
