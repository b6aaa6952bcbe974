"""The boundary correction for Poisson's equation, against smooth solutions on rings and discs."""

from math import log2, pi

import numpy as np
import pytest
from support.cases import report_on, solution_on
from support.curved_meshes import disc, ring, rounded, sector

from qopt_mpi.analysis.curved import iteration
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.refine import refine

U, R = "exp(x)*sin(2*y + 1)", "hypot(x, y)"
GRADIENT = [U, "2*exp(x)*cos(2*y + 1)"]
RADIAL = f"(x*{GRADIENT[0]} + y*{GRADIENT[1]})/{R}"
# The data are those of u on the two circles only.
OFF = f"5*({R} - 1)*({R} - 2)"
SOURCE = {"type": "volume", "value": f"3*{U}"}
SIDES = {"where": "abs(x*y) < 1e-9", "type": "dirichlet", "value": U}
CURVES = {
    "held": {
        "boundary": [SIDES, {"on": ["r0", "outer"], "type": "dirichlet", "value": f"{U} + {OFF}"}]
    },
    "loaded": {
        "boundary": [SIDES],
        "load": [
            SOURCE,
            {"type": "face", "on": "r0", "value": f"{OFF} - {RADIAL}"},
            {"type": "face", "on": "outer", "value": f"{OFF} + {RADIAL}"},
        ],
    },
    "convection": {
        "boundary": [
            SIDES,
            {"on": "r0", "type": "convection", "coefficient": 3, "ambient": f"{U} - {RADIAL}/3"},
            {
                "on": "outer",
                "type": "convection",
                "coefficient": 1e6,
                "ambient": f"{U} + {RADIAL}/1e6 + {OFF}",
            },
        ]
    },
}
AT = np.array([[1.03, 0.2], [1.4, 1.4], [0.3, 1.9], [0.5, 0.9], [1.2, 0.6], [1.9, 0.5]])


def solved(mesh, kind, degree, estimate=False, **method):
    keys = {"load": [SOURCE], "solver": {"rtol": 1e-11}} | CURVES[kind]
    keys |= {"exact": {"value": U, "gradient": GRADIENT}} if estimate else {}
    output = {"probes": AT.tolist(), "estimate": estimate}
    found = report_on(mesh, **keys, method={"degree": degree, **method}, output=output)
    values = np.array([probe["value"] for probe in found["probes"]])
    return found | {"error": np.abs(values - np.exp(AT[:, 0]) * np.sin(2 * AT[:, 1] + 1)).max()}


@pytest.mark.parametrize("kind", CURVES)
@pytest.mark.parametrize(("degree", "variant"), [(2, "sip"), (4, "sip"), (3, "continuous")])
def test_the_order_is_full_and_the_estimate_follows(kind, degree, variant):
    coarse, fine = (solved(ring(n, 2 * n), kind, degree, True, variant=variant) for n in (3, 6))
    assert log2(coarse["errors"]["energy"] / fine["errors"]["energy"]) > degree - 0.15
    assert log2(coarse["errors"]["l2"] / fine["errors"]["l2"]) > degree + 0.8
    assert 0.8 < fine["error_estimate"]["energy"] / fine["errors"]["energy"] < 1.3


@pytest.mark.mpi
@pytest.mark.parametrize("kind", CURVES)
def test_the_flows_are_those_of_the_true_body(kind):
    found = solved(ring(3, 6), kind, 4)
    t, weights = np.polynomial.legendre.leggauss(30)
    x, y = np.cos(pi / 4 * (t + 1)), np.sin(pi / 4 * (t + 1))
    outflow = pi / 4 * weights @ (np.exp(x) * (x * np.sin(2 * y + 1) + 2 * y * np.cos(2 * y + 1)))
    assert found["boundary_flux"]["r0"] == pytest.approx(outflow, rel=5e-6)
    assert found["boundary_flux"]["all"] == pytest.approx(found["total_load"], rel=1e-6)


@pytest.mark.parametrize(
    "method",
    [{"variant": "nip"}, {"smoother": "none"}, {"smoother": "first-order"}, {"averaging": "first"}],
)
def test_every_method_is_corrected(method):
    assert solved(ring(3, 6), "convection", 4, **method)["error"] < 1e-3


@pytest.mark.mpi
@pytest.mark.parametrize("variant", ["sip", "continuous"])
@pytest.mark.parametrize("solver", ["iterative", "direct"])
def test_a_quadratic_solution_is_reproduced_on_a_disc(variant, solver):
    found = report_on(
        rounded(disc(2)),
        method={"degree": 2, "variant": variant},
        solver={"type": solver, "rtol": 1e-11},
        boundary=[{"on": "all", "type": "dirichlet", "value": 300}],
        load=[{"type": "volume", "total": 4 * pi}],
        output={"probes": [[0, 0], [0.3, 0.4]]},
    )
    assert [probe["value"] for probe in found["probes"]] == pytest.approx([301, 300.75], abs=2e-6)
    assert found["total_load"] == pytest.approx(4 * pi, rel=1e-12)
    assert found["boundary_flux"]["all"] == pytest.approx(4 * pi, rel=1e-8)


@pytest.mark.mpi
def test_a_floating_disc_takes_loads_that_balance_on_the_circle():
    def loads(outflow):
        return [{"type": "volume", "value": 4}, {"type": "face", "on": "all", "value": -outflow}]

    keys = {"method": {"degree": 2}, "boundary": [], "output": {"probes": [[0, 0], [0.3, 0.4]]}}
    centre, other = report_on(rounded(disc(2)), load=loads(2), **keys)["probes"]
    assert centre["value"] - other["value"] == pytest.approx(0.25, rel=1e-5)
    with pytest.raises(InputError, match="not balanced"):
        report_on(rounded(disc(2)), load=loads(2.02), **keys)


@pytest.mark.mpi
def test_reaction_and_a_varying_conductivity():
    # u = 1 - r², with κ = 1 + r².
    found = report_on(
        rounded(disc(3)),
        method={"degree": 4},
        material={"conductivity": "1 + x^2 + y^2", "reaction": 5, "ambient": -1},
        boundary=[],
        load=[
            {"type": "volume", "value": "14 + 3*(x^2 + y^2)"},
            {"type": "face", "on": "all", "value": -4},
        ],
        output={"probes": [[0, 0]]},
    )
    assert found["probes"][0]["value"] == pytest.approx(1, rel=1e-6)
    assert found["absorbed"] == pytest.approx(7.5 * pi, rel=1e-6)
    assert found["total_load"] == pytest.approx(15.5 * pi, rel=1e-7)
    assert found["boundary_flux"]["all"] == pytest.approx(8 * pi, rel=1e-7)


@pytest.mark.parametrize("load", [{"type": "exact"}, {"type": "flux", "value": GRADIENT}])
def test_loads_on_derivatives_reach_into_the_slivers(load):
    boundary = [SIDES] + [{"on": "outer", "type": "convection", "coefficient": 2}] * (
        len(load) == 1
    )
    keys = {"exact": {"value": U, "gradient": GRADIENT}, "method": {"degree": 4}}
    assert report_on(ring(3, 6), boundary=boundary, load=[load], **keys)["errors"]["l2"] < 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize("variant", ["sip", "continuous"])
def test_a_hollow_sphere_by_its_section(variant):
    mesh = ring(3, 6)
    mesh.axisymmetric = True
    found = report_on(
        mesh,
        method={"degree": 4, "variant": variant},
        boundary=[{"on": "outer", "type": "convection", "coefficient": 0.5}],
        load=[{"type": "face", "on": "r0", "total": 2 * pi}],
        output={"probes": [[0, 1], [1.5, 0]]},
    )
    assert [probe["value"] for probe in found["probes"]] == pytest.approx([1, 2 / 3], rel=2e-4)
    assert found["boundary_flux"]["outer"] == pytest.approx(2 * pi, rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("variant", ["sip", "continuous"])
def test_a_tube_with_an_oblique_end(variant):
    """u = x z + y², which the polygon misses by 1e-2."""
    flux = {"r0": f"-(x*z + 2*y^2)/{R}", "top": "(x - 0.6*y)/sqrt(1.09)"}
    found = report_on(
        ring(2, 6, 1, slope=0.3),
        method={"degree": 3, "variant": variant},
        boundary=[
            {"on": "outer", "type": "dirichlet", "value": "x*z + 4 - x^2"},
            {"where": "abs(x*y*z) < 1e-9", "type": "dirichlet", "value": "x*z + y^2"},
        ],
        load=[
            {"type": "volume", "value": -2},
            {"type": "face", "on": "r0", "value": flux["r0"]},
            {"type": "face", "where": "z > 1 + 0.3*y - 1e-9", "value": flux["top"]},
        ],
        output={"probes": [[0.8, 0.7, 1.2], [1.3, 1.4, 0.5]]},
    )
    assert [probe["value"] for probe in found["probes"]] == pytest.approx([1.45, 2.61], abs=2e-5)
    assert found["total_load"] == pytest.approx(-2 * (0.75 * pi + 0.7), rel=1e-4)
    assert found["boundary_flux"]["all"] == pytest.approx(found["total_load"], rel=1e-6)


@pytest.mark.mpi
def test_second_order_nodes_are_a_shape_too():
    mesh = refine(sector([1, 1.5, 2], 6, order=2))
    boundary = [{"on": "r0", "type": "dirichlet", "value": 1}, {"on": "r2", "type": "dirichlet"}]
    found = report_on(mesh, method={"degree": 3}, boundary=boundary, load=[])
    assert found["boundary_flux"]["r2"] == pytest.approx(pi / 2 / np.log(2), rel=2e-5)


@pytest.mark.mpi
def test_a_constant_needs_no_correction():
    boundary = [{"on": "all", "type": "convection", "coefficient": 1, "ambient": 300}]
    found = solution_on(rounded(disc(2)), boundary=boundary, load=[], method={"degree": 3})
    assert found.corrected is not None
    assert found.field.coefficients == pytest.approx(300, rel=1e-7)


@pytest.mark.mpi
def test_a_correction_that_fails_leaves_the_polygon_and_says_so(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_PASSES", 2)
    keys = {"method": {"degree": 2}, "output": {"probes": [[0, 0]]}}
    found, flat = (report_on(mesh, **keys) for mesh in (rounded(disc(2)), disc(2)))
    assert found["probes"][0]["value"] == pytest.approx(flat["probes"][0]["value"])
    assert found["total_load"] == pytest.approx(3)
    assert ["does not converge" in note for note in found["notes"]] == [True]
