"""The Crouzeix-Raviart spaces against their definition, and the matrices on them."""

import numpy as np
import pytest
from scipy.special import eval_legendre
from support.cases import COMM
from support.elastic_cases import dense, elastic_method
from support.meshes import distorted, from_arrays

from qopt_mpi.fem.assembly import assemble
from qopt_mpi.fem.terms import Pin
from qopt_mpi.reference import on_face, simplex_rule


def squares(picture):
    """Two slightly skewed triangles for each # of the rows."""
    width = len(picture[0]) + 1
    corners = [
        i * width + j for i, row in enumerate(picture) for j, c in enumerate(row) if c == "#"
    ]
    cells = [[k, k + step, k + width + 1] for k in corners for step in (1, width)]
    y, x = np.divmod(np.arange(width * (len(picture) + 1)), width)
    return from_arrays(COMM, np.column_stack([x, y + 0.1 * np.sin(x + 2 * y)]), cells)


def jump_constraints(method):
    """The moments up to degree p - 1 of each jump on Σ, as rows over the broken polynomials."""
    mesh, basis = method.mesh, method.form.basis
    points, weights = simplex_rule(1, 2 * basis.degree)
    tests = eval_legendre(np.arange(basis.degree)[:, None], 2 * points[:, 1] - 1) * weights
    traces = [tests @ basis.values(on_face(points, face)) for face in range(3)]
    rows = []
    for cell, face, component in np.ndindex(mesh.n_owned, 3, 2):
        row = np.zeros((basis.degree, mesh.n_owned, 2, basis.size))
        row[:, cell, component] = traces[face]
        if (other := mesh.opposite[cell, face]) >= 0:
            row[:, other // 3, component] -= traces[other % 3]
        if other >= 0 or method.essential[cell, face, component]:
            rows.append(row.reshape(basis.degree, -1))
    return np.vstack(rows)


BLOCK, RING, PARTS = ["##", "##"], ["###", "#.#", "###"], ["#.#", "#.#", ".#."]
LEFT = {"where": "x < 0.01"}
# The last number counts, over both components, the closed chains of edges that end on free
# boundaries only and bound nothing. Each is a function of even degree with no local basis.
DOMAINS = {
    "held": (BLOCK, [{"on": "all"}], 0),
    "free": (BLOCK, [], 0),
    "one side": (BLOCK, [LEFT], 0),
    "rollers": (BLOCK, [LEFT | {"components": ["x"]}], 0),
    "parts": (PARTS, [LEFT], 0),
    "two sides": (BLOCK, [LEFT, {"where": "x > 1.99", "components": ["y"]}], 1),
    "held hole": (RING, [{"on": "all"}], 2),
    "free hole": (RING, [], 2),
}


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("name", DOMAINS)
def test_the_basis_spans_the_null_space_of_the_jumps(name, degree):
    picture, boundary, cycles = DOMAINS[name]
    method = elastic_method(squares(picture), boundary=boundary, method={"degree": degree})
    space, constraints = method.space, jump_constraints(method)
    functions = np.array([space.field(unit).coefficients.ravel() for unit in np.eye(space.size)])
    assert np.abs(constraints @ functions.T).max() < 1e-12
    assert np.linalg.matrix_rank(functions, 1e-8) == space.size
    nullity = constraints.shape[1] - np.linalg.matrix_rank(constraints, 1e-8)
    assert nullity == space.size + (0 if degree % 2 else cycles)


@pytest.mark.parametrize(
    "dim, degree, penalty", [(2, 1, 2), (3, 1, 2), (2, 2, 0), (2, 3, 0), (2, 4, 0), (2, 2, 2)]
)
def test_a_free_body_has_just_the_rigid_motions_as_zero_modes(dim, degree, penalty):
    method = elastic_method(
        distorted(COMM, dim, 2), boundary=[], method={"degree": degree, "penalty": penalty}
    )
    form = method.form.without(Pin)
    eigenvalues = np.linalg.eigvalsh(dense(assemble(form, method.space)))
    rigid = 3 * dim - 3
    assert np.abs(eigenvalues[:rigid]).max() < 1e-12 < 1e-4 < eigenvalues[rigid]
    assert method.null_space.counts.tolist() == [rigid]
