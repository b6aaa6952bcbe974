"""Loads and probes count once, wherever they lie."""

import numpy as np
import pytest
from support.cases import COMM, poisson, report, report_on
from support.meshes import distorted

import qopt_mpi

pytestmark = pytest.mark.mpi
FREE_SIDES = [{"on": "xmin"}]


@pytest.mark.parametrize("at", [[0.5, 0.5], [0.5, 0.375], [0.375, 0.375], [1, 0.5], [1, 1]])
@pytest.mark.parametrize("smoother", ["full", "none"])
def test_a_point_load_does_the_work_of_its_probe(at, smoother):
    found = report(
        method={"smoother": smoother},
        boundary=FREE_SIDES,
        load=[{"type": "point", "value": 3, "at": at}],
        output={"probes": [at]},
    )
    assert found["total_load"] == pytest.approx(3)
    assert found["work"] == pytest.approx(3 * found["probes"][0]["value"])


def test_a_line_along_faces_is_the_load_on_those_faces():
    line = {"type": "line", "value": "1 + y^2", "points": [[0.5, 0], [0.5, 0.3], [0.5, 1]]}
    face = {"type": "face", "value": "1 + y^2", "where": "abs(x - 0.5) < 1e-9"}
    mesh = distorted(COMM, 2, 4, scatter=True)
    works = [report_on(mesh, load=[load])["work"] for load in (line, face)]
    assert works[0] == pytest.approx(works[1], rel=1e-11)


@pytest.mark.parametrize("level", [0.5, 0.37])
def test_a_surface_is_the_divergence_of_a_step(level, tmp_path):
    a, b, c, d = ([level, y, z] for y, z in ((0, 0), (1, 0), (1, 1), (0, 1)))
    path = COMM.bcast(tmp_path / "sheet.stl")
    if COMM.rank == 0:
        loops = ("".join("vertex {} {} {}\n".format(*p) for p in t) for t in ([a, b, c], [a, c, d]))
        facets = "".join(f"facet normal 1 0 0\nouter loop\n{v}endloop\nendfacet\n" for v in loops)
        path.write_text(f"solid sheet\n{facets}endsolid sheet\n")
    keys = {"mesh": {"box": [100, 1, 1]}, "boundary": FREE_SIDES, "solver": {"type": "direct"}}
    for source in ({"triangles": [[a, b, c], [a, c, d]]}, {"file": path}):
        load = [{"type": "surface", "value": 2, **source}]
        found = report(load=load, exact={"value": f"2 * min(x, {level})"}, **keys)
        assert found["errors"]["energy"] < 1e-8


def test_quadrature_raises_the_degree_of_exact_data():
    def integral(**more):
        load = [{"type": "volume", "value": "13 * x^12", **more}]
        return report(mesh={"box": [1, 1]}, load=load)["total_load"]

    assert integral(quadrature=12) == pytest.approx(1, abs=1e-13)
    assert integral() != pytest.approx(1, abs=1e-4)


def test_callables_are_loads():
    by_text = report(load=[{"type": "flux", "value": ["sin(x)", "y"]}])
    by_function = report(load=[{"type": "flux", "value": lambda x: [np.sin(x[0]), x[1]]}])
    assert by_function["work"] == pytest.approx(by_text["work"], rel=1e-12)


def test_a_callable_that_raises_in_one_corner_stops_all_ranks():
    def load(x):
        if (x.sum(axis=0) > 1.8).any():
            raise KeyError("corner")
        return 1.0

    with pytest.raises(qopt_mpi.InputError, match=r"load\[0\].value.*KeyError.*corner"):
        qopt_mpi.solve(poisson(load=[{"type": "volume", "value": load}]))


def test_a_face_load_on_the_cells_of_a_shell():
    mesh = distorted(COMM, 2, 2)
    found = report_on(mesh, load=[{"type": "face", "on": "left", "value": 4}])
    assert found["total_load"] == pytest.approx(2)
    assert "on their area" in found["notes"][0]


@pytest.mark.parametrize(
    ("problem", "material", "value", "weight"),
    [
        ("elasticity", {"density": 3, "regions": {"left": {"density": 5}}}, [0, -2], [0, -8]),
        ("elasticity", {"density": "6*x^2"}, ["x", 0], [1.5, 0]),
        ("plate", {"density": 3, "thickness": 0.1}, 10, 3),
        ("plate", {"density": 3, "thickness": "0.1 + 0.2*y"}, 10, 6),
    ],
)
def test_gravity_is_the_weight(problem, material, value, weight):
    found = report_on(
        distorted(COMM, 2, 2),
        problem=problem,
        material={"young": 1, "poisson": 0.2, **material},
        boundary=[{"on": "xmin", "type": "clamped" if problem == "plate" else "dirichlet"}],
        load=[{"type": "gravity", "value": value}],
    )
    assert found["total_load"] == pytest.approx(weight)


@pytest.mark.parametrize("regions", [{}, {"left": {"density": 1}}])
def test_gravity_needs_a_density_everywhere(regions):
    with pytest.raises(qopt_mpi.InputError, match=r"needs material\.density"):
        report_on(
            distorted(COMM, 2, 2),
            problem="elasticity",
            material={"young": 1, "poisson": 0.2, "regions": regions},
            load=[{"type": "gravity", "value": [0, -1]}],
        )
