"""The multigrid: few iterations on any mesh, and the answer of a direct solve."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay
from support.cases import (
    COMM,
    ROOT,
    largest,
    method_on,
    random_unknowns,
    report,
    report_on,
    system_of,
)
from support.meshes import distorted, from_arrays

from qopt_mpi.errors import InputError, SolverError
from qopt_mpi.linalg import products
from qopt_mpi.linalg.lower_triangle import LowerTriangle
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.refine import bisect, rebalance
from qopt_mpi.preconditioners.plate import multigrid

pytestmark = pytest.mark.mpi

CLAMPED = [{"on": "all", "type": "clamped"}]
CANTILEVER = [{"where": "x < 1e-9", "type": "clamped"}]
ITERATIVE = {"problem": "plate", "solver": {"type": "iterative"}}


def grid(n):
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    corner = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    return points, np.concatenate([corner + np.array([0, step, n + 2]) for step in (1, n + 1)])


def slit():
    points, cells = grid(48)
    x, y = points[cells].transpose(2, 0, 1)
    upper = (y == 0.5) & (x > 0.3) & (y.mean(axis=1, keepdims=True) > 0.5)
    return from_arrays(COMM, np.r_[points, points], cells + upper * len(points))


def graded():
    """A quarter ring whose cells grow 23-fold with the radius."""
    points, cells = grid(48)
    points = np.r_[points, points[49:] + np.array([1, 0])]
    place = np.exp(np.pi / 2 * (points @ [1, 1j]))
    return from_arrays(COMM, np.c_[place.real, place.imag], np.r_[cells, cells + 48 * 49])


def irregular():
    points = grid(40)[0]
    inner = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points = points + inner * np.random.default_rng(0).uniform(-0.45, 0.45, points.shape) / 40
    return from_arrays(COMM, points, Delaunay(points).simplices)


def check(solve, most, least=4):
    found, direct = (solve({"type": kind}) for kind in ("iterative", "direct"))
    # Fewer iterations would mean that all was left to the factorisation.
    assert least <= found["solver"]["iterations"] <= most
    assert found["work"] == pytest.approx(direct["work"], rel=1e-7)


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": CLAMPED, "method": {"penalty": 20}},
        {"boundary": [{"on": "all", "type": "simply-supported"}]},
        {"boundary": [*CANTILEVER, {"on": "ymax", "type": "symmetry"}]},
        {"boundary": [], "load": [{"type": "moment", "value": [["x*y", 0], [0, 1]]}]},
        {"boundary": CLAMPED, "mesh": {"box": [24, 24]}, "method": {"degree": 4}},
        {
            "boundary": [{"on": "walls", "type": "simply-supported"}],
            "mesh": {"file": ROOT / "meshes/floor-slab.msh", "refine": 1 + (COMM.size == 1)},
        },
    ],
    ids=["clamped", "supported", "cantilever", "free", "quartic", "refined"],
)
def test_every_kind_of_edge_takes_few_iterations(keys):
    keys = {"problem": "plate", "mesh": {"box": [51, 47]}, "material": {"poisson": 0.3}} | keys
    check(lambda solver: report(solver=solver, **keys), 20)


@pytest.mark.parametrize("make", [slit, graded, irregular])
def test_hard_meshes_take_few_iterations(make):
    mesh = make()
    check(lambda solver: report_on(mesh, problem="plate", boundary=CANTILEVER, solver=solver), 30)


@pytest.mark.usefixtures("either_path")
def test_a_rigidity_contrast_on_scattered_cells():
    mesh = distorted(COMM, 2, 48, scatter=True)
    keys = {"boundary": CANTILEVER, "material": {"regions": {"left": {"rigidity": 1e5}}}}
    check(lambda solver: report_on(mesh, problem="plate", solver=solver, **keys), 25)


@pytest.mark.usefixtures("either_path")
def test_repeated_rows_give_the_products_of_the_assembled_matrix():
    method = method_on(
        box_mesh(COMM, [110, 99], upper=[1, 0.9]), problem="plate", boundary=CANTILEVER
    )
    with PetscScope() as scope:
        system = system_of(method)
        levels = system.hierarchy(scope).levels
        assert all(level.matrix.getPythonContext().stencil for level in levels[:1])
        assert COMM.size > 1 or levels[1].matrix.getPythonContext().stencil
        above = system.matrix(scope)
        fine, image = map(scope.keep, above.createVecs())
        fine.array[:] = random_unknowns(method)
        found = scope.keep(image.duplicate())
        above.mult(fine, image)
        levels[0].matrix.mult(fine, found)
        assert largest(found.array - image.array) < 1e-12 * largest(image.array)
        for level, below in pairwise(levels[:-1]):
            coarse, fine = map(scope.keep, level.prolongation.createVecs())
            coarse.array[:] = np.random.default_rng(COMM.rank).normal(size=coarse.local_size)
            image, found, expected = (scope.keep(v.duplicate()) for v in (fine, coarse, coarse))
            level.prolongation.mult(coarse, fine)
            level.matrix.mult(fine, image)
            level.prolongation.multTranspose(image, expected)
            below.matrix.mult(coarse, found)
            assert largest(found.array - expected.array) < 1e-11 * largest(expected.array)


@pytest.mark.parametrize("degree", [2, 3])
def test_half_a_matrix_gives_its_products(degree, compile_kernels):
    compile_kernels()
    mesh = distorted(COMM, 2, 32)
    method = method_on(mesh, problem="plate", boundary=CLAMPED, method={"degree": degree})
    with PetscScope() as scope:
        system = system_of(method)
        hierarchy, whole = system.hierarchy(scope), system.matrix(scope)
        assert isinstance(hierarchy.levels[0].matrix.getPythonContext().stored, LowerTriangle)
        x, one, other = (scope.keep(whole.createVecRight()) for _ in range(3))
        x.array[:] = random_unknowns(method)
        whole.mult(x, one)
        hierarchy.levels[0].matrix.mult(x, other)
        assert largest(one.array - other.array) < 1e-12 * largest(one.array)


def test_a_mesh_with_as_many_splines_as_nodes():
    keys = {"problem": "plate", "mesh": {"box": [3, 7]}}
    held = [{"on": ["xmin", "xmax"], "type": "simply-supported"}]
    check(lambda solver: report(solver=solver, boundary=held, **keys), 20, least=1)


def test_iterations_do_not_grow_with_the_mesh():
    if COMM.size in (2, 3):
        pytest.skip("1 and 4 ranks are enough for this larger case")
    small, large = (report(mesh={"box": [n, n]}, boundary=CLAMPED, **ITERATIVE) for n in (50, 151))
    assert large["solver"]["iterations"] <= small["solver"]["iterations"] + 1


@pytest.mark.parametrize("kind", ["iterative", "direct"])
def test_rounding_does_not_spoil_a_stiff_tip(kind):
    """The matrix alone would leave an error of about 1e-3."""
    found = report_on(
        distorted(COMM, 2, 32),
        problem="plate",
        boundary=CANTILEVER,
        material={"regions": {"right": {"rigidity": 1e6}}},
        load=[{"type": "line-moment", "points": [[1, 0], [1, 1]], "value": 1}],
        solver={"type": kind},
    )
    assert found["work"] == pytest.approx(0.5 + 0.5e-6, rel=3e-7)


@pytest.mark.parametrize(("n", "kind"), [(4, "direct"), (30, "auto")])
def test_too_small_a_penalty_is_refused(n, kind):
    keys = {"problem": "plate", "mesh": {"box": [n, n]}, "boundary": CLAMPED}
    assert report(method={"penalty": 6}, solver={"type": kind}, **keys)["work"] > 0
    with pytest.raises(InputError, match="penalty is too small"):
        report(method={"penalty": 1.5}, solver={"type": kind}, **keys)


def test_a_product_whose_sums_cancel_on_the_way(either_path):
    rng = np.random.default_rng(0)
    left, right = (sparse.csr_matrix(rng.integers(-1, 2, (40, 40)) * 1.0) for _ in range(2))
    found = products.Product(COMM, 40)(left, right, 40)
    assert (found.toarray() == left.toarray() @ right.toarray()).all()
    assert found.nnz == np.count_nonzero(found.toarray())


def test_stacked_products_vanish_exactly_on_constants(either_path):
    scales = 10 ** np.random.default_rng(0).uniform(-2, 2, (9000, 1))
    second = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (9000, 9002), "csr")
    left, product = second.multiply(scales).T.tocsr(), products.Product(COMM, 9000)
    blocks = (product(left[run], second, 3) for run in (slice(0, 10), slice(10, 9002)))
    matrix, sizes = products.stack(9002, 10, blocks)
    assert abs(matrix - left @ second).max() < 1e-13 * sizes.max()
    assert not (matrix @ np.ones(9002)).any()
    assert sizes == pytest.approx(abs(matrix) @ np.ones(9002))


def test_long_rows_vanish_exactly_on_constants_too():
    """Rounding their many equal entries to a grid adds up, as at degree 6."""
    count = 1500
    scales = np.linspace(1, 7, count)[:, None]
    rows = sparse.csr_matrix(scales * (count * np.eye(count) - 1) / 3)
    assert not (products.stack(count, 10, [rows])[0] @ np.ones(count)).any()


@pytest.mark.parametrize("ranks", [1, 99], ids=["dissection", "library"])
def test_a_coarse_matrix_that_rounding_leaves_indefinite_does_no_harm(ranks, monkeypatch):
    monkeypatch.setattr(multigrid, "_MANY_RANKS", ranks)
    mesh = {"file": ROOT / "meshes/interface.msh", "refine": 1}
    expected = report(**ITERATIVE, boundary=CLAMPED, mesh=mesh)["work"]
    monkeypatch.setattr(multigrid, "_SHIFT", -1e-11)
    assert report(**ITERATIVE, boundary=CLAMPED, mesh=mesh)["work"] == pytest.approx(expected)


@pytest.mark.parametrize("make", [slit, graded, lambda: distorted(COMM, 2, 32, scatter=True)])
def test_dissection_stands_for_the_library_factorisation(make, monkeypatch):
    keys = {"boundary": CANTILEVER, **ITERATIVE}
    mesh = make()
    expected = report_on(mesh, **keys)
    monkeypatch.setattr(multigrid, "_MANY_RANKS", 1)
    monkeypatch.setattr(multigrid, "_WIDEST", 10**4)
    monkeypatch.delattr(multigrid, "_direct")
    found = report_on(mesh, **keys)
    assert found["solver"]["iterations"] == expected["solver"]["iterations"]
    assert found["work"] == pytest.approx(expected["work"], rel=1e-8)


def test_wide_blocks_are_left_to_the_library(monkeypatch):
    keys = {"mesh": {"box": [40, 40]}, "boundary": CLAMPED, **ITERATIVE}
    expected = report(**keys)["work"]
    monkeypatch.setattr(multigrid, "_MANY_RANKS", 1)
    monkeypatch.setattr(multigrid, "_WIDEST", -1)
    monkeypatch.delattr(multigrid.Dissection, "factorise")
    assert report(**keys)["work"] == pytest.approx(expected, rel=1e-9)


def test_cheap_levels_go_on_until_few_splines_are_left(monkeypatch):
    method = method_on(box_mesh(COMM, [64, 64]), problem="plate", boundary=CLAMPED)
    monkeypatch.setattr(multigrid, "_FEW", 30)
    sizes = []
    for cheap in (0, 0.5):
        monkeypatch.setattr(multigrid, "_CHEAP", cheap)
        with PetscScope() as scope:
            sizes.append(
                [level.matrix.size[0] for level in system_of(method).hierarchy(scope).levels]
            )
    short, long = sizes
    assert long[: len(short)] == short
    assert long[-1] < short[-1]


@pytest.mark.parametrize("apart", [0.25, 0.03], ids=["far apart", "in neighbouring cells"])
def test_columns_cost_about_two_solves_and_get_the_forces_of_a_factorisation(apart):
    places = [[0.1 + i * apart, 0.12 + j * 0.25] for i in range(4) for j in range(4)]
    keys = {"problem": "plate", "mesh": {"box": [48, 48]}, "boundary": []}
    found, direct = (
        report(support=[{"at": places}], solver={"type": kind}, **keys)
        for kind in ("iterative", "direct")
    )
    assert found["supports"][0]["force"] == pytest.approx(direct["supports"][0]["force"], abs=1e-6)
    assert found["energy_norm"] == pytest.approx(direct["energy_norm"], rel=1e-7)
    assert found["solver"]["iterations"] <= (30 if apart > 0.1 else 80)


def graded_towards(point, halvings):
    mesh = distorted(COMM, 2, 32)
    for _ in range(halvings):
        distances = np.linalg.norm(mesh.corners[mesh.owned] - point, axis=2).min(axis=1)
        near = distances < 2 * np.sqrt(mesh.volumes[mesh.owned])
        mesh = rebalance(bisect(mesh, 2 * near)).mesh
    return mesh


@pytest.mark.usefixtures("either_path")
def test_grading_by_a_million_at_a_support_at_most_doubles_the_iterations():
    keys = ITERATIVE | {"boundary": CANTILEVER}
    uniform, graded = (report_on(graded_towards([0, 0], n), **keys) for n in (0, 20))
    assert graded["solver"]["iterations"] <= 2 * uniform["solver"]["iterations"]
    assert graded["work"] == pytest.approx(1 / 20, rel=0.01)

    with pytest.raises(SolverError, match=r"cells at \(1, 1\) .* the plate, which moves there"):
        report_on(graded_towards([1, 1], 20), **keys)
