"""Natural boundaries, materials, floating parts, awkward cells, and the balance of fluxes."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, report, report_on
from support.meshes import distorted, from_arrays, share

from qopt_mpi.errors import InputError, SolverError
from qopt_mpi.mesh.refine import refine
from qopt_mpi.mesh.tags import Tags

pytestmark = pytest.mark.mpi
TIGHT = {"rtol": 1e-12}


def bow_tie():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]
    return refine(refine(from_arrays(COMM, points, [[0, 1, 2], [0, 3, 4]])))


@pytest.mark.parametrize("contrast", [4, 1e6])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_piecewise_linear_solution_across_an_interface_is_exact(dim, contrast):
    u = f"where(x < 0.5, x, 0.5 + (x - 0.5) / {contrast})"
    found = report_on(
        distorted(COMM, dim, 4, scatter=True),
        material={"regions": {"right": {"conductivity": contrast}}},
        boundary=[{"on": ["xmin", "xmax"], "value": u}],
        load=[],
        exact={"value": u},
        output={"probes": [[0.25] * dim]},
    )
    assert found["errors"]["energy"] < 2e-7
    assert found["probes"][0]["value"] == pytest.approx(0.25, abs=1e-8)
    assert found["probes"][0]["flux"] == pytest.approx([-1] + [0] * (dim - 1), abs=1e-6)
    assert found["boundary_flux"]["xmin"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_loads_on_inner_and_outer_faces_make_kinks_and_slopes(dim):
    u = "where(x < 0.5, 5*x, 2.5 + 2*(x - 0.5))"
    found = report_on(
        distorted(COMM, dim, 2, scatter=True),
        boundary=[{"on": "xmin"}],
        load=[
            {"type": "face", "on": "xmax", "value": 2},
            {"type": "face", "where": "abs(x - 0.5) < 1e-9", "value": 3},
        ],
        exact={"value": u},
        solver=TIGHT,
    )
    assert found["errors"]["energy"] < 1e-10
    assert found["total_load"] == pytest.approx(3)
    flux = found["boundary_flux"]
    assert [flux["xmin"], flux["xmax"], flux["all"]] == pytest.approx([5, -2, 3])


@pytest.mark.parametrize("smoother", ["full", "first-order", "averaging", "none"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_fluxes_balance_the_load(dim, smoother):
    found = report_on(
        distorted(COMM, dim, 2, scatter=True),
        method={"degree": 2, "smoother": smoother},
        material={"regions": {"left": {"conductivity": 7}}},
        boundary=[{"on": "xmin", "value": "y"}, {"where": "y > 1 - 1e-9", "value": 1}],
        load=[
            {"type": "volume", "value": "8*x", "in": "right"},
            {"type": "point", "value": 2, "at": [0.01] + [0.98] * (dim - 1)},
            {"type": "flux", "value": ["x*y"] * dim},
        ],
        solver=TIGHT,
    )
    flux = found["boundary_flux"]
    assert found["total_load"] == pytest.approx(5)
    assert flux["xmin"] + flux["ymax"] == pytest.approx(5, rel=1e-9)
    assert (flux["boundary[1]"], flux["xmax"]) == (pytest.approx(flux["ymax"]), 0)


def test_tagging_an_inner_face_without_loading_it_changes_nothing():
    whole = distorted(MPI.COMM_SELF, 2, 4)
    labels = np.where(whole.boundary, 0, 1).astype(np.int32)
    tagged = share(
        COMM, replace(whole.cells, face_labels=labels), whole.cell_tags, Tags.disjoint(["inner"])
    )
    found = report_on(tagged)
    assert found["mesh"]["face_tags"] == {"inner": 40}
    assert found["work"] == pytest.approx(report_on(distorted(COMM, 2, 4))["work"], rel=1e-12)
    with pytest.raises(InputError, match="inner has faces inside the domain"):
        report_on(tagged, boundary=[{"on": "inner", "type": "convection", "coefficient": 1}])


@pytest.mark.parametrize("solver", ["iterative", "direct"])
def test_an_insulated_body_gets_the_solution_with_mean_zero(solver):
    found = report_on(
        distorted(COMM, 2, 4, scatter=True),
        method={"degree": 3},
        boundary=[],
        load=[{"type": "volume", "value": "12*x - 6"}],
        exact={"value": "3*x^2 - 2*x^3"},
        output={"probes": [[1, 0.3]]},
        solver={**TIGHT, "type": solver},
    )
    assert max(found["errors"].values()) < 1e-10
    assert found["probes"][0]["value"] == pytest.approx(0.5)
    assert "any constant may be added" in found["notes"][0]


def test_no_heat_passes_through_a_point():
    held = [{"where": "x + y > 1 - 1e-9", "value": 5}]
    probes = {"probes": [[0.1, 0.1], [-0.1, -0.1]]}
    found = report_on(bow_tie(), boundary=held, load=[], output=probes)
    assert [probe["value"] for probe in found["probes"]] == pytest.approx([5, 0], abs=1e-7)
    with pytest.raises(InputError, match=r"the part at \(-.*cannot bear its load.*0\.5 net"):
        report_on(bow_tie(), boundary=held)


def awkward(kind, dim):
    whole = distorted(MPI.COMM_SELF, dim, 6 if dim == 2 else 3, amount=0.2 * (kind != "graded"))
    corners = whole.corners.copy()
    if kind == "stretched":
        corners[..., 0] *= 1000
    elif kind == "graded":
        corners **= 6
    else:
        # One inner vertex moves almost into the opposite face of one of its cells.
        inner = ((corners > 0) & (corners < 1)).all(axis=2)
        cell, vertex = np.argwhere(inner)[0]
        step = np.delete(corners[cell], vertex, axis=0).mean(axis=0) - corners[cell, vertex]
        moved = whole.cells.vertices == whole.cells.vertices[cell, vertex]
        reach = -1 / (whole.gradients[moved] @ step)
        corners[moved] += 0.999 * reach[reach > 0].min() * step
    return share(COMM, replace(whole.cells, corners=corners), whole.cell_tags, whole.face_tags)


@pytest.mark.parametrize("kind", ["stretched", "graded", "sliver"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_automatic_penalty_holds_on_awkward_cells(dim, kind):
    u = "x^2 - x*y + 3*y^2"
    found = report_on(
        awkward(kind, dim),
        method={"degree": 2},
        boundary=[{"on": "all", "value": u}],
        load=[{"type": "volume", "value": -8}],
        exact={"value": u},
    )
    assert found["errors"]["energy"] < 1e-6 * found["energy_norm"]


def test_a_large_boundary_value_does_not_hide_a_small_variation():
    u = "300 + 0.001*x"
    found = report(boundary=[{"on": "all", "value": u}], load=[], exact={"value": u})
    assert found["errors"]["energy"] < 1e-6 * found["energy_norm"]


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_rounding_does_not_hold_back_a_stiff_region_that_floats(solver, either_path):
    def temperature(contrast):
        return report_on(
            distorted(COMM, 2, 8),
            method={"degree": 2},
            material={"regions": {"right": {"conductivity": contrast}}},
            boundary=[{"on": "xmin"}],
            load=[{"type": "face", "on": "xmax", "value": 1}],
            output={"probes": [[0.5, 0.3]]},
            solver={"type": solver},
        )["probes"][0]["value"]

    assert [temperature(1e6), temperature(1e10)] == pytest.approx([0.5, 0.5], rel=1e-6)
    with pytest.raises(SolverError):
        temperature(1e17)


def test_a_constant_solution_is_no_rounding_error():
    found = report(boundary=[{"on": "all", "value": 7}], load=[], output={"probes": [[0.4, 0.4]]})
    assert found["probes"][0]["value"] == pytest.approx(7, rel=1e-12)
