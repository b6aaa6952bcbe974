"""The guaranteed bound, against exact solutions."""

from math import hypot

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, report, report_on
from support.meshes import distorted

from scripts.evidence.effectivity import CASES, effectivity

ON = {"estimate": True, "bound": True}


def random_case(seed):
    """A smooth part, a kink at the materials' interface, and one under a load through cells."""
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([1, 2, 2, 2, 3]))
    axes, degree = "xyz"[:dim], int(rng.integers(1, 4 if dim < 3 else 3))
    wave = " + ".join(f"{rng.uniform(-6, 6):.3f}*{axis}" for axis in axes)
    smooth = f"sin({wave} + {rng.uniform(0, 3):.3f})"
    method = {"degree": degree, "variant": str(rng.choice(["sip", "nip", "continuous"]))}
    solver = {"rtol": float(rng.choice([1e-10, 1e-3, 0.3])), "type": "iterative"}
    reaction = float(rng.choice([0, 0, 1, 1e4]))
    keys = {"method": method, "solver": solver, "output": ON}
    if rng.random() < 0.5:
        kappa = 10 ** rng.uniform(-4, 4, 2)
        exact = f"{smooth} * (x - 0.5) / where(x < 0.5, {kappa[0]:.17g}, {kappa[1]:.17g})"
        regions = {"left": {"conductivity": kappa[0]}, "right": {"conductivity": kappa[1]}}
        keys |= {"material": {"regions": regions, "reaction": reaction}}
        sides = ["xmin", *(side for side in ("xmax", "ymin")[:dim] if rng.random() < 0.5)]
        keys |= {"boundary": [{"on": sides, "value": exact}], "load": [{"type": "exact"}]}
    else:
        a, tilt = rng.uniform(0.35, 0.65), rng.uniform(-0.3, 0.3) * (dim > 1)
        exact = f"abs(x - {a:.17g}" + f" - {tilt:.17g}*y" * (dim > 1) + ")"
        low, high = [a, 0], [a + tilt, 1]
        corners = [[*low, 0], [*high, 0], [*high, 1], [*low, 1]]
        cut = [
            {"type": "point", "at": [a]},
            {"type": "line", "points": [low, high]},
            {"type": "surface", "triangles": [corners[:3], [*corners[2:], corners[0]]]},
        ][dim - 1] | {"value": -2 * hypot(1, tilt)}
        volume = {"type": "volume", "value": f"{reaction} * {exact}"}
        keys |= {"material": {"reaction": reaction}, "load": [cut, volume]}
        keys |= {"boundary": [{"on": "all", "value": exact}]}
    cells = 2 * int(rng.integers(1, 4 if dim < 3 else 2))
    return (dim, cells, seed), keys | {"exact": {"value": exact}}


def ratio(seed, comm=COMM):
    arguments, keys = random_case(seed)
    found = report_on(distorted(comm, *arguments, scatter=True), **keys)
    return found["error_estimate"]["bound"] / found["errors"]["energy"]


@pytest.mark.parametrize("seed", range(80))
def test_the_bound_is_never_below_the_error(seed):
    # The true error has three digits.
    assert 0.998 < ratio(seed) < 30


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(80, 92))
def test_on_any_partition(seed):
    assert ratio(seed) > 0.998
    if random_case(seed)[1]["solver"]["rtol"] < 1e-6:
        assert ratio(seed) == pytest.approx(ratio(seed, MPI.COMM_SELF), rel=0.02)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    "name",
    [
        "Poisson, smooth",
        "… on 3 × 3 × 3 cubes",
        "Poisson, a line through cells",
        "Poisson, contrast 10⁶",
        "Poisson, reaction 10⁶",
    ],
)
def test_the_bound_is_close(name, degree):
    assert 1 <= effectivity(CASES[name] | {"output": ON}, degree, 6, "bound") < 1.3


def test_with_convection_and_a_face_load():
    exact = "cos(2*x) * exp(y)"
    boundary = [
        {"on": "ymin", "value": exact},
        {"on": "ymax", "type": "convection", "coefficient": 4, "ambient": f"1.25 * {exact}"},
    ]
    load = [
        {"type": "volume", "value": f"3 * {exact}"},
        {"type": "face", "on": "xmax", "value": "-2 * sin(2) * exp(y)"},
    ]
    found = report(boundary=boundary, load=load, exact={"value": exact}, output=ON)
    assert 1 <= found["error_estimate"]["bound"] / found["errors"]["energy"] < 1.3


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"load": [{"type": "point", "at": [0.4, 0.4], "value": 1}]}, "load[0] has infinite"),
        ({"mesh": {"box": [4, 4], "axisymmetric": True}}, "bodies of revolution"),
        ({"boundary": [{"on": "xmin"}, {"on": "ymin", "value": 1}]}, "jump"),
    ],
)
def test_outside_the_proof_there_is_no_number(keys, words):
    found = report(output=ON, **keys)
    assert "bound" not in found["error_estimate"]
    assert [note for note in found["notes"] if "no guaranteed bound" in note and words in note]
