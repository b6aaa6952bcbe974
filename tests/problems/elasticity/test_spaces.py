"""Every space with every law and restraint: polynomials are reproduced, and forces balance."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from support.cases import COMM
from support.elastic_cases import (
    SECTIONS,
    SPACES,
    imbalance,
    keys,
    mapped,
    mixed,
    orthotropic,
    rollers,
    section,
    solved,
    solved_on,
    two_materials,
)
from support.meshes import distorted

import qopt_mpi
from qopt_mpi.errors import InputError

EXACT, FINE = [{"type": "exact"}], {"rtol": 1e-11}
LOAD = {dim: [{"type": "volume", "value": ["1 + y", "x - 2", "x*z"][:dim]}] for dim in (2, 3)}


def box(dim, comm=COMM):
    return distorted(comm, dim, 8 - 2 * dim, scatter=comm.size > 1)


def polynomial(dim, degree):
    last = "z" if dim == 3 else "y"
    return [f"(x + 2*{last})^{degree}", f"(1 - x + y)^{degree} + x", f"(x - y - z)^{degree}"][:dim]


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree, variant", [*SPACES, (3, 3, "sip"), (3, 4, "continuous")])
@pytest.mark.parametrize("law", ["regions", "rubber", "auxetic", "anisotropic"])
def test_a_polynomial_is_reproduced(dim, degree, variant, law):
    material = {
        "regions": two_materials(),
        "rubber": two_materials(lame=300),
        "auxetic": {"young": 1, "poisson": -0.9},
        "anisotropic": {"stiffness": orthotropic(3 * dim - 3)},
    }[law]
    exact = polynomial(dim, degree)
    found = solved_on(
        box(dim),
        material=material,
        method={"degree": degree, "variant": variant},
        boundary=mixed(dim, exact),
        load=EXACT,
        exact={"value": exact},
        solver=FINE,
    )
    assert found["errors"]["energy"] < 1e-8 * found["energy_norm"]
    assert imbalance(found).max() < 1e-8 * found["energy_norm"] ** 2


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree, variant", SPACES)
@pytest.mark.parametrize("law", ["steel", "rubber", "graded", "anisotropic"])
def test_kernels_and_ranks_give_the_serial_direct_answer(
    dim, degree, variant, law, compile_kernels
):
    material = {
        "steel": two_materials(),
        "rubber": two_materials(lame=1e3 if variant == "sip" else 9),
        "graded": {"mu": "1 + x^2", "lambda": "40*y*y + 1" if variant == "sip" else "1 + y"},
        "anisotropic": {"stiffness": orthotropic(3 * dim - 3)},
    }[law]
    spring = {"on": "xmax", "type": "spring", "stiffness": 2}
    case = {
        "material": material,
        "method": {"degree": degree, "variant": variant},
        "boundary": [*mixed(dim, ["y^2"] * dim), *[spring] * (law == "steel")],
        "load": LOAD[dim],
    }
    expected = solved_on(box(dim, MPI.COMM_SELF), solver={"type": "direct"}, **case)
    compile_kernels()
    found = solved_on(box(dim), solver={"type": "iterative", "rtol": 1e-10}, **case)
    assert found["energy_norm"] == pytest.approx(expected["energy_norm"], rel=1e-7)
    assert found["reactions"]["ymin"] == pytest.approx(expected["reactions"]["ymin"], abs=1e-6)
    assert imbalance(found).max() < 1e-6


@pytest.mark.parametrize("dim, degree, variant", SPACES)
def test_an_isotropic_matrix_is_hookes_law(dim, degree, variant):
    normal = np.arange(3 * dim - 3) < dim
    matrix = 2 * np.diag(1.0 + normal) + 3 * np.outer(normal, normal)
    case = {"method": {"degree": degree, "variant": variant}, "boundary": mixed(dim)}
    case |= {"load": LOAD[dim], "output": {"probes": [[0.3] * dim]}}
    found = solved_on(box(dim), material={"stiffness": matrix.tolist()}, **case)
    expected = solved_on(box(dim), material={"mu": 2, "lambda": 3}, **case)
    # On broken polynomials the two have different penalties.
    tolerance = 0.03 if (dim, degree, variant) == (3, 2, "sip") else 1e-6
    stress = np.array(expected["probes"][0]["stress"])
    assert np.abs(found["probes"][0]["stress"] - stress).max() < tolerance * np.abs(stress).max()


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree, variant", SPACES)
@pytest.mark.parametrize("lame", [1.5, 200])
def test_rollers_turn_with_the_body(dim, degree, variant, lame, either_path):
    turn = Rotation.from_rotvec([0.3 * (dim - 2), -0.5 * (dim - 2), 0.8]).as_matrix()[:dim, :dim]
    force, last = np.array([1.0, -2.0, 0.5][:dim]), "xyz"[dim - 1]

    def run(matrix, sliding):
        return solved_on(
            mapped(box(dim), lambda x: x @ matrix.T),
            lame,
            method={"degree": degree, "variant": variant},
            boundary=[*sliding, {"on": f"{last}max", "value": matrix @ force / 50}],
            load=[{"type": "volume", "value": matrix @ force}],
            solver=FINE,
        )

    sides = ["xmin", "ymin"][: dim - 1]
    turned = run(turn, [{"on": sides, "type": "roller", "value": -0.02}])
    held = [{"on": side, "components": [side[0]], "value": 0.02} for side in sides]
    for straight in (held, [{"on": sides, "type": "roller", "value": -0.02}]):
        expected = run(np.eye(dim), straight)
        assert turned["dofs"] == expected["dofs"]
        assert turned["energy_norm"] == pytest.approx(expected["energy_norm"], rel=1e-7)
        reaction = turn @ expected["reactions"]["xmin"]
        assert turned["reactions"]["xmin"] == pytest.approx(reaction, abs=1e-6)
    assert imbalance(turned).max() < 1e-7


def quarter_ring(x):
    radius, angle = 1 + x[..., 0], np.pi / 2 * x[..., 1]
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


@pytest.mark.mpi
@pytest.mark.parametrize("degree, variant", SECTIONS)
def test_a_body_slides_along_a_faceted_wall(degree, variant):
    """Turning the ring costs nothing, though its facets are no circle."""
    turning = {"on": "xmin", "value": ["-y", "x"]}
    found = solved_on(
        mapped(distorted(COMM, 2, 8, amount=0), quarter_ring),
        method={"degree": degree, "variant": variant},
        boundary=[turning, {"on": "xmax", "type": "roller"}],
        load=[],
        output={"probes": [[1.4, 1.4]]},
    )
    assert found["probes"][0]["value"] == pytest.approx([-1.4, 1.4], rel=0.04)


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree, variant", SPACES)
def test_what_rollers_leave_free_is_found(dim, degree, variant):
    turn = Rotation.from_rotvec([0, 0, 0.6]).as_matrix()[:dim, :dim]
    case = {"method": {"degree": degree, "variant": variant}}
    case["boundary"] = [{"on": "xmin", "type": "roller"}]
    mesh = mapped(box(dim), lambda x: x @ turn.T)
    found = solved_on(mesh, load=[{"type": "face", "on": "xmax", "pressure": 2}], **case)
    assert found["reactions"]["xmin"] == pytest.approx(2 * turn[:, 0], abs=1e-6)
    assert any("can move freely" in note for note in found["notes"])
    with pytest.raises(InputError, match="cannot bear its load"):
        solved_on(mesh, load=[{"type": "volume", "value": turn[:, 1]}], **case)


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree, variant", SPACES)
@pytest.mark.parametrize("components", ["x", "xyz"])
@pytest.mark.parametrize("lame", [1.5, 200])
def test_an_inner_face_holds_a_kink(dim, degree, variant, components, lame):
    """The halves are stretched differently, and the face between them bears the difference."""
    exact = ["abs(x - 0.5) + 0.1", "0", "0"][:dim]
    wall = {"where": "abs(x - 0.5) < 1e-9", "inner": True, "components": list(components[:dim])}
    pulls = [
        {"type": "face", "on": end, "value": (2 + lame) * np.eye(dim)[0]}
        for end in ("xmin", "xmax")
    ]
    sides = [{"on": [f"{a}min", f"{a}max"], "components": [a]} for a in "yz"[: dim - 1]]
    found = solved_on(
        box(dim),
        lame,
        method={"degree": degree, "variant": variant},
        boundary=[wall | {"value": exact}, *sides],
        load=pulls,
        exact={"value": exact},
        solver=FINE,
    )
    assert found["errors"]["energy"] < 1e-7
    assert found["reactions"]["boundary[0]"][0] == pytest.approx(-2 * (2 + lame))


@pytest.mark.mpi
@pytest.mark.parametrize("degree, variant", SECTIONS)
@pytest.mark.parametrize(
    "material", [{"mu": 1, "lambda": 2}, {"mu": 1, "lambda": 500}, {"stiffness": np.eye(4) + 1}]
)
def test_a_uniform_stress_in_a_section_is_exact_on_the_axis(degree, variant, material, either_path):
    if "stiffness" in material:
        material = {"stiffness": np.diag([3.0, 5, 3, 1]) + np.outer([1, 1, 1, 0], [1, 1, 1, 0])}
    found = solved_on(
        section(box(2)),
        material=material,
        method={"degree": degree, "variant": variant},
        boundary=rollers(2)[1:],
        load=[
            {"type": "face", "on": "xmax", "pressure": 3},
            {"type": "face", "on": "ymax", "pressure": 5},
        ],
        output={"probes": [[0, 0.4], [1, 1]]},
        solver=FINE,
    )
    for probe in found["probes"]:
        assert probe["stress"] == pytest.approx(np.diag([-3, -5]), abs=1e-6)
        assert probe["hoop_stress"] == pytest.approx(-3, abs=1e-6)
    assert found["reactions"]["ymin"] == pytest.approx([0, 5 * np.pi], abs=1e-6)


def test_a_section_floats_only_along_its_axis():
    case = {"boundary": [], "mesh": {"box": [3, 3], "axisymmetric": True}}
    assert solved(2, load=[{"type": "volume", "value": [1, 0]}], **case)["work"] > 0
    with pytest.raises(InputError, match="translation along y"):
        solved(2, load=[{"type": "volume", "value": [0, 1]}], **case)
    with pytest.raises(InputError, match="not available with mesh"):
        solved(2, method={"smoother": "divergence"}, **case)


def test_continuous_elements_get_a_note_for_rubber():
    def notes(lame):
        return " ".join(solved(2, lame, method={"variant": "continuous"})["notes"])

    assert "lock" in notes(1e3) and "lock" not in notes(1.5)


def test_continuous_elements_are_the_limit_of_a_large_penalty():
    def work(**method):
        return solved_on(box(3), method={"degree": 2, **method}, solver={"type": "direct"})["work"]

    limit = work(variant="continuous")
    gaps = [work(penalty=eta) - limit for eta in (1e3, 1e4)]
    assert gaps[0] / gaps[1] == pytest.approx(10, rel=0.1)


def test_the_constants_of_each_method():
    def constants(lame=1.5, **method):
        case = keys(
            3, lame, mesh={"box": [1, 1, 1]}, boundary=mixed(3), method={"degree": 2, **method}
        )
        return qopt_mpi.constants(case)["constants"]

    assert constants(variant="continuous")["qopt_upper"] == pytest.approx(1)
    eta = constants()["eta_star"]
    assert constants(penalty=4 * eta)["inf_sup"] >= 0.5
    full, conserving = (
        [constants(lame, smoother=name)["qopt_upper"] for lame in (1e3, 1e5)]
        for name in ("full", "divergence")
    )
    assert full[1] / full[0] == pytest.approx(10, rel=0.1)
    assert conserving[1] == pytest.approx(conserving[0], rel=0.02)


def test_broken_polynomials_refuse_a_small_penalty():
    with pytest.raises(InputError, match="cannot be 0"):
        solved_on(box(3), method={"degree": 2, "penalty": 0})
    with pytest.raises(InputError, match="too small"):
        solved_on(box(3), method={"degree": 2, "penalty": 1})
