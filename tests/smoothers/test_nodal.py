"""The identities behind quasi-optimality, to rounding, on distorted meshes and any partition."""

import numpy as np
import pytest
from mpi4py import MPI
from support.cases import COMM, HELD, largest, method_on, random_unknowns, report_on, total
from support.meshes import distorted

from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.faces import face_batches
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.mesh import ghosts
from qopt_mpi.reference import lagrange, simplex_rule

pytestmark = pytest.mark.mpi
DEGREES = [(1, 1), (1, 4), (2, 1), (2, 2), (2, 3), (2, 6), (3, 1), (3, 2), (3, 4)]
MIXED = {
    "boundary": [{"on": ["xmin", "xmax"]}],
    "material": {"regions": {"right": {"conductivity": 30}}},
}


def smoothed_noise(dim, degree, smoother="full", averaging="mean", **keys):
    mesh = distorted(COMM, dim, {1: 6, 2: 4, 3: 2}[dim], scatter=True)
    settings = {"degree": degree, "smoother": smoother, "averaging": averaging}
    method = method_on(mesh, method=settings, **keys)
    sigma = method.space.field(random_unknowns(method))
    return method, sigma, method.smoother.apply(sigma).with_ghosts()


def largest_jump(method, smooth):
    jumps = [
        method.form.jumps.jump(smooth, faces).ravel()
        for faces in method.form.jumps.faces(method.form.basis)
    ]
    return largest(np.concatenate([[0.0], *jumps]))


@pytest.mark.parametrize("smoother", ["full", "first-order"])
@pytest.mark.parametrize(("dim", "degree"), DEGREES)
def test_the_smoother_is_conforming_and_conserves_moments(dim, degree, smoother):
    method, sigma, smooth = smoothed_noise(dim, degree, smoother)
    mesh, order, misfits = method.mesh, 2 * degree + dim, [np.zeros(1)]
    assert largest_jump(method, smooth) < 1e-10
    points, weights = simplex_rule(dim - 1, order)
    tests = lagrange(dim - 1, degree - 1).values(points).T * weights
    for faces in face_batches(mesh, ~mesh.boundary[mesh.owned], order):
        mean = sum(sigma.evaluate(side.cells, side.points) for side in faces.sides) / 2
        misfits.append(tests @ (smooth.evaluate(faces.first.cells, faces.first.points) - mean))
    if degree > 1:
        points, weights = simplex_rule(dim, order)
        difference = smooth.evaluate(mesh.owned, points) - sigma.evaluate(mesh.owned, points)
        misfits.append(lagrange(dim, degree - 2).values(points).T * weights @ difference)
    assert largest(np.concatenate([misfit.ravel() for misfit in misfits])) < 1e-12


@pytest.mark.parametrize("keys", [{}, {**MIXED, "averaging": "first"}], ids=["plain", "mixed"])
@pytest.mark.parametrize(("dim", "degree"), DEGREES)
def test_the_smoothed_stiffness_is_the_consistency_term(dim, degree, keys):
    method, sigma, smooth = smoothed_noise(dim, degree, **keys)
    form, mesh = method.form, method.mesh
    s = method.space.field(random_unknowns(method, 1))
    points, weights = simplex_rule(dim, 2 * degree + dim)
    difference = sigma.evaluate(mesh.owned, points, 1) - smooth.evaluate(mesh.owned, points, 1)
    stress = form.law(mesh.owned, points, s.evaluate(mesh.owned, points, 1))
    cells = total(stress * difference * np.outer(weights, mesh.volumes[mesh.owned]))
    faces = [
        (form.jumps.mean_flux(s, f) * form.jumps.jump(sigma, f) * f.weights).sum()
        for f in form.jumps.faces(form.basis)
    ]
    assert cells == pytest.approx(total(faces), rel=1e-10)
    assert abs(cells) > 1e-3


@pytest.mark.parametrize("smoother", ["full", "first-order", "averaging", "cell-moments"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_load_sees_the_transposed_smoother(dim, smoother):
    degree = 1 if smoother == "cell-moments" else 2
    method, sigma, smooth = smoothed_noise(dim, degree, smoother, **MIXED)
    mesh, smooth = method.mesh, smooth.coefficients[method.mesh.owned]
    load = Functional(mesh, method.smoother.basis, np.random.default_rng(2).random(smooth.shape))
    pulled = method.smoother.transpose(load).values
    assert total(pulled * sigma.coefficients[mesh.owned]) == pytest.approx(
        total(load.values * smooth)
    )


@pytest.mark.parametrize("variant", ["sip", "nip"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_matrix_is_the_form_by_quadrature(dim, variant):
    method = method_on(distorted(COMM, dim, 2), method={"degree": 3, "variant": variant}, **MIXED)
    unknowns = random_unknowns(method)
    expected = method.space.restrict(method.form.apply(method.space.field(unknowns)))
    with PetscScope() as scope:
        matrix = scope.keep(assemble(method.form, method.space))
        x, y = map(scope.keep, matrix.createVecs())
        x.array[:] = unknowns
        matrix.mult(x, y)
        assert largest(y.array - expected) < 1e-12 * largest(expected)


def kinked_error(dim, degree, smoother, variant="sip"):
    """The error for a continuous piecewise polynomial, whose load is no function."""
    u = f"abs(x - 0.5) * (1 + x + {'xyz'[dim - 1]}) ^ {degree - 1}"
    found = report_on(
        distorted(COMM, dim, 2 if dim == 3 else 4, scatter=True),
        method={"degree": degree, "smoother": smoother, "variant": variant},
        boundary=[{**HELD[0], "value": u}],
        load=[{"type": "exact"}],
        exact={"value": u},
        solver={"type": "direct"},
    )
    return found["errors"]["energy"] / found["energy_norm"]


@pytest.mark.parametrize(("smoother", "variant"), [("full", "sip"), ("first-order", "nip")])
@pytest.mark.parametrize(("dim", "degree"), DEGREES)
def test_a_solution_in_the_space_is_reproduced(dim, degree, smoother, variant):
    assert kinked_error(dim, degree, smoother, variant) < 1e-10


@pytest.mark.parametrize("smoother", ["none", "averaging"])
def test_without_the_bubbles_it_is_not(smoother):
    assert kinked_error(2, 2, smoother) > 1e-3


def test_a_ghost_layer_of_face_neighbours_alone_would_be_caught(monkeypatch):
    if COMM.size == 1:
        pytest.skip("one rank has no ghosts")
    whole, by_vertex = distorted(MPI.COMM_SELF, 2, 6), ghosts.shared_cells

    def by_face(comm, owned):
        owners = np.empty(whole.n_global, int)
        for rank, ids in enumerate(comm.allgather(owned.ids)):
            owners[ids] = rank
        cells, targets = by_vertex(comm, owned)
        beside = whole.ids[whole.neighbours[np.argsort(whole.ids)[owned.ids[cells]]]]
        keep = (owners[beside] == targets[:, None]).any(axis=1)
        return cells[keep], targets[keep]

    def jump():
        method = method_on(distorted(COMM, 2, 6, scatter=True))
        noise = np.sin(method.mesh.ids[:, None, None] * np.arange(1.0, 4))
        sigma = Field(method.mesh, method.form.basis, noise)
        return largest_jump(method, method.smoother.apply(sigma).with_ghosts())

    assert jump() < 1e-13
    monkeypatch.setattr(ghosts, "shared_cells", by_face)
    assert jump() > 1e-2
