"""Iteration counts, and agreement with a factorisation."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM
from support.elastic_cases import mixed, solved, solved_on
from support.meshes import distorted, from_arrays, share

from qopt_mpi.errors import SolverError
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.tags import Tags
from qopt_mpi.solvers.options import defaults

ITERATIVE, DIRECT = {"type": "iterative"}, {"type": "direct"}
STEEL_IN_RUBBER = {
    "young": 3e6,
    "poisson": 0.4999,
    "regions": {"steel": {"young": 2e11, "poisson": 0.3}},
}


def iterations(report):
    return report["solver"]["iterations"]


@pytest.mark.mpi
@pytest.mark.parametrize("box", [[42, 42], [7, 7, 7]])
@pytest.mark.parametrize("held", ["all", "xmin"])
@pytest.mark.parametrize("lame, limit", [(1.5, 30), (1e7, 60)])
def test_iterations_are_few_in_any_units(box, held, lame, limit):
    def run(mu, length):
        mesh = {"box": box, "upper": [length] * len(box)}
        load = [{"type": "volume", "value": [f"1 + x*y / {length}^2"] * len(box)}]
        changes = {"mesh": mesh, "load": load, "boundary": [{"on": held}], "solver": ITERATIVE}
        return iterations(solved(len(box), lame, mu=mu, **changes))

    first, second = run(1e-6, 1e-3), run(2e11, 1e3)
    assert first <= limit
    assert abs(first - second) <= 1


@pytest.mark.parametrize("box", [[200, 4], [60, 2, 2]])
@pytest.mark.parametrize("lame, limit", [(1.5, 35), (1e7, 60)])
def test_a_slender_cantilever_converges(box, lame, limit):
    mesh = {"box": box, "upper": box}
    found = solved(len(box), lame, mesh=mesh, boundary=[{"on": "xmin"}], solver=ITERATIVE)
    assert iterations(found) <= limit
    assert found["work"] == pytest.approx(found["energy_norm"] ** 2, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "box, degree, lame",
    [
        ([6, 6, 2], 1, 1.5),
        ([3, 3, 1], 2, 1.5),
        ([4, 4, 1], 1, 1e5),
        ([8, 4], 1, 1.5),
        ([8, 4], 3, 1.5),
    ],
)
def test_a_sheet_of_flat_cells_bends_in_few_iterations(box, degree, lame):
    """The cells are 100 times as wide as thick, and one edge is on rollers."""
    mesh = {"box": box, "upper": [*box[:-1], box[-1] / 100]}
    held = [{"on": "xmin"}, {"on": "xmax", "components": ["x"]}]
    changes = {"mesh": mesh, "boundary": held, "method": {"degree": degree}}
    found = solved(len(box), lame, solver=ITERATIVE, **changes)
    assert iterations(found) <= 45
    assert found["work"] == pytest.approx(
        solved(len(box), lame, solver=DIRECT, **changes)["work"], rel=2e-4
    )


@pytest.mark.parametrize("degree, variant", [(2, "sip"), (2, "continuous"), (4, "continuous")])
def test_iterations_in_3d_are_flat(degree, variant):
    changes = {"boundary": [{"on": "xmin"}], "method": {"degree": degree, "variant": variant}}
    for n in 2, 6 - degree:
        changes |= {"mesh": {"box": [n + 1, n, n]}, "solver": ITERATIVE}
        assert iterations(solved(3, **changes)) <= 40
        assert variant != "sip" or iterations(solved(3, 1e7, **changes)) <= 100


@pytest.mark.mpi
def test_the_direct_solver_keeps_its_digits_in_the_incompressible_limit():
    changes = {"mesh": {"box": [100, 2], "upper": [50, 1]}, "boundary": [{"on": "xmin"}]}
    found, expected = (solved(2, 1e9, solver=s, **changes) for s in (DIRECT, ITERATIVE))
    assert found["solver"]["name"] == "direct"
    assert found["work"] == pytest.approx(expected["work"], rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("inverted", [False, True])
def test_steel_and_rubber_enclose_each_other(inverted):
    box = box_mesh(MPI.COMM_SELF, [24, 24])
    inside = (np.abs(3 * box.cells.centres() % 1 - 0.5) < 0.25).all(axis=1)
    cells = replace(box.cells, labels=np.where(inside == inverted, 1, 2).astype(np.int32))
    changes = {
        "material": STEEL_IN_RUBBER,
        "boundary": [{"on": "ymin"}],
        "output": {"probes": [[0.5, 0.5], [0.3, 0.9]]},
    }
    mesh = share(COMM, cells, Tags.disjoint(["rubber", "steel"]), box.face_tags)
    found, expected = (solved_on(mesh, solver=s, **changes) for s in (ITERATIVE, DIRECT))
    assert iterations(found) <= 70
    assert found["work"] == pytest.approx(expected["work"], rel=1e-6)
    for ours, theirs in zip(found["probes"], expected["probes"], strict=True):
        stress = np.array(theirs["stress"])
        assert np.abs(ours["stress"] - stress).max() < 1e-5 * np.abs(stress).max()


@pytest.mark.mpi
@pytest.mark.parametrize("dim, degree", [(2, 1), (3, 1), (2, 2), (2, 3), (2, 4)])
@pytest.mark.parametrize("lame", [1.5, 1e4])
def test_any_partition_gives_the_serial_direct_answer(dim, degree, lame):
    changes = {"method": {"degree": degree}, "boundary": mixed(dim, ["y^2"] * dim)}
    size = 9 - 2 * dim
    found = solved_on(distorted(COMM, dim, size, scatter=True), lame, solver=ITERATIVE, **changes)
    expected = solved_on(distorted(MPI.COMM_SELF, dim, size), lame, solver=DIRECT, **changes)
    assert found["dofs"] == expected["dofs"]
    assert found["energy_norm"] == pytest.approx(expected["energy_norm"], rel=1e-7)


@pytest.mark.parametrize("degree, limit", [(2, 35), (3, 50), (4, 50)])
def test_higher_degrees_do_not_slow_down_on_finer_meshes(degree, limit):
    changes = {"method": {"degree": degree, "penalty": 0}, "boundary": [{"on": "xmin"}]}
    assert iterations(solved(2, mesh={"box": [24, 24]}, solver=ITERATIVE, **changes)) <= limit


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("lame", [1.5, 1e7])
@pytest.mark.parametrize("components", [["x", "y"], ["x"]])
def test_one_cell_is_enough(degree, lame, components):
    exact = ["x + y", "-y"]
    found = solved_on(
        from_arrays(COMM, [[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]),
        lame,
        method={"degree": degree},
        boundary=[{"on": "all", "value": exact, "components": components}],
        load=[{"type": "exact"}],
        exact={"value": exact},
        solver=ITERATIVE,
    )
    assert found["errors"]["energy"] < 1e-6


@pytest.mark.parametrize("lame", [1.5, 1e7])
def test_no_load_gives_zero(lame):
    found = solved(2, lame, load=[], output={"probes": [[0.5, 0.5]]})
    assert found["energy_norm"] == found["probes"][0]["von_mises"] == 0


@pytest.mark.mpi
@pytest.mark.parametrize("lame", [1.5, 1e7])
def test_too_few_iterations_are_an_error(lame):
    with pytest.raises(SolverError, match="after 3 iterations"):
        solved(2, lame, solver={"max_iterations": 3})


@pytest.mark.parametrize(
    "lame, options, name",
    [
        (1.5, {"pc_type": "mg", "mg_coarse_pc_type": "jacobi"}, "cg+mg"),
        (1.5, {"ksp_type": "gmres"}, "gmres+mg"),
        (1e3, {"ksp_type": "bcgs"}, "bcgs+mg"),
        (1e3, {"pc_type": "lu"}, "cg+lu"),
    ],
)
def test_the_users_petsc_options_win(lame, options, name):
    with defaults(options):
        found = solved(2, lame)
    assert found["solver"]["name"] == name
    assert found["work"] == pytest.approx(solved(2, lame, solver=DIRECT)["work"], rel=1e-6)
