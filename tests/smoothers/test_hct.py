"""The identities behind quasi-optimality, to rounding, with every kind of edge."""

import numpy as np
import pytest
from support.cases import COMM, largest, method_on, random_unknowns, report_on, system_of, total
from support.meshes import distorted

from qopt_mpi.fem.faces import contract, face_batches
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.quadrature import cell_batches
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.reference import lagrange

pytestmark = pytest.mark.mpi

# The side "ymax" is free.
EDGES = [
    {"on": "xmin", "type": "clamped"},
    {"on": "ymin", "type": "simply-supported"},
    {"on": "xmax", "type": "symmetry"},
]
MATERIAL = {"rigidity": 2, "poisson": 0.3, "regions": {"right": {"rigidity": 9, "poisson": -0.2}}}
KINDS = [
    (2, "hct", "mean"),
    (2, "hct", "first"),
    (2, "full", "first"),
    (3, "full", "mean"),
    (3, "hct", "mean"),
]


def plate(degree=2, smoother="auto", averaging="mean", boundary=EDGES):
    return method_on(
        distorted(COMM, 2, 4, scatter=True),
        problem="plate",
        boundary=boundary,
        material=MATERIAL,
        method={"degree": degree, "smoother": smoother, "averaging": averaging},
    )


def energy(form, first, second):
    batches = cell_batches(form.mesh, second.basis, first.basis.degree + second.basis.degree)
    return total(
        [
            (form.law(b.cells, b.points, first.evaluate(b.cells, b.points, 2)) * b.weights).ravel()
            @ second.evaluate(b.cells, b.points, 2).ravel()
            for b in batches
        ]
    )


@pytest.fixture(
    scope="module",
    params=[*KINDS, (4, "full", "first"), (4, "hct", "mean"), (6, "hct", "mean")],
    ids=str,
)
def smoothed(request):
    method = plate(*request.param)
    field = method.space.field(random_unknowns(method))
    return method, field, method.smoother.apply(field).with_ghosts()


def test_it_is_c1_and_held(smoothed):
    method, _, result = smoothed
    mesh, basis, misfits = method.mesh, result.basis, [0.0]
    for faces in face_batches(mesh, np.ones((mesh.n_owned, 3), bool), 2 * basis.degree):
        value, slope = (
            sum(side.sign * result.evaluate(side.cells, side.points, k) for side in faces.sides)
            for k in (0, 1)
        )
        if faces.on_boundary:
            where = faces.first.cells, faces.first.face
            value = value * method.deflected[where]
            slope = contract(slope, faces.normals) * method.sloped[where]
        misfits += [np.abs(value).max(), np.abs(slope).max() / 100]
    # The three pieces of a cell have equal values and gradients at the nodes that they share.
    one, other = np.nonzero(np.isclose(basis.nodes[:, None], basis.nodes).all(axis=2))
    jets = result.coefficients[:, 0] @ np.array(
        [np.eye(basis.size), *basis.derivatives / 100]
    ).swapaxes(1, 2)
    misfits.append(np.abs(jets[..., one] - jets[..., other]).max(initial=0))
    assert largest(misfits) < 2e-11 * largest(result.coefficients)


def test_it_keeps_vertex_values_and_mean_slopes(smoothed):
    method, field, result = smoothed
    mesh, rigidity = method.mesh, method.scale
    difference = result.evaluate(mesh.owned, np.eye(3)) - field.evaluate(mesh.owned, np.eye(3))
    assert largest(difference) < 1e-11
    misfits = [0.0]
    for faces in face_batches(mesh, ~method.sloped[mesh.owned], result.basis.degree):
        weights = [rigidity[side.cells] for side in faces.sides]
        mean = sum(
            weight / sum(weights) * field.evaluate(side.cells, side.points, 1)
            for weight, side in zip(weights, faces.sides, strict=True)
        )
        gap = contract(
            result.evaluate(faces.first.cells, faces.first.points, 1) - mean, faces.normals
        )
        misfits.append(np.abs((gap * faces.weights).sum(axis=1)).max())
    assert largest(misfits) < 1e-9


def identity_gap(method, field, result):
    form, other = method.form, method.space.field(random_unknowns(method, 1))
    fluxes = [
        (form.jumps.mean_flux(other, faces) * form.jumps.jump(field, faces) * faces.weights).sum()
        for faces in form.jumps.faces(form.basis)
    ]
    gap = energy(form, other, result) - energy(form, other, field) + total(fluxes)
    return abs(gap) / energy(form, other, other)


def test_the_identity_holds(smoothed):
    assert identity_gap(*smoothed) < 1e-11


def test_averaging_alone_breaks_it():
    method = plate(smoother="averaging")
    field = method.space.field(random_unknowns(method))
    assert identity_gap(method, field, method.smoother.apply(field)) > 1e-4


def test_the_transpose_is_the_transpose(smoothed):
    method, _, result = smoothed
    mesh = method.mesh
    values = np.random.default_rng(COMM.rank).normal(size=(mesh.n_owned, 1, result.basis.size))
    pulled = method.space.restrict(
        method.smoother.transpose(Functional(mesh, result.basis, values))
    )
    expected = total(values * result.coefficients[mesh.owned])
    assert total(pulled * random_unknowns(method)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_the_matrix_is_the_form(degree):
    method = plate(degree)
    unknowns = random_unknowns(method)
    for form in (method.form, method.form.norm()):
        with PetscScope() as scope:
            matrix = system_of(method, form).matrix(scope)
            argument, image = map(scope.keep, matrix.createVecs())
            argument.array[:] = unknowns
            matrix.mult(argument, image)
            expected = method.space.restrict(form.apply(method.space.field(unknowns)))
            assert largest(image.array - expected) < 1e-12 * largest(expected)


@pytest.mark.parametrize(("degree", "smoother", "averaging"), [*KINDS, (4, "hct", "mean")])
def test_a_quadratic_deflection_is_reproduced(degree, smoother, averaging):
    def deflection(x):
        return 1 + x[0] - 2 * x[1] + x[0] ** 2 + 3 * x[0] * x[1] - 2 * x[1] ** 2

    formula = "1 + x - 2*y + x^2 + 3*x*y - 2*y^2"
    value = formula if averaging == "first" else deflection
    x, y = points = np.array([[0, 0], [0.01, 0.4], [0.3, 0], [1, 1], [0.99, 0.6], [0.6, 0.7]]).T
    report = report_on(
        distorted(COMM, 2, 4),
        problem="plate",
        material={"rigidity": 2, "poisson": 0.25},
        method={"degree": degree, "smoother": smoother, "averaging": averaging},
        boundary=[
            EDGES[0] | {"value": value, "slope": "-1 - 3*y"},
            EDGES[1] | {"value": value},
            EDGES[2] | {"slope": "3 + 3*y"},
        ],
        load=[{"type": "exact"}],
        exact={"value": formula},
        solver={"rtol": 1e-12},
        output={"probes": points.T},
    )
    found = {
        key: np.array([probe[key] for probe in report["probes"]]) for key in report["probes"][0]
    }
    assert report["errors"]["energy"] < 1e-8
    assert found["value"] == pytest.approx(deflection(points), abs=1e-9)
    assert (
        pytest.approx(np.array([1 + 2 * x + 3 * y, 3 * x - 2 - 4 * y]), abs=1e-8)
        == found["slope"].T
    )
    assert found["moments"] == pytest.approx(np.tile([[-2, -4.5], [-4.5, 7]], (6, 1, 1)), abs=1e-7)


@pytest.mark.parametrize(("smoother", "exact"), [("hct", True), ("full", True), ("none", False)])
def test_a_rough_solution_in_the_space_is_found(smoother, exact):
    report = report_on(
        distorted(COMM, 2, 4),
        problem="plate",
        method={"smoother": smoother},
        boundary=EDGES[:1],
        load=[{"type": "exact"}],
        exact={"value": "max(x - 0.5, 0)^2"},
    )
    assert (report["errors"]["energy"] < 1e-7) == exact


def test_the_free_motions_are_kept():
    method = plate(3, boundary=[])
    mesh, basis = method.mesh, lagrange(2, 3)
    x, y = mesh.points(slice(None), basis.nodes)
    result = method.smoother.apply(Field(mesh, basis, (1 + 2 * x - y).T[:, None]))
    x, y = mesh.points(mesh.owned, result.basis.nodes)
    assert largest(result.coefficients[:, 0] - (1 + 2 * x - y).T) < 1e-11
