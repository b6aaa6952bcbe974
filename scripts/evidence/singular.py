"""Problems with exact solutions that uniform meshes resolve badly.

The peak, the wave front, Kellogg's and Fichera's problems are those of W. F. Mitchell's
"A collection of 2D elliptic problems for testing adaptive grid refinement algorithms" (2013) and
NIST's suite that goes with it.
"""

from typing import Any

import numpy as np

from scripts.evidence.meshes import blocks, l_shape, slit, with_regions

Case = dict[str, Any]

# From 0 to 2π.
_ANGLE = "(atan2(-y, -x) + pi)"
# From 0 to 3π/2 on the L-shape, also on its edges.
_L_ANGLE = "(atan2(-x - y, y - x) + 3*pi/4)"
_EXACT = [{"type": "exact"}]


def _held(mesh: Case, solution: Any, problem: str = "poisson", **keys: Any) -> Case:
    boundary = [{"on": "all", "value": solution}]
    return {
        "problem": problem,
        "mesh": mesh,
        "boundary": boundary,
        "exact": {"value": solution},
    } | keys


def _kellogg() -> Case:
    power, rho, sigma, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    sizes = np.cos(power * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    shifts = [pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma]
    first, second, third, fourth = (
        f"{size:.17g} * cos({power} * ({_ANGLE} - {shift:.17g}))"
        for size, shift in zip(sizes, shifts, strict=True)
    )
    quadrants = (
        f"where({_ANGLE} < pi, where(x > 0, {first}, {second}), where(x < 0, {third}, {fourth}))"
    )
    mesh = with_regions(
        blocks(*[np.linspace(-1, 1, 5)] * 2),
        odd=lambda x, y: x * y > 0,
        even=lambda x, y: x * y < 0,
    )
    regions = {"odd": {"conductivity": 161.4476387975881}, "even": {"conductivity": 1}}
    return _held(mesh, f"hypot(x, y)^{power} * {quadrants}", material={"regions": regions})


def _elastic_slit() -> Case:
    """Plane strain with ν = 0.3, held at zero on both sides of the slit."""
    along = f"sqrt(hypot(x, y)) * (cos({_ANGLE} / 2) - cos(3 * {_ANGLE} / 2))"
    across = f"sqrt(hypot(x, y)) * (6.2 * sin({_ANGLE} / 2) - sin(3 * {_ANGLE} / 2))"
    material = {"young": 1, "poisson": 0.3, "plane": "strain"}
    return _held(slit(), [along, across], "elasticity", material=material)


def _clamped_plate() -> Case:
    """Grisvard's corner function, times a factor that clamps the outer edges too."""
    a, opening = 0.544483736782464, 1.5 * np.pi

    def sines(angle: object) -> str:
        return f"(sin({a - 1} * {angle}) / ({a - 1}) - sin({a + 1} * {angle}) / {a + 1})"

    def cosines(angle: object) -> str:
        return f"(cos({a - 1} * {angle}) - cos({a + 1} * {angle}))"

    angular = f"({sines(opening)} * {cosines(_L_ANGLE)} - {sines(_L_ANGLE)} * {cosines(opening)})"
    return {
        "problem": "plate",
        "mesh": l_shape(),
        "boundary": [{"on": "all", "type": "clamped"}],
        "load": _EXACT,
        "exact": {"value": f"(1 - x^2)^2 * (1 - y^2)^2 * hypot(x, y)^{1 + a} * {angular}"},
    }


def problems() -> dict[str, Case]:
    """By name, without method or tolerance."""
    square, thirds = {"box": [4, 4]}, [[-1, 0, 1]] * 3
    fichera = blocks(*thirds, keep=lambda x, y, z: (x < 0) | (y < 0) | (z < 0))
    return {
        "L-shape": _held(l_shape(), f"hypot(x, y)^(2/3) * sin(2/3 * {_L_ANGLE})"),
        "slit": _held(slit(), f"sqrt(hypot(x, y)) * sin({_ANGLE} / 2)"),
        "Kellogg's checkerboard": _kellogg(),
        "elastic slit": _elastic_slit(),
        "clamped L-shaped plate": _clamped_plate(),
        "peak": _held(square, "exp(-1000 * ((x - 0.5)^2 + (y - 0.5)^2))", load=_EXACT),
        "wave front": _held(square, "atan(200 * (hypot(x + 0.05, y + 0.05) - 0.7))", load=_EXACT),
        "Fichera's corner": _held(fichera, "(x^2 + y^2 + z^2)^0.25", load=_EXACT),
    }
