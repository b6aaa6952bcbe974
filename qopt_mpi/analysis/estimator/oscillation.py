"""The part of ‖R‖² that is too fine for the bubbles: that of loads which are rough in a cell."""

from collections.abc import Iterable

import numpy as np

from qopt_mpi.arrays import FloatArray, compact
from qopt_mpi.fem.faces import spread
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.quadrature import piece_batches, rule_batches
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.loads.exact import ExactLoad
from qopt_mpi.loads.functionals import Load, PieceLoad
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.search.pieces import Pieces
from qopt_mpi.parallel import together
from qopt_mpi.reference import lagrange, simplex_rule

# A piece within this barycentric distance of a face lies on it.
_ON_FACE = 1e-9


def oscillation(term: Stiffness, form: Form, loads: Iterable[Load]) -> FloatArray:
    """Its square for each owned cell, in the energy of `term`. Collective."""
    mesh = form.mesh
    squares = np.zeros(mesh.n_owned)
    with together(mesh.comm):
        for load in loads:
            if isinstance(load, ExactLoad):
                _add_flux(squares, term, form, load)
            elif isinstance(load, PieceLoad) and load.pieces.corners.shape[1] == mesh.dim:
                _add_kinks(squares, term, form, load)
    return squares


def _add_kinks(squares: FloatArray, term: Stiffness, form: Form, load: PieceLoad) -> None:
    """A load g on a surface through a cell makes a derivative of u jump by g / κ.

    The bubbles follow that as polynomials of degree m = p + 1 do: up to the wave number m / w,
    where w² is the mean square, weighted by λ, of the vertices' heights over the surface. The
    waves beyond have the energy ∫ g² (w / m)^j / (j π κ), with j = 1 if the stress jumps, and
    j = 3 if only its derivative does.
    """
    mesh, pieces = form.mesh, load.pieces
    pieces = pieces[np.flatnonzero((pieces.corners.max(axis=1) > _ON_FACE).all(axis=1))]
    heights, extents = _heights(pieces.corners), _extents(mesh, pieces)
    normals = np.einsum("ni,nij->jn", heights, mesh.gradients[pieces.cells])
    # A sliver without area has no normal, and no weight.
    lengths = np.maximum(np.linalg.norm(normals, axis=0), np.finfo(float).tiny)
    heights, normals, done = heights / lengths[:, None], normals / lengths, 0
    for batch in piece_batches(pieces, form.basis, simplex_rule(mesh.dim - 1, 4), mesh):
        rows = slice(done, done := done + batch.weights.shape[1])
        density = load.density(batch, mesh.points(batch.cells, batch.points))
        density = np.broadcast_to(density, (*density.shape[:-2], *batch.weights.shape))
        power = 2 * (form.order + 3 - density.ndim) - 1
        if density.ndim > 3:
            density = np.einsum("cjqn,jn->cqn", density, normals[:, rows])
        size = np.sqrt(np.einsum("cqn,cqn->qn", density, density))
        direction = density / np.where(size > 0, size, 1) + (size == 0)
        stiffness = term.density(batch, [spread(direction, normals[:, rows], form.order)])
        width = np.sqrt(np.einsum("qni,ni->qn", batch.points, heights[rows] ** 2))
        width /= form.basis.degree + 1
        # A well or a wire that is far thinner than these waves has an energy like log(1 / radius).
        reach = width if mesh.dim == 1 else extents[rows] * np.log1p(width / extents[rows])
        energy = size**2 * reach * width ** (power - 1) / (power * np.pi)
        shares = energy * batch.weights / np.where(stiffness > 0, stiffness, np.inf)
        batch.add_to_cells(squares, shares.sum(axis=0))


def _heights(corners: FloatArray) -> FloatArray:
    """The vertex values (n, dim + 1) of affine functions that vanish at `corners`."""
    minors = [np.linalg.det(np.delete(corners, i, axis=2)) for i in range(corners.shape[2])]
    return np.column_stack(minors) * (-1) ** np.arange(len(minors))


def _extents(mesh: Mesh, pieces: Pieces) -> FloatArray:
    """Half the girth of all the pieces in each piece's cell, if they were a circle or a tube."""
    corners, (labels, count) = mesh.corners[pieces.cells], compact(pieces.cells)
    places = pieces.corners @ (corners - corners[:, :1])
    places = np.concatenate([places, np.ones((*places.shape[:2], 1))], axis=2)
    products = (places.swapaxes(1, 2) @ places).T * pieces.measure
    sums = np.array([[np.bincount(labels, each, count) for each in row] for row in products]).T
    means = sums / np.maximum(sums[:, -1:, -1:], np.finfo(float).tiny)
    variances = np.linalg.eigvalsh(means[:, :-1, :-1] - means[:, :-1, -1:] * means[:, -1:, :-1])
    across = np.sqrt(2 * np.abs(variances[:, min(1, mesh.dim - 1)]))[labels]
    return np.pi * np.maximum(across, _ON_FACE * mesh.face_diameters[pieces.cells, 0])


def _add_flux(squares: FloatArray, term: Stiffness, form: Form, load: ExactLoad) -> None:
    """The load's flux, less its projection on the polynomials that the bubbles resolve."""
    mesh, data = form.mesh, load.exact[form.order]
    resolved = lagrange(mesh.dim, form.basis.degree - form.order + 1)
    if data.degree is not None and data.degree <= resolved.degree:
        return
    rule = simplex_rule(mesh.dim, 2 * resolved.degree + 6)
    table = resolved.values(rule.points)
    projection = np.linalg.solve(resolved.mass, table.T * rule.weights)
    for batch in rule_batches(mesh, rule):
        values = data(mesh.points(batch.cells, batch.points))
        rest = values - table @ (projection @ values)
        batch.add_to_cells(squares, (term.density(batch, [rest]) * batch.weights).sum(axis=0))
