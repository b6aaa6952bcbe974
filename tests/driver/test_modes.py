"""Eigenvalues against closed forms and published values."""

import numpy as np
import pytest
from scipy.special import jn_zeros
from support.cases import COMM, poisson

import qopt_mpi

pytestmark = pytest.mark.mpi
PLATE = {
    "problem": "plate",
    "material": {"rigidity": 1, "poisson": 0.3, "density": 4, "thickness": 0.25},
}


def found(count, key="eigenvalue", **keys):
    return [mode[key] for mode in qopt_mpi.modes(poisson(**keys), count)["modes"]]


@pytest.mark.parametrize(
    "keys", [{"solver": {"type": "iterative"}}, {"variant": "continuous"}], ids=str
)
def test_a_square_membrane(keys):
    method = {"degree": 5, "variant": keys.get("variant", "sip")}
    boundary = [{"on": "all", "value": "3 + x"}]
    values = found(
        6, method=method, boundary=boundary, material={"capacity": 2}, solver=keys.get("solver", {})
    )
    assert values == pytest.approx(np.pi**2 / 2 * np.array([2, 5, 5, 8, 10, 10]), rel=1e-5)


def test_identical_parts_repeat_every_eigenvalue():
    points = [[x + 2 * part] for part in range(4) for x in (0, 0.5, 1)]
    mesh = {"points": points, "cells": [[k, k + 1] for k in range(11) if k % 3 < 2]}
    values = found(6, mesh=mesh, method={"degree": 7})
    assert values == pytest.approx(np.pi**2 * np.array([1, 1, 1, 1, 4, 4]), rel=1e-6)


def test_an_insulated_cube_has_a_constant_mode_and_a_triple_one():
    values = found(5, mesh={"box": [2, 2, 2]}, boundary=[], method={"degree": 4})
    assert values == pytest.approx(np.pi**2 * np.array([0, 1, 1, 1, 2]), rel=1e-3)


def test_a_round_membrane_as_a_section():
    mesh = {"box": [6, 1], "upper": [1, 0.1], "axisymmetric": True}
    values = found(2, "omega", mesh=mesh, boundary=[{"on": "xmax"}], method={"degree": 4})
    assert values == pytest.approx(jn_zeros(0, 2), rel=1e-6)


def test_the_clamped_plate():
    """Values from NGSolve, by C⁰ interior penalty of orders 5 and 6."""
    keys = {"boundary": [{"on": "all", "type": "clamped"}], "method": {"degree": 6}}
    expected = [35.9852, 73.3938, 73.3938, 108.2165, 131.581, 132.205]
    assert found(6, "omega", **PLATE, **keys) == pytest.approx(expected, rel=3e-4)


def test_a_foundation_shifts_the_eigenvalues_of_a_free_plate():
    keys = {**PLATE, "boundary": [], "method": {"degree": 4}}
    free = found(5, **keys)
    # The classical values of the free square for ν = 0.3.
    assert np.sqrt(free) == pytest.approx([0, 0, 0, 13.47, 19.60], rel=1e-3)
    keys["material"] = keys["material"] | {"foundation": 50}
    assert found(5, **keys) == pytest.approx(np.add(free, 50), rel=1e-4)


def test_a_plate_on_its_corners():
    """The classical values for ν = 0.3."""
    corners = [{"at": [[0, 0], [1, 0], [0, 1], [1, 1]], "value": 1}]
    values = found(4, "omega", **PLATE, boundary=[], support=corners, method={"degree": 4})
    assert values == pytest.approx([7.12, 15.77, 15.77, 19.60], rel=2e-3)


@pytest.mark.parametrize("ratio", [0.3, 0.49999])
def test_a_free_square_has_three_rigid_modes_and_lames_mode(ratio):
    """Lamé's mode has no divergence, and ω² = 2π²μ/ρ for every λ."""
    material = {"young": 2 + 2 * ratio, "poisson": ratio, "density": "1 + 1e-12*x"}
    values = found(
        7, problem="elasticity", material=material, boundary=[], load=[], method={"degree": 3}
    )
    assert values[:3] == [0, 0, 0]
    assert values[3] > 10
    assert min(abs(np.array(values) / (2 * np.pi**2) - 1)) < 1e-3


def test_the_shapes_are_written_with_unit_mass(tmp_path):
    path = COMM.bcast(tmp_path) / "m.vtkhdf"
    qopt_mpi.modes(poisson(method={"degree": 4}, output={"file": str(path)}), 2)
    assert qopt_mpi.open_result(path, step=1).evaluate([[0.5, 0.5]]) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("count", "keys", "message"),
    [
        (0, {}, "from 1 to"),
        (9, {"mesh": {"box": [1, 1]}}, "too few unknowns"),
        (2, {"method": {"variant": "nip"}}, "not symmetric"),
        (2, {"problem": "plate", "boundary": []}, "material.density"),
        (2, {"problem": "plate", "boundary": [], "material": {"density": 1}}, "material.thickness"),
    ],
)
def test_refusals(count, keys, message):
    with pytest.raises(qopt_mpi.InputError, match=message):
        found(count, **keys)
