"""Each compiled kernel against the general code that it stands in for."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, largest, load_case, method_on, report_on, shaped, system_of
from support.elastic_cases import elastic_method, mixed, rollers, solved_on, two_materials
from support.meshes import distorted, from_arrays

from qopt_mpi.errors import InputError
from qopt_mpi.fast.sweeps import CompiledSweeps
from qopt_mpi.fem.assembly import assemble
from qopt_mpi.jit import compiler
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.nodes import connected_parts, shared_nodes
from qopt_mpi.solvers.eisenstat import EisenstatCycle

pytestmark = pytest.mark.mpi
BOUNDARIES = [mixed, rollers, lambda dim: [], lambda dim: [{"on": "all"}]]


def product(matrix, scope):
    """The matrix times a vector that is the same for every matrix of its shape."""
    x, y = map(scope.keep, matrix.createVecs())
    x.array[:] = np.sin(np.arange(*x.getOwnershipRange()) ** 2)
    matrix.mult(x, y)
    return y.array.copy()


def assert_close(found, expected):
    assert largest(found - expected) <= 1e-12 * largest(expected)


def matrices(levels, scope):
    found = [each for level in levels for each in (level.matrix, level.prolongation) if each]
    return [product(matrix, scope) for matrix in found]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_topology_is_the_same(dim, compile_kernels):
    def topology():
        mesh = distorted(COMM, dim, 4, scatter=True)
        joined = mesh.cells.labels[:, None] == mesh.across(mesh.cells.labels)
        nodes = [shared_nodes(mesh, p, faces).labels for p in (1, 3) for faces in (None, joined)]
        return mesh.library, [mesh.opposite, *nodes, *connected_parts(mesh, joined)]

    unused, expected = topology()
    compile_kernels()
    library, found = topology()
    assert unused is None
    assert library is not None
    assert all(map(np.array_equal, found, expected))


def test_a_face_of_three_cells_is_refused(compile_kernels):
    compile_kernels()
    points = [[0, 0], [1, 0], [0, 1], [0, -1], [1, 1]]
    with pytest.raises(InputError, match="three or more"):
        from_arrays(COMM, points, [[0, 1, 2], [0, 1, 3], [0, 1, 4]])


def test_a_vertex_of_very_many_cells(compile_kernels):
    compile_kernels()
    turn, rim = np.linspace(0, 2 * np.pi, 700, endpoint=False), np.arange(700)
    points = np.vstack([[0, 0], np.column_stack([np.cos(turn), np.sin(turn)])])
    cells = np.column_stack([0 * rim, 1 + rim, 1 + np.roll(rim, 1)])
    assert from_arrays(MPI.COMM_SELF, points, cells).boundary.sum() == 700


@pytest.mark.parametrize("boundary", [[{"on": "xmin"}], []])
@pytest.mark.parametrize(("dim", "degree"), [(1, 3), (2, 1), (2, 4), (3, 2)])
def test_the_levels_of_poisson_are_the_same(dim, degree, boundary, compile_kernels, monkeypatch):
    monkeypatch.setattr("qopt_mpi.preconditioners.poisson.levels_need_entries", lambda: True)
    mesh = distorted(COMM, dim, 2 + 2 * (dim < 3), scatter=True)
    material = {"regions": {"right": {"conductivity": 7}}}
    method = method_on(mesh, method={"degree": degree}, material=material, boundary=boundary)
    with PetscScope() as scope:
        expected = matrices(system_of(method).hierarchy(scope).levels, scope)
        compile_kernels()
        found = matrices(system_of(method).hierarchy(scope).levels, scope)
    assert len(found) >= 3
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_levels_of_elasticity_are_the_same(dim, boundary, compile_kernels):
    mesh = distorted(COMM, dim, 6 - dim, scatter=True)
    method = elastic_method(mesh, boundary=boundary(dim), material=two_materials())

    def sweeps(scope):
        levels = system_of(method).hierarchy(scope)
        cycle, found = (
            EisenstatCycle(replace(levels, coarse=[]), scope),
            matrices(levels.coarse, scope),
        )
        x, y, z = (scope.keep(cycle.diagonal.duplicate()) for _ in "xyz")
        x.array[:] = np.sin(np.arange(*x.getOwnershipRange()) ** 2)
        cycle.mult(None, x, y)
        found.append(y.array.copy())
        levels.splitting.above(x, z)
        levels.splitting.below(z, x, y)
        return levels.splitting, [*found, y.array.copy(), np.array([cycle.energy(x)])]

    with PetscScope() as scope:
        expected = sweeps(scope)[1]
        compile_kernels()
        splitting, found = sweeps(scope)
        general = product(scope.keep(assemble(method.form, method.space)), scope)
    x = np.sin(np.arange(method.space.start, method.space.start + method.space.size) ** 2)
    assert isinstance(splitting.part, CompiledSweeps)
    assert found[-1][0] == pytest.approx(COMM.allreduce(x @ general), rel=1e-12)
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("lame", [1.5, 1e5])
@pytest.mark.parametrize("dim", [2, 3])
def test_elasticity_has_the_same_answer(dim, lame, compile_kernels):
    keys = {"boundary": mixed(dim, ["0.1*y"] * dim), "solver": {"type": "iterative", "rtol": 1e-10}}
    expected = solved_on(distorted(COMM, dim, 10 - 2 * dim), lame, **keys)
    compile_kernels()
    found = solved_on(distorted(COMM, dim, 10 - 2 * dim), lame, **keys)
    assert found["energy_norm"] == pytest.approx(expected["energy_norm"], rel=1e-8)
    assert abs(found["solver"]["iterations"] - expected["solver"]["iterations"]) <= 2


@pytest.mark.parametrize("problem", ["poisson", "elasticity", "plate"])
def test_without_a_compiler_the_answer_is_the_same(problem, monkeypatch, allow_fallback):
    keys = {
        "problem": problem,
        "material": {"mu": 1, "lambda": 1} if problem == "elasticity" else {},
        "boundary": [{"on": "all", "type": "clamped" if problem == "plate" else "dirichlet"}],
        "load": [{"type": "point", "at": [0.3, 0.4], "value": [1, 2] if problem[0] == "e" else 1}],
        "solver": {"type": "iterative"},
    }
    expected = report_on(distorted(COMM, 2, 6), **keys)["work"]
    monkeypatch.setattr(compiler, "WORTHWHILE_UNKNOWNS", 0)
    monkeypatch.setenv("QOPT_CC", "no-such-compiler")
    assert report_on(distorted(COMM, 2, 6), **keys)["work"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("problem", "dim", "degree", "smoother"),
    [
        (problem, dim, degree, smoother)
        for problem, dim, degree in [
            ("poisson", 1, 2),
            ("poisson", 2, 3),
            ("poisson", 3, 1),
            ("elasticity", 3, 1),
        ]
        for smoother in ("full", "averaging", "cell-moments" if degree == 1 else "first-order")
    ],
)
def test_the_right_side_is_the_same(problem, dim, degree, smoother, compile_kernels):
    vector = problem == "elasticity"
    value, points = ["1 + x*x"] * dim if vector else "1 + x*x", np.eye(4, dim) * 0.7 + 0.1
    case = shaped(
        mesh := distorted(COMM, dim, 2 + 2 * (dim < 3), scatter=True),
        problem=problem,
        method={"degree": degree, "smoother": smoother},
        material=two_materials() if vector else {"regions": {"right": {"conductivity": 7}}},
        boundary=mixed(dim) if vector else [{"on": "xmin"}],
        load=[
            {"type": "volume", "value": value},
            {"type": "point", "value": value, "at": points.tolist()},
            {"type": "line", "value": value, "points": points[[0, 3]].tolist()},
        ],
    )
    expected = load_case(case, mesh).right_side
    compile_kernels()
    assert_close(load_case(case, mesh).right_side, expected)


@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_every_vector_width_gives_the_same_answer(lanes, compile_kernels, monkeypatch):
    keys = {
        "boundary": [{"on": "xmin"}],
        "load": [{"type": "volume", "value": "1 + x*y"}],
        "solver": {"type": "iterative", "rtol": 1e-12},
    }
    expected = report_on(distorted(COMM, 2, 7), **keys)["work"]
    compile_kernels()
    for module in ("smoothers.nodal", "jit.compiler"):
        monkeypatch.setattr(f"qopt_mpi.{module}.LANES", lanes)
    assert report_on(distorted(COMM, 2, 7), **keys)["work"] == pytest.approx(expected, rel=1e-11)
