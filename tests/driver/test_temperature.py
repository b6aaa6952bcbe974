"""Temperatures from formulas, and from results on other meshes."""

import numpy as np
import pytest
from support.cases import COMM, largest, poisson, shaped
from support.meshes import distorted, from_arrays

import qopt_mpi
from qopt_mpi import InputError
from qopt_mpi.driver.temperature import temperature

pytestmark = pytest.mark.mpi
SOLID = {"problem": "elasticity", "material": {"young": 1, "poisson": 0}}


def heat(tmp_path, mesh, value, degree=1):
    path = COMM.bcast(tmp_path / "heat.vtkhdf")
    boundary, method = [{"on": "all", "value": value}], {"degree": degree}
    keys = {"solver": {"type": "direct"}, "output": {"file": path}, "load": []}
    qopt_mpi.solve(poisson(mesh=mesh, boundary=boundary, method=method, **keys))
    return path


def error(mesh, exact, *loads, degree=1):
    loads = [{"type": "temperature", **load} for load in loads]
    case = shaped(mesh, load=loads, method={"degree": degree}, **SOLID)
    cells, points = np.arange(mesh.n_local), np.eye(mesh.dim + 1) * 0.4 + 0.6 / (mesh.dim + 1)
    return largest(temperature(case, mesh)(cells, points) - exact(*mesh.points(cells, points)))


def test_formulas_add_up_in_their_regions():
    loads = {"value": "30 + y", "reference": 20}, {"value": "sqrt(0.5 - x)^2", "in": "left"}
    mesh = distorted(COMM, 2, 2, scatter=True)
    assert error(mesh, lambda x, y: 10 + y + np.maximum(0.5 - x, 0), *loads) < 1e-13


@pytest.mark.parametrize("dim", [2, 3])
def test_a_polynomial_comes_over_from_a_larger_mesh(dim, tmp_path):
    path = heat(tmp_path, {"box": [2] * dim, "upper": [1.3] * dim}, "x^2 - y^2 + x*y", 2)
    mesh, load = distorted(COMM, dim, 2, scatter=True), {"file": path, "reference": 2}
    assert error(mesh, lambda x, y, z=0: x * x - y * y + x * y - 2, load, degree=2) < 1e-10


def test_a_mesh_that_is_not_covered_is_refused_with_a_place(tmp_path):
    load = {"file": heat(tmp_path, {"box": [2, 2], "upper": [0.5, 1]}, "x")}
    mesh = distorted(COMM, 2, 4, scatter=True)
    with pytest.raises(InputError, match=r"load\[0\].file: .* not cover .* point \(0\.[5-9]"):
        error(mesh, lambda x, y: x, load)
    assert error(mesh, lambda x, y: x * (x < 0.5), load | {"in": "left"}) < 1e-12


def ring(count, radii):
    angles = np.arange(count) * 2 * np.pi / count
    points = np.concatenate([r * np.c_[np.cos(angles), np.sin(angles)] for r in radii])
    a = np.arange(count * (len(radii) - 1))
    b = a - a % count + (a + 1) % count
    return points, np.vstack([np.c_[a, b, b + count], np.c_[a, b + count, a + count]])


@pytest.mark.parametrize(("theirs", "ours"), [(16, 50), (50, 16)])
def test_two_meshes_of_a_ring_differ_at_both_rims(theirs, ours, tmp_path):
    points, cells = ring(theirs, [1, 2])
    path = COMM.bcast(tmp_path / "ring.inp")
    if COMM.rank == 0:
        nodes = "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(points.tolist(), 1))
        rows = "".join(f"{i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(cells + 1, 1))
        path.write_text(f"*NODE\n{nodes}*ELEMENT,TYPE=CPS3\n{rows}")
    mesh = from_arrays(COMM, *ring(ours, [1, 1.01, 1.99, 2]))
    assert error(mesh, lambda x, y: x, {"file": heat(tmp_path, {"file": path}, "x")}) < 0.04
