"""docs/gallery.md: the question, the picture and the checked answer of each bundled case."""

from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import k0

import qopt_mpi
from qopt_mpi import Result
from scripts.evidence.answers import MESHES, Answer, entries, example, probes
from scripts.evidence.jobs import jobs


@dataclass(frozen=True)
class Example:
    """What to say of a case; `picture` holds options of `plot`."""

    question: str
    source: str
    answer: Answer
    picture: dict[str, Any] = field(default_factory=dict)


def _hotplate() -> float:
    """The kernel K₀ along the wire, and along its mirror images in the insulated edges."""
    wire = np.array([[0.04, 0.03], [0.09, 0.17], [0.16, 0.04], [0.26, 0.16]])
    probe, size = (0.16, 0.09), np.array([0.3, 0.2])
    images = np.array(
        [
            np.multiply(signs, probe) + 2 * size * shifts
            for signs in product((-1, 1), repeat=2)
            for shifts in product(range(-2, 3), repeat=2)
        ]
    )

    def kernel(t: float, a: np.ndarray, b: np.ndarray) -> float:
        return k0(np.hypot(*(a + t * (b - a) - images).T) * (20 / 0.03) ** 0.5).sum()

    means = [quad(kernel, 0, 1, ends)[0] for ends in pairwise(wire)]
    return 20 + 60 / (2 * np.pi * 0.03) * np.average(means, weights=np.hypot(*np.diff(wire.T)))


def _cable() -> float:
    kx, ky = np.arange(1, 1500)[:, None] * np.pi / 4, np.arange(1, 1500) * np.pi / 3

    def integral(k: np.ndarray, a: float, b: float) -> np.ndarray:
        return np.sin(k * a) if a == b else (np.cos(k * min(a, b)) - np.cos(k * max(a, b))) / k

    segments = pairwise(example("cable").resolved()["load"][0]["points"])
    source = sum(integral(kx, p[0], q[0]) * integral(ky, p[1], q[1]) for p, q in segments)
    modes = source * np.sin(kx * 2) * np.sin(ky * 1.5) / (kx**2 + ky**2)
    return 10 + 12 / 1.5 / 3 * modes.sum()


def _well_field() -> list[float]:
    x, y, rate = np.loadtxt(
        MESHES / "well-field.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)
    ).T
    places, leakage = [(0, 250), (-250, -250), (600, 600)], (1677 * 331) ** 0.5
    return [rate @ k0(np.hypot(x - a, y - b) / leakage) / (2 * np.pi * 1677) for a, b in places]


def _clamped_l() -> float:
    a, w, r, t = 0.544483736782464, 1.5 * np.pi, np.hypot(0.3, 0.3), 0.75 * np.pi

    def s(t: float) -> float:
        return np.sin((a - 1) * t) / (a - 1) - np.sin((a + 1) * t) / (a + 1)

    def c(t: float) -> float:
        return np.cos((a - 1) * t) - np.cos((a + 1) * t)

    return (1 - 0.3**2) ** 4 * r ** (1 + a) * (s(w) * c(t) - c(w) * s(t))


def _known(job: str) -> list[float]:
    return list(jobs()[job].answers.values())


@cache
def examples() -> dict[str, Example]:
    """By name, in the order of the page."""
    first, stress_yy = entries("probes.0.value"), entries("probes.0.stress.1.1")
    return {
        "hotplate": Example(
            "A wire heats a steel plate, which loses the heat to the air. What does a sensor"
            " between its bends read?",
            "the fundamental solution with mirror images",
            Answer("temperature (°C)", [_hotplate()], first, tolerance=1e-5),
            {"mesh": True},
        ),
        "cable": Example(
            "A heating cable winds through a slab whose edge is at 10 °C. How warm is the middle?",
            "Fourier series",
            Answer("temperature (°C)", [_cable()], first, tolerance=1e-5),
            {"isolines": 10},
        ),
        "roof": Example(
            "An aluminium profile bridges the insulation of a roof. How much heat is lost?"
            " This is the [heat tutorial](tutorial.md).",
            "ISO 10211 case 2",
            Answer(
                "heat flow (W/m)",
                _known("ISO 10211 case 2, heat flow"),
                entries("boundary_flux.outside"),
                tolerance=1e-3,
            ),
            {"window": "x=0:0.12", "isolines": 10},
        ),
        "buried-cable": Example(
            "A power cable of six layers lies 1 m deep. How much warmer than the ground is its"
            " copper?",
            "closed form of IEC 60287",
            Answer("rise (K)", [38.663], lambda r: probes(r)[0] - 20, tolerance=2e-3),
            {"window": "x=-0.09:0.09,y=-1.06:-0.94", "isolines": 10},
        ),
        "interface": Example(
            "A round core is heated within, and by a foil under its jacket. How warm is the"
            " centre?",
            "closed form, 2 log 2 + 0.05",
            Answer("temperature", [2 * np.log(2) + 0.05], first, tolerance=5e-4),
        ),
        "capacitance": Example(
            "What are the capacitances between two wires and their shield? A sweep sets each wire"
            " to 1 V in turn.",
            "NGSolve",
            Answer(
                "C₁₁, C₁₂, C₂₂ (pF/m)",
                [41.64, -8.08231, 27.9119],
                entries(*(f"sweep.{k}.boundary_flux.{tag}" for k, tag in _WIRES)),
                factor=-1,
                tolerance=5e-4,
            ),
            {"isolines": 10},
        ),
        "well": Example(
            "A well draws 1000 m³ a day from two layers. How far does the head fall, 50 m away?",
            "Thiem's formula",
            Answer(
                "drawdown (m)", [1000 * np.log(2) / (2 * np.pi * 680)], lambda r: 30 - probes(r)[0]
            ),
            {"slice": "y=0", "window": "x=-20:55", "isolines": 10},
        ),
        "well-field": Example(
            "A CSV file lists eight wells in a leaky aquifer. What is the drawdown at three"
            " boreholes?",
            "de Glee's formula, summed over the wells",
            Answer("drawdown (m)", _well_field(), probes, tolerance=1e-3),
            {"window": "x=-1000:1000,y=-700:800", "isolines": 12},
        ),
        "l-shape": Example(
            "The gradient is infinite in the inner corner. How good is a coarse mesh of degree 1?"
            " Try `study`, and `--set adapt=true`.",
            "exact solution",
            Answer("u(−0.5, 0.5)", [0.5 ** (1 / 3)], first),
            {"field": "indicator", "mesh": True},
        ),
        "le1": Example(
            "A plate with an elliptic hole is pulled outwards. What is the stress at the hole's"
            " tip?",
            "NAFEMS LE1",
            Answer("stress yy (MPa)", _known("NAFEMS LE1"), stress_yy, 1e-6, 1e-3),
            {"mesh": True, "scale": 0},
        ),
        "le10": Example(
            "The same plate, 0.6 m thick, rests on a line round its rim and is pressed from above."
            " What is the stress at the top of the hole's tip?",
            "NAFEMS LE10",
            Answer("stress yy (MPa)", [-5.38], stress_yy),
            {"field": "stress:yy", "range": "-7:7", "view": "-120,30"},
        ),
        "le11": Example(
            "A vessel is heated unevenly between rigid ends. What is the axial stress at its"
            " inner foot?",
            "NAFEMS LE11",
            Answer("axial stress (MPa)", [-105.67], stress_yy, tolerance=1e-3),
            {"field": "stress:yy", "scale": 0},
        ),
        "shaft": Example(
            "A force bends a shaft. What is the stress in its groove? This is the"
            " [tutorial on a 3D part](tutorial-part.md), and needs the `cad` extra.",
            "NGSolve",
            Answer("stress xx (MPa)", [191.5], entries("probes.0.stress.0.0"), tolerance=0.01),
        ),
        "bracket": Example(
            "1 kN hangs from the hole of a bracket. How far does the tip sink?",
            "NGSolve",
            Answer("displacement (mm)", [-0.0551], entries("probes.0.value.2"), tolerance=0.01),
            {"view": "-50,-20"},
        ),
        "cook": Example(
            "A nearly incompressible panel is sheared. How far does its edge rise? Elements that"
            " lock give far too little.",
            "published value",
            Answer("displacement", [16.442], entries("probes.0.value.1"), tolerance=2e-3),
        ),
        "rubber": Example(
            "A strip inside a rubber block pulls upwards. How far does the top rise?",
            "NGSolve, on a mesh that follows the strip",
            Answer("displacement (mm)", [0.71953], entries("probes.0.value.1"), 1e3),
        ),
        "flat-slab": Example(
            "A slab stands on nine columns. What do the corner, edge and middle ones carry? This is"
            " the [slab tutorial](tutorial-slab.md).",
            "NGSolve",
            Answer(
                "force (kN)",
                _known("flat slab, reactions"),
                entries("supports.0.force.0", "supports.1.force.0", "supports.2.force"),
            ),
        ),
        "floor-slab": Example(
            "A floor with a stair opening carries a partition wall. How far does it sag?",
            "NGSolve, on a mesh that follows the wall",
            Answer("deflection (mm)", [2.8666], first, 1e3),
            {"isolines": 10},
        ),
        "wheel": Example(
            "A wheel crosses a deck in 19 steps. What is the largest moment in the middle?",
            "Lévy's series",
            Answer(
                "moment xx (kN m/m)",
                _known("moving wheel")[-1:],
                entries("sweep.9.probes.0.moments.0.0"),
            ),
            {"graph": "sweep"},
        ),
        "clamped-square": Example(
            "How far does a clamped square sink under a force in its middle? `modes` gives its"
            " natural frequencies.",
            "series",
            Answer("deflection", [5.61202e-3], first, tolerance=1e-3),
            {"isolines": 10},
        ),
        "clamped-l": Example(
            "The moments are infinite in the inner corner. How good is a uniform mesh of degree 2?"
            " Try `study`.",
            "exact solution",
            Answer("w(−0.3, 0.3)", [_clamped_l()], first, tolerance=0.03),
        ),
    }


_WIRES = [(0, "thick"), (0, "thin"), (1, "thin")]


@cache
def solved(name: str) -> Result:
    return qopt_mpi.solve(example(name))


def save_small(figure: Any, path: Path, dpi: int = 72) -> None:
    """As WebP, which keeps smooth colours in a fifth of a PNG's room."""
    figure.savefig(path, dpi=dpi, bbox_inches="tight", pil_kwargs={"quality": 85, "method": 6})


def gallery(images: Path) -> str:
    """The page's sections. The pictures go to the folder `images`."""
    sections = []
    for name, shown in examples().items():
        result = solved(name)
        axes = result.plot(**shown.picture)
        save_small(axes.figure, images / f"{name}.webp", 100 if name == "hotplate" else 72)
        reference, ours, off = shown.answer.columns(result).values()
        sections.append(
            f"## {name}\n\n{shown.question}\n\n![{result.case['title']}](images/{name}.webp)\n\n"
            f"| {shown.answer.what} | Reference: {shown.source} | Off by | Unknowns |\n"
            f"|---|---|---|---|\n| {ours} | {reference} | {off} | {result.report['dofs']:,} |\n"
        )
    return "\n".join(sections)
