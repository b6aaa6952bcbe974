"""The bundled elasticity cases, each against a number from elsewhere."""

from math import hypot, pi

import pytest
from support.cases import ROOT

import qopt_mpi


def bundled(name, *overrides):
    case = qopt_mpi.read_case(ROOT / "meshes" / f"{name}.toml", ["output.file=false", *overrides])
    return qopt_mpi.solve(case).report


def test_cooks_membrane_has_the_published_deflection():
    assert bundled("cook")["probes"][0]["value"][1] == pytest.approx(16.442, rel=2e-3)


@pytest.mark.mpi
def test_le1_has_the_published_stress():
    found = bundled("le1")
    assert found["probes"][0]["stress"][1][1] == pytest.approx(92.7e6, rel=0.01)
    assert found["reactions"]["left"] == pytest.approx([-10e6 * 2.75, 0])
    assert found["reactions"]["bottom"] == pytest.approx([0, -10e6 * 3.25])


def test_the_wall_bears_the_brackets_weight():
    found = bundled("bracket")
    # The hole is a polygon, a little shorter than its circle.
    weight = 3 * 2 * pi * 7 * 8
    assert found["reactions"]["wall"] == pytest.approx([0, 0, weight], abs=0.015 * weight)
    assert found["work"] == pytest.approx(found["energy_norm"] ** 2)


def test_the_rubber_block_agrees_with_cubic_elements():
    found, cubic = bundled("rubber"), bundled("rubber", "method.degree=3", "mesh.box=[32, 16]")
    assert found["method"]["smoother"] == "divergence"
    assert found["reactions"]["ymin"][1] == pytest.approx(-2e5 * hypot(0.04, 0.015))
    assert found["probes"][0]["value"][1] == pytest.approx(cubic["probes"][0]["value"][1], rel=5e-3)
