"""The functions that make up Eσ on one cell, and the moments that fix them. Rank-local.

Eσ starts from values and gradients at the vertices. Each further step adds functions that set
some moments and leave all earlier ones alone. Its *parts* on a cell are the coefficients of a
Hsieh-Clough-Tocher function, followed by the Lagrange coefficients of any polynomial bubbles.
"""

from functools import cache
from typing import Literal

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import null_space

from qopt_mpi.arrays import BoolArray, FloatArray
from qopt_mpi.reference import Basis, face_vertices, lagrange, on_face, simplex_rule

# On each edge: the slope at the midpoint, moments of the value, moments of the slope. Last the
# moments in the cell. A slope is the derivative along the normal on which λ_F has slope 1.
Step = Literal["midpoint", "values", "slopes", "cell"]
SLOPE_STEPS = ("midpoint", "slopes")


def vertex_table(basis: Basis) -> FloatArray:
    """Values, then reference derivatives, at the vertices; shape (9, basis.size)."""
    jets = np.concatenate([basis.tabulate(np.eye(3), order) for order in (0, 1)])
    return jets.reshape(9, basis.size)


class Element:
    """The smoother `kind` for functions of `degree`, on the reference cell.

    Attributes:
        tops: The steps in their order, each with the highest degree of its moments.
        basis: Holds Eσ.
        expand: From the parts to that basis, shape (basis.size, n_parts).
        tables: The moments of the parts, for each step.
        rows: For the steps that need no `bubbles`, the parts that are dual to their moments.
    """

    def __init__(self, degree: int, kind: str) -> None:
        self.degree = degree
        tops: dict[Step, int] = {"values": degree - 3, "slopes": degree - 2}
        if kind == "hct":
            tops["cell"] = degree - 3
        elif kind == "full":
            tops = {"midpoint": 0, **tops, "cell": degree - 4}
        else:
            tops = {"midpoint": 0}
        self.tops = {step: top for step, top in tops.items() if top >= 0}
        self.basis = lagrange(2, degree + 1 if kind == "hct" else 3, split=True)
        self.expand, self.rows = self._macro_element(
            list(self.tops) if kind == "hct" else ["midpoint"]
        )
        if kind == "full":
            self.whole, self.basis = lagrange(2, degree + 7), lagrange(2, degree + 7, split=True)
            cubics = np.kron(np.eye(3), lagrange(2, 3).values(self.whole.nodes)) @ self.expand
            self.expand = np.hstack([cubics, self.whole.values(self.basis.nodes)])
        self.tables = {step: self.table(step, self.basis) @ self.expand for step in self.tops}

    def edge_rule(self, step: Step) -> tuple[FloatArray, FloatArray]:
        """Points (q, 2) on an edge, and the weights (m, q) that give the step's moments there."""
        if step == "midpoint":
            return np.full((1, 2), 0.5), np.ones((1, 1))
        points, weights = simplex_rule(1, 2 * self.degree + 5)
        return points, legvander(points[:, 1] - points[:, 0], self.tops[step]).T * weights

    def table(self, step: Step, basis: Basis) -> FloatArray:
        """The step's moments of each function, or of its t = 2 reference derivatives.

        The shape is (t, 3, m, basis.size) on edges, and (1, 1, m, basis.size) in the cell.
        """
        if step == "cell":
            points, weights = basis.rule(basis.degree + self.tops[step])
            tests = lagrange(2, self.tops[step]).values(points).T * weights
            return (tests @ basis.values(points))[None, None]
        points, weights = self.edge_rule(step)
        inside = np.array([on_face(points, face) for face in range(3)])
        return weights @ basis.tabulate(inside, int(step in SLOPE_STEPS))

    def bubbles(self, step: Step, apexes: FloatArray, one_sided: BoolArray) -> FloatArray:
        """The polynomials that are dual to a step's moments; shape (3 or 1, m, size, n or 1).

        Args:
            apexes: For each edge, the neighbour's coordinates λ_a and λ_b of the edge's ends at
                this cell's third vertex; shape (3, 2, n).
            one_sided: The edges without a neighbour, shape (3, n).
        """
        nodes = self.whole.nodes
        if step == "cell":
            shapes = lagrange(2, self.tops[step]).values(nodes).T * nodes.prod(axis=1) ** 2
            gram = self.tables[step][0, 0, :, -len(nodes) :] @ shapes.T
            return np.linalg.solve(gram, shapes)[None, ..., None]
        own, height = nodes.T[face_vertices(2), :, None], nodes.T[..., None]
        other = own + height[:, None] * apexes[:, :, None]
        bubble = (own[:, 0] * own[:, 1]) ** 2 * (height if step == "slopes" else 1.0)
        powers = [bubble * np.where(one_sided[:, None], 1.0, (other[:, 0] * other[:, 1]) ** 2)]
        # Both cells must extend the coordinate along the edge alike.
        along = (own[:, 1] - own[:, 0] + other[:, 1] - other[:, 0]) / 2
        points, weights = self.edge_rule(step)
        for _ in weights[1:]:
            powers.append(powers[-1] * along)
        monomials = np.vander(points[:, 1] - points[:, 0], len(weights), increasing=True)
        inner, outer = (
            np.linalg.inv(weights * points.prod(axis=1) ** power @ monomials) for power in (4, 2)
        )
        duals = np.where(one_sided[:, None, None], outer[..., None], inner[..., None])
        return np.einsum("fjmn,jfbn->fmbn", duals, np.array(powers))

    def _macro_element(self, steps: list[Step]) -> tuple[FloatArray, dict[Step, slice]]:
        """The C¹ functions of `basis` that are dual to the vertices' data and the steps' moments.

        Slopes are taken from an edge's midpoint to the opposite vertex, which affine maps keep.
        From degree 4 some freedom is left, which keeps each function nearest to one polynomial.

        Returns:
            Their coefficients in columns, and the columns of each step.
        """
        basis, rows, places = self.basis, vertex_table(self.basis), {}
        for step in steps:
            table = self.table(step, basis)
            if step in SLOPE_STEPS:
                table = np.einsum("kf,kfmi->fmi", 1.5 * np.eye(3)[1:] - 0.5, table)
            start, rows = len(rows), np.vstack([rows, table.reshape(-1, basis.size)])
            places[step] = slice(start, len(rows))
        same = np.isclose(basis.nodes[:, None], basis.nodes).all(axis=2)
        one, other = np.nonzero(np.triu(same, 1))
        jets = np.concatenate([np.eye(basis.size)[None], basis.derivatives / basis.degree**2])
        smooth = null_space((jets[:, one] - jets[:, other]).reshape(-1, basis.size), 1e-10)
        shapes, spare = smooth @ np.linalg.pinv(rows @ smooth), smooth @ null_space(rows @ smooth)
        if spare.size:
            whole = lagrange(2, basis.degree).values(basis.nodes)
            shapes -= spare @ np.linalg.pinv(np.hstack([spare, whole]))[: spare.shape[1]] @ shapes
        return shapes, places


@cache
def element(degree: int, kind: str) -> Element:
    """The one element with these properties, so that its tables are computed once."""
    return Element(degree, kind)
