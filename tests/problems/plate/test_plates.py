"""Real plates against series, beam theory and the theory's rates."""

from dataclasses import replace
from math import log2, pi

import h5py
import numpy as np
import pytest
from scipy.spatial import Delaunay
from support.cases import COMM, ROOT, UNIT_LOAD, report, report_on
from support.curved_meshes import disc
from support.meshes import distorted, from_arrays

import qopt_mpi
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.mesh import Mesh

CLAMPED = [{"on": "all", "type": "clamped"}]
SUPPORTED = [{"on": "all", "type": "simply-supported"}]
TWO_SUPPORTED = [{"on": ["xmin", "xmax"], "type": "simply-supported"}]
FORCE = [{"type": "point", "at": [0.5, 0.5], "value": 1}]


def centre(mesh=None, at=(0.5, 0.5), **keys):
    keys |= {"problem": "plate", "output": {"probes": [at]}}
    found = report(mesh=mesh, **keys) if isinstance(mesh, dict) else report_on(mesh, **keys)
    return found["probes"][0] | {"notes": found["notes"]}


def turned_square(n, digits):
    x, y = np.indices((n + 1, n + 1)).reshape(2, -1) / n
    corner = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    cells = np.concatenate([corner + np.array([0, step, n + 2]) for step in (1, n + 1)])
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    return from_arrays(COMM, np.round(np.c_[x, y] @ turn, digits), cells), turn


def bundled(name, *overrides):
    return qopt_mpi.read_case(ROOT / "meshes" / f"{name}.toml", ["output.file=false", *overrides])


@pytest.mark.parametrize(("degree", "n"), [(2, 176), (3, 32)])
@pytest.mark.parametrize(
    ("boundary", "load", "expected"),
    [
        (CLAMPED, UNIT_LOAD, 1.265319087e-3),
        (CLAMPED, FORCE, 5.61202402e-3),
        (SUPPORTED, UNIT_LOAD, 4.0623526607e-3),
        (SUPPORTED, FORCE, 1.1600839772e-2),
        ([*TWO_SUPPORTED, {"on": ["ymin", "ymax"], "type": "clamped"}], UNIT_LOAD, 1.9171379910e-3),
        (TWO_SUPPORTED, UNIT_LOAD, 1.3093681302e-2),
    ],
)
def test_squares_agree_with_their_series(boundary, load, expected, degree, n):
    keys = {"boundary": boundary, "load": load, "material": {"poisson": 0.3}}
    found = centre({"box": [n, n]}, method={"degree": degree}, **keys)
    assert found["value"] == pytest.approx(expected, rel=1e-3)
    assert all("moments are infinite" in note for note in found["notes"])


@pytest.mark.parametrize(
    ("load", "expected"), [(UNIT_LOAD, 1 / 64), ([FORCE[0] | {"at": [0, 0]}], 1 / (16 * pi))]
)
def test_the_clamped_disc(load, expected):
    found = centre(disc(24), (0, 0), boundary=CLAMPED, load=load, method={"degree": 3})
    assert found["value"] == pytest.approx(expected, rel=1e-3)
    assert all("moments are infinite" in note for note in found["notes"])


@pytest.mark.mpi
def test_a_quarter_with_symmetry_edges_has_the_moments_of_the_series():
    found = centre(
        {"box": [12, 12], "upper": [0.5, 0.5]},
        boundary=[
            {"on": ["xmin", "ymin"], "type": "simply-supported"},
            {"on": ["xmax", "ymax"], "type": "symmetry"},
        ],
        material={"poisson": 0.3},
        method={"degree": 3},
    )
    m, n = np.arange(1, 400, 2)[:, None], np.arange(1, 400, 2)
    modes = 16 / pi**4 * (-1.0) ** ((m + n) // 2 - 1) / (m * n * (m**2 + n**2) ** 2)
    moment = (modes * (m**2 + 0.3 * n**2)).sum()
    assert found["value"] == pytest.approx(4.0623526607e-3, rel=1e-5)
    assert np.array(found["moments"]) == pytest.approx(moment * np.eye(2), abs=5e-3 * moment)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_energy_error_has_the_optimal_rate(degree):
    xx, yy, xy = "8*cos(4*x)*sin(3*y)", "-9*sin(2*x)^2*sin(3*y)", "6*sin(4*x)*cos(3*y)"
    moments = [[f"{xx} + 0.3*({yy})", f"0.7*{xy}"], [f"0.7*{xy}", f"{yy} + 0.3*{xx}"]]
    errors = [
        report_on(
            distorted(COMM, 2, n),
            problem="plate",
            method={"degree": degree},
            material={"poisson": 0.3},
            boundary=[
                {"on": "xmin", "type": "clamped"},
                {"on": "ymin", "type": "simply-supported"},
            ],
            load=[{"type": "moment", "value": moments}],
            exact={"value": "sin(2*x)^2 * sin(3*y)"},
        )["errors"]["energy"]
        for n in (16, 32)
    ]
    assert log2(errors[0] / errors[1]) == pytest.approx(degree - 1, abs=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_a_line_moment_bends_a_stepped_cantilever_in_any_units(scale):
    """Beam theory holds for ν = 0, and the curvature is 1/D up to the moment's line."""
    mesh = distorted(COMM, 2, 4)
    points = mesh.corners[mesh.owned] * scale
    cells = replace(mesh.cells[mesh.owned], corners=points)
    found = centre(
        Mesh(COMM, cells, mesh.cell_tags, mesh.face_tags),
        (scale, 0.3 * scale),
        boundary=[{"on": "xmin", "type": "clamped"}],
        material={"rigidity": scale**3, "regions": {"right": {"rigidity": 100 * scale**3}}},
        load=[{"type": "line-moment", "points": [[scale, 0], [scale, scale]], "value": scale}],
    )
    assert found["value"] == pytest.approx(3 / 8 + 1 / 800, rel=1e-7)
    assert found["moments"][0][0] == pytest.approx(-scale, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("boundary", [[], [{"on": "xmin", "type": "simply-supported"}]])
def test_a_plate_that_can_move_takes_balanced_loads_only(boundary):
    keys = {"mesh": {"box": [5, 4]}, "boundary": boundary}
    found = centre(load=[{"type": "moment", "value": [[2, 0], [0, 0]]}], **keys)
    assert np.array(found["moments"]) == pytest.approx(np.diag([-2, 0]), abs=1e-7)
    assert "can move freely" in found["notes"][0]
    with pytest.raises(InputError, match="cannot bear its load"):
        centre(**keys)


@pytest.mark.mpi
def test_rounded_coordinates_leave_an_edge_straight():
    load = [{"type": "moment", "value": [[1, 0], [0, 1]]}]
    found = []
    for digits in (15, 5):
        mesh, turn = turned_square(8, digits)
        found.append(centre(mesh, [0.5, 0.01] @ turn, boundary=SUPPORTED, load=load))
    assert found[1]["slope"] == pytest.approx(found[0]["slope"], rel=1e-3)
    assert not found[1]["notes"]
    hinge = [{"where": "y*cos(0.4) - x*sin(0.4) < 1e-3", "type": "simply-supported"}]
    with pytest.raises(InputError, match="cannot bear its load"):
        centre(mesh, boundary=hinge)


@pytest.mark.mpi
def test_one_square_leaves_ranks_empty():
    found = centre({"box": [1, 1]}, boundary=SUPPORTED, method={"degree": 6})
    assert found["value"] == pytest.approx(4.0623526607e-3, rel=1e-2)


def test_the_result_file_has_the_stress_when_the_thickness_is_known(tmp_path):
    path = tmp_path / "plate.vtkhdf"
    keys = {
        "problem": "plate",
        "boundary": [{"on": "xmin", "type": "clamped"}],
        "load": [{"type": "line-moment", "points": [[1, 0], [1, 1]], "value": -1}],
        "output": {"file": path},
    }
    report(**keys)
    with h5py.File(path) as file:
        assert {"slope", "moments", "surface_stress"} & set(file["VTKHDF/PointData"]) == {
            "slope",
            "moments",
        }
    report(material={"young": 12e3, "poisson": 0, "thickness": 0.1}, **keys)
    with h5py.File(path) as file:
        data, x = file["VTKHDF/PointData"], file["VTKHDF/Points"][:, 0]
        assert len(x) == 32 * 10
        assert data["slope"][:, 0] == pytest.approx(-x, abs=1e-8)
        assert data["surface_stress"][:] == pytest.approx(
            np.tile([600, 0, 0, 0, 0, 0], (320, 1)), abs=1e-4
        )
        assert data["von_mises"][:] == pytest.approx(600)


def test_the_bundled_slab_agrees_with_classical_cubics():
    found = qopt_mpi.solve(bundled("floor-slab")).report["probes"]
    other = bundled("floor-slab", "mesh.refine=1", "method.degree=3", "method.smoother=none")
    expected = qopt_mpi.solve(other).report["probes"]
    assert found[0]["value"] == pytest.approx(expected[0]["value"], rel=2e-3)
    assert found[1]["moments"][0][0] == pytest.approx(expected[1]["moments"][0][0], rel=0.06)


def test_the_bundled_l_shape_finds_its_exact_solution():
    a, angle, t = 0.544483736782464, 3 * pi / 2, 3 * pi / 4

    def sines(t):
        return np.sin((a - 1) * t) / (a - 1) - np.sin((a + 1) * t) / (a + 1)

    def cosines(t):
        return np.cos((a - 1) * t) - np.cos((a + 1) * t)

    corner = 0.18 ** ((1 + a) / 2) * (sines(angle) * cosines(t) - cosines(angle) * sines(t))
    found = qopt_mpi.solve(bundled("clamped-l")).report
    assert found["probes"][0]["value"] == pytest.approx(0.91**4 * corner, rel=0.03)


def test_the_corner_function_converges_at_its_exponent():
    """Without its smooth factor, whose error would hide that rate on small meshes."""
    alone = ["mesh.refine=0", "boundary.on=notch", "exact.value=r^(1 + a)*g"]
    levels = qopt_mpi.study(bundled("clamped-l", *alone), 3)["levels"]
    assert levels[-1]["rates"]["energy"] == pytest.approx(0.5445, abs=0.02)
    assert all(1 <= level["errors"]["ratio"] < 1.5 for level in levels)


def test_the_default_smoother_of_cubics_stands_an_irregular_mesh():
    points = np.indices((9, 9)).reshape(2, -1).T / 8
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] = np.random.default_rng(0).uniform(0.04, 0.96, (49, 2))
    mesh = from_arrays(COMM, points, Delaunay(points).simplices)
    found = centre(mesh, boundary=CLAMPED, method={"degree": 3})
    assert found["value"] == pytest.approx(1.265319087e-3, rel=0.02)
    assert not found["notes"]
    assert "bubbles" in centre(mesh, boundary=CLAMPED, method={"smoother": "full"})["notes"][0]
