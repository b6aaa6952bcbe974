"""The boundary correction for elasticity, against smooth solutions and Lamé's."""

from math import log2, pi

import numpy as np
import pytest
from support.cases import report_on
from support.curved_meshes import ring
from support.curved_solids import solid_case


def solved(mesh, kind, degree, variant, lame=1.5):
    keys = {"method": {"degree": degree, "variant": variant}, "solver": {"rtol": 1e-10}}
    return report_on(mesh, **solid_case(kind, mesh.dim, lame), **keys, output={"estimate": True})


@pytest.mark.parametrize(
    ("kind", "degree", "variant", "lame"),
    [
        ("held", 4, "sip", 1.5),
        ("held", 2, "sip", 1e6),
        ("pressure", 3, "sip", 1.5),
        ("roller", 3, "sip", 1.5),
        ("roller", 4, "continuous", 1.5),
        ("spring", 4, "continuous", 1.5),
        ("part", 2, "sip", 1.5),
    ],
)
def test_the_order_is_full_and_the_estimate_follows(kind, degree, variant, lame):
    coarse, fine = (solved(ring(n, 2 * n), kind, degree, variant, lame) for n in (3, 6))
    assert log2(coarse["errors"]["energy"] / fine["errors"]["energy"]) > degree - 0.15
    assert 0.6 < fine["error_estimate"]["energy"] / fine["errors"]["energy"] < 1.3
    assert fine["reactions"]["all"] == pytest.approx(-np.array(fine["total_load"]), abs=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "variant"), [("roller", "sip"), ("pressure", "continuous")])
def test_a_tube(kind, variant):
    found = solved(ring(2, 4, 1), kind, 3, variant)
    assert found["errors"]["energy"] < 2.5e-3 * found["energy_norm"]
    assert found["reactions"]["all"] == pytest.approx(-np.array(found["total_load"]), abs=1e-6)


def pressed(mesh, degree, variant="sip", **keys):
    """With the pressure 1 in the bore, and rollers on the axes."""
    given = {
        "problem": "elasticity",
        "method": {"degree": degree, "variant": variant},
        "material": {"young": 1, "poisson": 0.3, "expansion": 1},
        "boundary": [{"where": "abs(x*y) < 1e-9", "type": "roller"}],
        "load": [{"type": "face", "on": "r0", "pressure": 1}],
        "output": {"probes": [[1, 0]]},
    }
    return report_on(mesh, **given | keys)


def test_lame_s_hoop_stress_improves_with_every_degree():
    """The trace of the stress in the plane is 2/3 everywhere, and the pressure is -1 of that."""
    bore = {"probes": [[np.cos(t), np.sin(t)] for t in np.linspace(0, pi / 2, 14)]}
    reports = [pressed(ring(4, 6), degree, output=bore) for degree in (2, 3, 4, 5)]
    errors = [max(abs(np.trace(p["stress"]) - 2 / 3) for p in r["probes"]) * 0.6 for r in reports]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 5e-4


@pytest.mark.mpi
@pytest.mark.parametrize("variant", ["sip", "continuous"])
def test_a_hollow_sphere_under_pressure_and_heat(variant):
    """The hoop stresses at the bore add: 5/7 by Lamé, and by Timoshenko for T = 2/r - 1."""
    mesh = ring(4, 6)
    mesh.axisymmetric = True
    load = [
        {"type": "face", "on": "r0", "pressure": 1},
        {"type": "temperature", "value": "2/hypot(x, y) - 1"},
    ]
    found = pressed(mesh, 4, variant, load=load, boundary=[{"where": "y < 1e-9", "type": "roller"}])
    assert found["probes"][0]["hoop_stress"] == pytest.approx(5 / 7 - 5 / 7 / 0.7, abs=1.5e-3)
    assert found["reactions"]["all"][1] == pytest.approx(-pi, rel=1e-7)


@pytest.mark.mpi
def test_probes_and_extremes_are_those_of_the_true_body():
    """The faces pass through the bore, where von Mises' stress would be 4 % too high."""
    rim = [[2 * np.cos(0.2), 2 * np.sin(0.2)]]
    line = {"from": [0, 0], "to": rim[0], "count": 3}
    found = pressed(ring(10, 4), 4, output={"probes": rim, "lines": [line]})
    for probe in found["probes"][0], found["lines"][0]["points"][-1]:
        assert probe["value"] == pytest.approx(np.multiply(rim[0], 1.3 * 1.4 / 3), abs=5e-4)
    peak = found["extremes"]["von_mises"]
    assert peak["max"] == pytest.approx(np.sqrt(16 / 3 + (0.4 / 3) ** 2), rel=2e-3)
    assert np.hypot(*peak["at_max"]) == pytest.approx(1, abs=2e-4)
    assert not found["notes"]
