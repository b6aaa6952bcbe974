"""The functions that make up Eσ on one cell, and the moments that fix them. Rank-local.

Eσ starts from values and gradients at the vertices. Each further step adds functions that set
some moments and leave all earlier ones alone. Its *parts* on a cell are 12 Hsieh-Clough-Tocher
coefficients, followed by the Lagrange coefficients of the bubbles, which are polynomials.
"""

from functools import cache
from typing import Literal

import numpy as np
from numpy.polynomial.legendre import legvander

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.reference import Basis, face_vertices, lagrange, on_face, simplex_rule

# On each edge: the slope at the midpoint, its mean, moments of the value, moments of the slope.
# Last the moments in the cell. A slope is the derivative along the normal on which λ_F has slope 1.
Step = Literal["midpoint", "mean", "values", "slopes", "cell"]
SLOPE_STEPS = ("midpoint", "mean", "slopes")

_MIDPOINTS = (1 - np.eye(3)) / 2


@cache
def hct_shapes() -> FloatArray:
    """The C¹ piecewise cubics, in the split Lagrange basis; shape (30, 12).

    They are dual to the values (3) and reference derivatives (2 × 3) at the vertices, and to the
    derivative from each edge's midpoint to the opposite vertex. Affine maps keep all of these.
    """
    basis = lagrange(2, 3, split=True)
    one, other = np.nonzero(np.triu(np.isclose(basis.nodes[:, None], basis.nodes).all(axis=2), 1))
    jets = np.concatenate([np.eye(basis.size)[None], basis.derivatives])
    across = np.einsum("fk,kfi->fi", (np.eye(3) - _MIDPOINTS)[:, 1:], basis.tabulate(_MIDPOINTS, 1))
    jumps = (jets[:, one] - jets[:, other]).reshape(-1, basis.size)
    rows = np.concatenate([vertex_table(basis), across, jumps])
    return np.linalg.lstsq(rows, np.eye(len(rows), 12), rcond=None)[0]


def vertex_table(basis: Basis) -> FloatArray:
    """Values, then reference derivatives, at the vertices; shape (9, basis.size)."""
    jets = np.concatenate([basis.tabulate(np.eye(3), order) for order in (0, 1)])
    return jets.reshape(9, basis.size)


class Element:
    """The smoother `kind` for functions of `degree`, on the reference cell.

    Attributes:
        basis: Holds Eσ.
        expand: From the parts to that basis, shape (basis.size, n_parts).
    """

    def __init__(self, degree: int, kind: str) -> None:
        self.degree = degree
        self.steps: list[Step] = ["mean" if kind == "hct" else "midpoint"]
        self.bubbles = lagrange(2, degree + 7)
        self.basis = lagrange(2, degree + 7 if kind == "full" else 3, split=True)
        self.expand = hct_shapes()
        if kind == "full":
            least: dict[Step, int] = {"values": 3, "slopes": 2, "cell": 4}
            self.steps += [step for step in least if degree >= least[step]]
            cubics = _piecewise(lagrange(2, 3), self.basis) @ self.expand
            self.expand = np.hstack([cubics, self.bubbles.values(self.basis.nodes)])
        self.tables = {step: self.table(step, self.basis) @ self.expand for step in self.steps}

    def edge_rule(self, step: Step) -> tuple[FloatArray, FloatArray]:
        """Points (q, 2) on an edge, and the weights (m, q) that give the step's moments there."""
        if step == "midpoint":
            return np.full((1, 2), 0.5), np.ones((1, 1))
        points, weights = simplex_rule(1, 2 * self.degree + 5)
        top = self.degree - (3 if step == "values" else 2)
        return points, legvander(points[:, 1] - points[:, 0], top).T * weights

    def table(self, step: Step, basis: Basis) -> FloatArray:
        """The step's moments of each function, or of its t = 2 reference derivatives.

        The shape is (t, 3, m, basis.size) on edges, and (1, 1, m, basis.size) in the cell.
        """
        if step == "cell":
            points, weights = basis.rule(basis.degree + self.degree - 4)
            tests = lagrange(2, self.degree - 4).values(points).T * weights
            return (tests @ basis.values(points))[None, None]
        points, weights = self.edge_rule(step)
        inside = np.array([on_face(points, face) for face in range(3)])
        return weights @ basis.tabulate(inside, int(step in SLOPE_STEPS))

    def shapes(
        self, step: Step, apexes: FloatArray, boundary: BoolArray
    ) -> tuple[slice, FloatArray]:
        """The parts that a step changes, and in them the functions that are dual to its moments.

        Args:
            apexes: For each edge, the neighbour's coordinates λ_a and λ_b of the edge's ends at
                this cell's third vertex; shape (3, 2, n).
            boundary: The edges without a neighbour, shape (3, n).

        Returns:
            A slice of the parts, and shape (3 or 1, m, parts in the slice, n or 1).
        """
        if step in ("midpoint", "mean"):
            # The slope of these three is a parabola along their edge.
            return slice(9, 12), np.eye(3)[:, None, :, None] * (1.5 if step == "mean" else 1.0)
        nodes = self.bubbles.nodes
        if step == "cell":
            shapes = lagrange(2, self.degree - 4).values(nodes).T * nodes.prod(axis=1) ** 2
            gram = self.tables[step][0, 0, :, 12:] @ shapes.T
            return slice(12, None), np.linalg.solve(gram, shapes)[None, ..., None]
        own, height = nodes.T[face_vertices(2), :, None], nodes.T[..., None]
        other = own + height[:, None] * apexes[:, :, None]
        bubble = (own[:, 0] * own[:, 1]) ** 2 * (height if step == "slopes" else 1.0)
        bubble = bubble * np.where(boundary[:, None], 1.0, (other[:, 0] * other[:, 1]) ** 2)
        # Both cells must extend the coordinate along the edge alike.
        along = (own[:, 1] - own[:, 0] + other[:, 1] - other[:, 0]) / 2
        points, weights = self.edge_rule(step)
        powers = [bubble]
        for _ in weights[1:]:
            powers.append(powers[-1] * along)
        monomials = np.vander(points[:, 1] - points[:, 0], len(weights), increasing=True)
        inner, outer = (
            np.linalg.inv(weights * points.prod(axis=1) ** power @ monomials) for power in (4, 2)
        )
        duals = np.where(boundary[:, None, None], outer[..., None], inner[..., None])
        return slice(12, None), np.einsum("fjmn,jfbn->fmbn", duals, np.array(powers))


def _piecewise(whole: Basis, split: Basis) -> FloatArray:
    """From the split basis of `whole`'s degree to another split basis."""
    return np.kron(np.eye(3), whole.values(split.indices / split.degree))


@cache
def element(degree: int, kind: str) -> Element:
    """The one element with these properties, so that its tables are computed once."""
    return Element(degree, kind)
