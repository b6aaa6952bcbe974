"""Boundaries, materials, reactions and stresses, against solutions known exactly."""

import h5py
import numpy as np
import pytest
from support.cases import COMM
from support.elastic_cases import AXES, keys, mixed, rollers, solved, solved_on, two_materials
from support.meshes import distorted, from_arrays

import qopt_mpi
from qopt_mpi.errors import InputError

TIGHT = {"rtol": 1e-12, "type": "iterative"}
ELEMENTS = [(2, 1), (3, 1), (2, 2), (2, 3)]


def pull(side, value):
    return {"type": "face", "on": side, "value": value}


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree", ELEMENTS)
@pytest.mark.parametrize("ratio", [0.3, 0.4999999])
def test_tension_between_rollers_is_exact(dim, degree, ratio):
    stress = np.diag([7.0, 0, 0])[:dim, :dim]
    sideways = -ratio * (1 + ratio) if dim == 2 else -ratio
    strains = 7 / 200 * np.array([1 - ratio**2 if dim == 2 else 1, sideways, sideways])[:dim]
    found = solved_on(
        distorted(COMM, dim, 5 - dim, scatter=True),
        material={"young": 200, "poisson": ratio},
        method={"degree": degree},
        boundary=rollers(dim),
        load=[{"type": "face", "on": "xmax", "pressure": -7}],
        output={"probes": [[1] * dim, [0.3] * dim]},
        solver=TIGHT,
    )
    for probe in found["probes"]:
        assert probe["value"] == pytest.approx(strains * probe["at"], abs=1e-11)
        assert np.array(probe["stress"]) == pytest.approx(stress, abs=1e-9)
        mises = np.sqrt(1 - ratio + ratio**2) if dim == 2 else 1
        assert probe["von_mises"] == pytest.approx(7 * mises, rel=1e-9)
    assert found["reactions"]["xmin"] == pytest.approx(-stress[0], abs=1e-9)
    assert found["reactions"]["ymin"] == pytest.approx([0] * dim, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree", ELEMENTS)
@pytest.mark.parametrize("lame", [1.5, 1e4])
def test_a_kinked_displacement_is_exact_across_two_materials(dim, degree, lame):
    """The traction (3, 2) passes through both layers."""
    moduli = [(2 + lame, 200), (1, 50)]
    exact = [
        f"{force} * where(x < 0.5, x / {left}, 0.5 / {left} + (x - 0.5) / {right})"
        for force, (left, right) in zip((3, 2), moduli, strict=True)
    ] + [0] * (dim - 2)
    found = solved_on(
        distorted(COMM, dim, 8 - 2 * dim),
        material=two_materials(50, lame),
        method={"degree": degree},
        boundary=[{"on": "all", "value": exact}],
        load=[],
        exact={"value": exact},
        output={"probes": [[0.49] * dim, [0.51] * dim]},
        solver=TIGHT,
    )
    assert found["errors"]["energy"] < 1e-9 * found["energy_norm"]
    # The stress along the interface jumps, and must not be smeared across it.
    for probe, along in zip(found["probes"], (3 * lame / (2 + lame), 1.5), strict=True):
        expected = np.array([[3, 2], [2, along]])
        assert np.array(probe["stress"])[:2, :2] == pytest.approx(expected, abs=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("degree, penalty", [(2, 0), (3, 2), (4, 2), (5, 0), (6, 0)])
def test_a_polynomial_of_the_degree_is_exact(degree, penalty):
    exact = [f"(x + 2*y)^{degree} - x*y", f"(x - y)^{degree} + y"]
    found = solved_on(
        distorted(COMM, 2, 2, scatter=True),
        method={"degree": degree, "penalty": penalty},
        boundary=mixed(2, exact),
        load=[{"type": "exact"}],
        exact={"value": exact},
        solver=TIGHT,
    )
    assert found["errors"]["energy"] < 1e-10 * found["energy_norm"]


SMOOTHERS = ["full", "divergence", "cell-moments", "averaging", "none"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "dim, degree, smoother, lame",
    [(2, 1, name, 1.5) for name in SMOOTHERS]
    + [(3, 1, "divergence", 1e7), (3, 1, "full", 1.5), (2, 2, "full", 1e7), (2, 3, "none", 1.5)],
)
def test_reactions_balance_the_load(dim, degree, smoother, lame):
    loads = [
        {"type": "volume", "value": ["2*x"] * dim},
        {"type": "point", "at": [0.05] * dim, "value": [3] * dim},
        pull("xmin", [5] * dim),
        {"type": "flux", "value": [["x*y"] * dim] * dim},
    ]
    found = solved_on(
        distorted(COMM, dim, 8 - 2 * dim, scatter=True),
        material=two_materials(50, lame),
        method={"degree": degree, "smoother": smoother},
        boundary=mixed(dim, ["sin(y)"] * dim),
        load=loads,
        solver=TIGHT,
    )
    assert found["total_load"] == pytest.approx([9] * dim)
    assert found["reactions"]["all"] == pytest.approx([-9] * dim, abs=1e-6 if lame > 2 else 1e-9)
    assert found["reactions"]["ymin"][0] == 0


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree", ELEMENTS)
@pytest.mark.parametrize("lame", [1.5, 1e5])
def test_a_free_body_expands_about_its_centre(dim, degree, lame):
    """A prestress s I gives the strain s / (2μ + dim λ)."""
    found = solved_on(
        distorted(COMM, dim, 5 - dim),
        lame,
        method={"degree": degree},
        boundary=[],
        load=[{"type": "flux", "value": (2 + dim * lame) * np.eye(dim)}],
        output={"probes": [[1] * dim]},
        solver=TIGHT,
    )
    assert found["probes"][0]["value"] == pytest.approx([0.5] * dim, rel=1e-11 * lame)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "dim, boundary, loads, motion",
    [
        (2, rollers(1), [pull("xmax", [1, 1])], "translation along y"),
        (2, [], [pull("xmax", [0, 1]), pull("xmin", [0, -1])], "rotation in the plane"),
        (3, rollers(1), [pull("ymax", [0, 0, 1]), pull("ymin", [0, 0, -1])], "rotation about x"),
    ],
)
def test_an_unbalanced_load_names_the_free_motion(dim, boundary, loads, motion):
    with pytest.raises(InputError, match=motion):
        solved(dim, boundary=boundary, load=loads)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2])
def test_a_part_that_touches_in_a_point_moves_on_its_own(degree):
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 1], [2, 2], [1, 2]]
    found = solved_on(
        from_arrays(COMM, points, [[0, 1, 2], [0, 2, 3], [2, 4, 5], [2, 5, 6]], scatter=True),
        0,
        method={"degree": degree},
        boundary=[{"where": "x < 1e-9"}],
        load=[{"type": "flux", "value": [[2, 0], [0, 0]]}],
        output={"probes": [[1, 0], [2, 2]]},
        solver=TIGHT,
    )
    values = np.array([probe["value"] for probe in found["probes"]])
    assert values == pytest.approx(np.array([[1, 0], [0.5, 0]]), abs=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_squeezing_an_enclosed_rubber_block_gives_its_bulk_pressure(dim):
    others = [{"on": f"{axis}max", "components": [axis]} for axis in AXES[1:dim]]
    piston = {"on": "xmax", "components": ["x"], "value": [-0.01]}
    found = solved(dim, 1e7, boundary=[*rollers(dim), *others, piston], load=[])
    assert found["reactions"]["xmax"][0] == pytest.approx(-0.01 * (2 + 1e7), rel=1e-9)


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_the_result_file_has_strain_and_stress(plane, tmp_path):
    young, ratio, normal, shear = 10, 0.25, 3, 2
    tractions = {"xmax": [normal, shear], "ymax": [shear, 0]}
    loads = [pull(side, value) for side, value in tractions.items()]
    loads += [pull(side[0] + "min", -np.array(value)) for side, value in tractions.items()]
    material = {"young": young, "poisson": ratio, "plane": plane}
    output = {"file": tmp_path / "result.vtkhdf"}
    qopt_mpi.solve(keys(2, material=material, load=loads, output=output, solver=TIGHT))
    stress = np.array([normal, 0, ratio * normal * (plane == "strain"), shear, 0, 0])
    strain = ((1 + ratio) * stress - ratio * stress[:3].sum() * (np.arange(6) < 3)) / young
    mises = np.sqrt(normal**2 + stress[2] ** 2 - normal * stress[2] + 3 * shear**2)
    with h5py.File(output["file"]) as file:
        for name, expected in {"stress": stress, "strain": strain, "von_mises": mises}.items():
            for path in f"PointData/{name}", f"CellData/cell_{name}":
                assert np.abs(file["VTKHDF"][path][:] - expected).max() < 1e-9


def test_the_automatic_smoother_follows_the_material():
    def chosen(lame, degree=1):
        return solved(2, lame, method={"degree": degree})["method"]["smoother"]

    assert [chosen(10), chosen(11), chosen(11, 3)] == ["full", "divergence", "full"]
