"""What the smoothers conserve, to rounding, on distorted meshes with scattered cells."""

import numpy as np
import pytest
from support.cases import COMM, largest, random_unknowns, total
from support.elastic_cases import elastic_method, mixed, two_materials
from support.meshes import distorted

from qopt_mpi.fem.derivatives import divergence
from qopt_mpi.fem.faces import face_batches
from qopt_mpi.fem.fields import Functional
from qopt_mpi.reference import lagrange, on_face, simplex_rule

pytestmark = pytest.mark.mpi

LOWEST = [(dim, 1, name) for dim in (2, 3) for name in ("full", "divergence", "cell-moments")]
CONSERVING = [*LOWEST, (2, 2, "full"), (2, 3, "full"), (2, 4, "full")]


def smoothed_pair(dim, degree, smoother, value=0):
    """A method, a random function with its boundary values, and that function smoothed."""
    method = elastic_method(
        distorted(COMM, dim, 6 - dim, scatter=True),
        boundary=mixed(dim, value),
        material=two_materials(),
        method={"degree": degree, "smoother": smoother},
    )
    rough = method.solution(random_unknowns(method))
    return method, rough, method.smoother.apply(rough, boundary_values=True)


@pytest.mark.parametrize("dim, degree, smoother", CONSERVING)
def test_the_smoothed_function_is_conforming_and_has_the_same_moments(dim, degree, smoother):
    method, rough, smooth = smoothed_pair(dim, degree, smoother)
    mesh, scale = method.mesh, largest(smooth.coefficients)
    points, weights = simplex_rule(dim - 1, 2 * degree + dim)
    tests = lagrange(dim - 1, degree - 1).values(points).T * weights
    for face in range(dim + 1):
        inside = on_face(points, face)
        values = smooth.evaluate(mesh.owned, inside)
        assert largest(tests @ (values - rough.evaluate(mesh.owned, inside))) < 1e-13 * scale
        held = method.essential[mesh.owned, face].T[:, None]
        assert largest(values * held) < 1e-12 * scale

    everywhere = smooth.with_ghosts()
    inner = face_batches(mesh, ~mesh.boundary[mesh.owned], 4)
    jumps = [np.abs(method.form.jumps.jump(everywhere, faces)).max() for faces in inner]
    assert largest(jumps) < 1e-12 * scale

    # So a(s, Eσ) = a(s, σ) on each cell, for every broken polynomial s.
    points, weights = smooth.basis.rule(2 * degree + dim)
    tests = lagrange(dim, degree - 1).values(points).T * weights
    slopes = smooth.evaluate(mesh.owned, points, 1)
    assert largest(tests @ (slopes - rough.evaluate(mesh.owned, points, 1))) < 1e-13 * largest(
        slopes
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("smoother, conserved", [("divergence", True), ("full", False)])
def test_the_divergence_is_conserved_at_every_point(dim, smoother, conserved):
    method, rough, smooth = smoothed_pair(dim, 1, smoother, ["sin(3*y)"] * dim)
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 40)
    found = np.einsum("iiqn->nq", smooth.evaluate(method.mesh.owned, points, 1))
    expected = divergence(rough).coefficients[method.mesh.owned, 0]
    assert (largest(found - expected) < 1e-12 * largest(expected)) == conserved


@pytest.mark.parametrize("dim", [2, 3])
def test_cell_means_are_conserved(dim):
    method, rough, smooth = smoothed_pair(dim, 1, "cell-moments")
    means = smooth.coefficients @ smooth.basis.mass.sum(axis=0)
    assert largest(means - rough.coefficients[method.mesh.owned].mean(axis=2)) < 1e-13


@pytest.mark.parametrize("dim, degree, smoother", [*CONSERVING, (2, 1, "averaging")])
def test_the_load_uses_the_transpose(dim, degree, smoother):
    method, _, smooth = smoothed_pair(dim, degree, smoother)
    values = np.random.default_rng(COMM.rank).normal(size=smooth.coefficients.shape)
    right_side = method.right_side(
        method.smoother.transpose(Functional(method.mesh, smooth.basis, values))
    )
    expected = total(values * smooth.coefficients)
    assert total(right_side * random_unknowns(method)) == pytest.approx(expected, rel=1e-11)
