"""Rates and published values."""

from math import cos, pi, tan

import numpy as np
import pytest
from support.cases import COMM, HELD, poisson, report, report_on
from support.meshes import distorted

import qopt_mpi
from qopt_mpi.mesh.refine import refine

SINES = ["sin(pi*x)", "sin(pi*y)", "sin(pi*z)"]


def rates(mesh, **keys):
    coarse, fine = (report_on(m, **keys)["errors"] for m in (mesh, refine(mesh)))
    return {name: np.log2(coarse[name] / fine[name]) for name in coarse}


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "degree", "cells"),
    [(1, 3, 8), (2, 1, 12), (2, 2, 6), (2, 4, 4), (2, 6, 3), (3, 1, 8), (3, 2, 3), (3, 4, 2)],
)
def test_smooth_solutions_converge_at_the_full_rate(dim, degree, cells):
    u = "*".join(SINES[:dim])
    found = rates(
        distorted(COMM, dim, cells, amount=0.1),
        method={"degree": degree},
        load=[{"type": "volume", "value": f"{dim} * pi^2 * {u}"}],
        exact={"value": u},
        solver={"rtol": 1e-12},
    )
    assert found == pytest.approx({"energy": degree, "l2": degree + 1}, abs=0.2 + 0.1 * (dim == 3))


@pytest.mark.parametrize("smoother", ["full", "averaging", "none"])
def test_nip_converges_with_boundary_values(smoother):
    u = "exp(x) * sin(y)"
    keys = {"boundary": [{**HELD[0], "value": u}], "load": [], "exact": {"value": u}}
    method = {"degree": 2, "variant": "nip", "smoother": smoother}
    assert rates(distorted(COMM, 2, 6), method=method, **keys)["energy"] == pytest.approx(
        2, abs=0.1
    )


@pytest.mark.mpi
def test_a_line_source_across_the_cells_gives_half_an_order():
    u = "abs(x + 0.37*y - 0.6)"
    line = {"type": "line", "value": -2 * np.hypot(1, 0.37), "points": [[0.6, 0], [0.23, 1]]}
    keys = {"boundary": [{**HELD[0], "value": u}], "load": [line], "exact": {"value": u}}
    assert rates(distorted(COMM, 2, 20), **keys)["energy"] == pytest.approx(0.5, abs=0.06)


@pytest.mark.mpi
def test_the_torsion_of_a_square():
    found = report(mesh={"box": [16, 16]}, method={"degree": 4}, output={"probes": [[0.5, 0.5]]})
    assert found["work"] == pytest.approx(0.0351442537388, rel=1e-7)
    assert found["probes"][0]["value"] == pytest.approx(0.0736713532815, rel=1e-7)


def test_cell_moments_come_an_order_closer_to_the_classical_solution():
    def distance(smoother, cells):
        case = poisson(mesh={"box": [cells, cells]}, load=[{"type": "volume", "value": "exp(x+y)"}])
        points = np.random.default_rng(0).random((400, 2))
        results = (qopt_mpi.solve(case | {"method": {"smoother": s}}) for s in (smoother, "none"))
        return np.linalg.norm(np.subtract(*(r.evaluate(points, "solution", 1) for r in results)))

    assert np.log2(distance("full", 16) / distance("full", 32)) < 1.6
    assert np.log2(distance("cell-moments", 16) / distance("cell-moments", 32)) > 1.9


@pytest.mark.parametrize(("gamma", "lowest"), [(0.1, 0.08), (0.5, 0.48)])
def test_kellogg_s_checkerboard_converges_at_its_rate(gamma, lowest, tmp_path):
    rho, s = pi / 4, pi / 4 - pi / (2 * gamma)
    quadrants = [
        f"{cos(factor * gamma)} * cos((t - {shift}) * {gamma})"
        for factor, shift in (
            (pi / 2 - s, pi / 2 - rho),
            (rho, pi - s),
            (s, pi + rho),
            (pi / 2 - rho, 3 * pi / 2 + s),
        )
    ]
    m = "where(y >= 0, where(x >= 0, {}, {}), where(x < 0, {}, {}))".format(*quadrants)
    path = tmp_path / "kellogg.msh"
    write_checkerboard(path)
    case = poisson(
        mesh={"file": path, "refine": 3},
        parameters={"t": "atan2(y, x) + where(y < 0, 2*pi, 0)", "u": f"hypot(x, y)^{gamma} * {m}"},
        material={"regions": {"1": {"conductivity": tan(pi * gamma / 4) ** -2}}},
        boundary=[{**HELD[0], "value": "u"}],
        load=[],
        exact={"value": "u"},
    )
    _, before, last = qopt_mpi.study(case, 3)["levels"]
    # The rate is approached from below, as slowly as the error falls.
    assert lowest < last["rates"]["energy"] < gamma
    assert before["rates"]["energy"] < last["rates"]["energy"]
    assert 1 <= last["errors"]["ratio"] < 3


def write_checkerboard(path):
    ring = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    nodes = [f"{i + 1} {x} {y} 0" for i, (x, y) in enumerate([*ring, (0, 0)])]
    cells = [f"{i + 1} 2 2 {1 + i // 2 % 2} 1 9 {i + 1} {(i + 1) % 8 + 1}" for i in range(8)]
    parts = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "9", *nodes, "$EndNodes"]
    path.write_text("\n".join([*parts, "$Elements", "8", *cells, "$EndElements", ""]))
