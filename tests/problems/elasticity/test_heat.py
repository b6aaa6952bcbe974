"""Temperature loads, against closed forms."""

import numpy as np
import pytest
from support.cases import COMM, poisson, report, report_on
from support.elastic_cases import SECTIONS, SPACES, imbalance, section
from support.meshes import distorted

import qopt_mpi
from qopt_mpi import InputError

STEEL = {"young": 2e5, "poisson": 0.3, "expansion": 1.2e-5}
WALLS = [{"on": ["xmin", "xmax"], "type": "roller"}]
BOX = [{"on": "all", "type": "roller"}]


def heated(value=100, material=STEEL, degree=1, variant="sip", **keys):
    load = value if isinstance(value, dict) else {"value": value}
    return {
        "problem": "elasticity",
        "material": material,
        "load": [{"type": "temperature", **load}],
        "method": {"degree": degree, "variant": variant},
        "solver": {"rtol": 1e-11},
    } | keys


@pytest.mark.parametrize(("dim", "degree", "variant"), SPACES)
@pytest.mark.parametrize("nu", [0.3, 0.499])
def test_a_bar_between_walls_is_only_compressed(dim, degree, variant, nu):
    material = STEEL | {"poisson": nu} | ({"plane": "stress"} if dim == 2 else {})
    keys = heated({"value": 120, "reference": 20}, material, degree, variant, boundary=WALLS)
    found = report_on(distorted(COMM, dim, 2), **keys, output={"probes": [[0.3] * dim]})
    assert np.allclose(found["probes"][0]["stress"], np.diag([-240, 0, 0][:dim]), atol=1e-4)
    assert found["extremes"]["von_mises"]["min"] == pytest.approx(240)
    assert found["reactions"]["xmin"][0] == pytest.approx(240)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "variant"), [(2, "sip"), (3, "sip"), (3, "continuous")])
def test_a_linear_temperature_bends_a_free_body_without_stress(dim, variant):
    material = STEEL | ({"plane": "stress"} if dim == 2 else {})
    keys = heated("100 * x", material, 2, variant, boundary=[], output={"estimate": True})
    found = report_on(distorted(COMM, dim, 2, scatter=True), **keys)
    assert found["extremes"]["von_mises"]["max"] < 1e-5
    assert found["error_estimate"]["relative"] < 1e-7 and found["energy_norm"] > 0.1


def test_a_body_that_cannot_move_has_a_pressure_and_no_error():
    found = report(**heated(degree=2), output={"estimate": True, "probes": [[0.3, 0.4]]})
    assert np.allclose(found["probes"][0]["stress"], -600 * np.eye(2))
    assert found["error_estimate"]["relative"] == 0


@pytest.mark.parametrize(("degree", "variant"), SECTIONS)
def test_a_long_cylinder_has_timoshenkos_stresses(degree, variant):
    """With T = 100 r² and held ends, the hoop stress is αE/(1 - ν) 25 (1 - 3 r²)."""
    ends = [{"on": ["ymin", "ymax"], "type": "roller"}]
    keys = heated("100 * x^2", STEEL, degree, variant, boundary=ends, output={"probes": [[1, 0.5]]})
    found = report_on(section(distorted(COMM, 2, 16 // degree)), **keys)
    close = {1: 0.03, 2: 0.01, 3: 1e-4}[degree]
    assert found["probes"][0]["hoop_stress"] == pytest.approx(-50 * 2.4 / 0.7, rel=close)
    assert imbalance(found)[1] < 1e-7


def test_springs_bear_the_heat_of_a_section():
    """A bar of stiffness E on a spring of the same stiffness keeps half its expansion."""
    ends = [{"on": "ymin", "type": "roller"}, {"on": "ymax", "type": "spring", "stiffness": 2e5}]
    ends[1]["components"] = ["y"]
    found = report_on(section(distorted(COMM, 2, 3)), **heated(degree=2, boundary=ends))
    assert found["reactions"]["ymin"][1] == pytest.approx(120 * np.pi)
    assert found["reactions"]["ymax"][1] == pytest.approx(-120 * np.pi)


@pytest.mark.parametrize("degree", [1, 2])
def test_two_metals_between_walls_share_one_force(degree):
    material = {"young": 2, "poisson": 0, "expansion": 1}
    material["regions"] = {"right": {"young": 6, "expansion": 3}}
    keys = heated(1, material, degree, boundary=BOX, output={"probes": [[0.2, 0.5], [0.8, 0.5]]})
    for probe in report_on(distorted(COMM, 2, 4), **keys)["probes"]:
        assert probe["stress"][0][0] == pytest.approx(-(1 + 3) / (1 / 2 + 1 / 6))


@pytest.mark.mpi
def test_a_sweep_takes_its_heat_from_a_result_on_another_mesh(tmp_path):
    path = COMM.bcast(tmp_path / "heat.vtkhdf")
    ends = [{"on": "xmin", "value": 0}, {"on": "xmax", "value": 200}]
    qopt_mpi.solve(poisson(mesh={"box": [3, 5]}, boundary=ends, load=[], output={"file": path}))
    keys = heated({"file": path}, STEEL | {"poisson": 0}, 2, boundary=BOX)
    keys["load"].append({"type": "volume", "value": [0, "10 * p"]})
    sweep = {"parameters": {"p": 0}, "sweep": {"p": [1, 2, 3]}, "output": {"probes": [[0.3, 0.6]]}}
    for p, case in enumerate(report(**keys, **sweep)["sweep"], 1):
        assert np.allclose(case["probes"][0]["stress"], np.diag([-240, -144 - p]), atol=1e-3)


def test_a_sweep_adds_a_changing_temperature_to_a_steady_one():
    keys = heated(100, STEEL | {"poisson": 0}, boundary=WALLS, output={"probes": [[0.3, 0.6]]})
    keys["load"].append({"type": "temperature", "value": "s"})
    cases = report(**keys, parameters={"s": 0}, sweep={"s": [0, 50, 100]})["sweep"]
    assert [c["probes"][0]["stress"][0][0] for c in cases] == pytest.approx([-240, -360, -480])


def test_heat_needs_an_expansion_where_it_acts():
    material = {"young": 1, "poisson": 0, "regions": {"left": {"expansion": 1}}}
    mesh = distorted(COMM, 2, 2)
    with pytest.raises(
        InputError, match=r"needs material.expansion, which the material at \(0\.[5-9]"
    ):
        report_on(mesh, **heated(1, material))
    assert report_on(mesh, **heated({"value": 1, "in": "left"}, material))["energy_norm"] > 0.01
