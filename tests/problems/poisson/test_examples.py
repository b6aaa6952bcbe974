"""The bundled Poisson cases, each against a number from elsewhere."""

from itertools import pairwise
from math import log, pi

import numpy as np
import pytest
from support.cases import ROOT

import qopt_mpi


def bundled(name):
    return qopt_mpi.read_case(ROOT / "meshes" / f"{name}.toml", ["output.file=false"])


def test_the_cable_agrees_with_its_fourier_series():
    case = bundled("cable")
    kx, ky = np.arange(1, 1500)[:, None] * pi / 4, np.arange(1, 1500) * pi / 3

    def sine_integral(k, a, b):
        return np.sin(k * a) if a == b else (np.cos(k * min(a, b)) - np.cos(k * max(a, b))) / k

    source = sum(
        sine_integral(kx, p[0], q[0]) * sine_integral(ky, p[1], q[1])
        for p, q in pairwise(case.loads[0].points)
    )
    modes = source * np.sin(kx * 2) * np.sin(ky * 1.5) / (kx**2 + ky**2)
    found = qopt_mpi.solve(case).report
    assert found["probes"][0]["value"] == pytest.approx(10 + 12 / 1.5 / 3 * modes.sum(), rel=1e-5)
    assert found["boundary_flux"]["edge"] == pytest.approx(12 * 13)


def test_the_interface_source_agrees_with_the_radial_solution():
    found = qopt_mpi.solve(bundled("interface")).report
    assert found["probes"][0]["value"] == pytest.approx(2 * log(2) + 0.05, rel=1e-3)


def test_the_l_shape_converges_at_two_thirds():
    last = qopt_mpi.study(bundled("l-shape"), 4)["levels"][-1]
    assert last["rates"]["energy"] == pytest.approx(2 / 3, abs=0.015)


def test_the_well_agrees_with_thiem_s_formula():
    found = qopt_mpi.solve(bundled("well")).report
    drawdown = 1000 * log(2) / (2 * pi * (12 * 50 + 8 * 10))
    assert 30 - found["probes"][0]["value"] == pytest.approx(drawdown, rel=5e-3)
    assert found["boundary_flux"]["rim"] == pytest.approx(-1000)
