"""Dual problems: the matrix of a discretisation, with other loads and held values. Collective.

With Z the solution whose load is a quantity Q, the error in Q is a(u - U, z - Z), and so at most
the sum over the cells of the products of both indicators. A reaction's Z is the displacement that
a unit settlement of its support causes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qopt_mpi.analysis.correction import solve_accurately
from qopt_mpi.analysis.estimator import squared_indicators
from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, chunks
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.selection import anywhere
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.supports import Support
from qopt_mpi.formula import Value
from qopt_mpi.loads.functionals import Load
from qopt_mpi.problems.base import Problem, ProblemData
from qopt_mpi.reference import lagrange


@dataclass(frozen=True)
class Dual:
    """Loads, and what is moved by one unit, up or down, while all else is held at zero.

    Attributes:
        faces: For each condition, 1, -1 or 0 on each side, (n_local, dim + 1).
        points: For each support, the same for its points or segments.
    """

    loads: Sequence[Load] = ()
    faces: Sequence[IntArray] | None = None
    points: Sequence[IntArray] | None = None


def mixture(shape: tuple[int, ...]) -> FloatArray:
    """Weights of about one for all components, such that no symmetry makes them cancel."""
    size = int(np.prod(shape))
    return np.resize([1.0, 0.77, -0.89, 0.67, 0.94, -0.72, 0.83], size).reshape(shape)


def solve_dual(primal: Discretisation, dual: Dual, rtol: float) -> tuple[Field, FloatArray]:
    """Z with ghosts, and the squares of its indicators."""
    watch = primal.watch
    with primal.with_values(_data(primal.problem, dual)) as discretisation:
        problem = discretisation.problem
        with watch.phase("load"):
            loads = _balanced(problem, dual.loads)
            functional = Functional.zero(
                problem.mesh, problem.smoother.basis, problem.form.components
            )
            for load in loads:
                load.add_to(functional)
            problem.lower_order.add_ambient(functional)
            right_side = problem.right_side(problem.smoother.transpose(functional))
        with discretisation.solving() as solver:
            solved = solve_accurately(
                discretisation.preconditioner, solver, right_side, rtol, has_forces=False
            )
    with watch.phase("estimate"):
        return solved.field, squared_indicators(problem, solved.field, loads, False, solved.forces)


def _data(problem: Problem, dual: Dual) -> ProblemData | None:
    """The problem's data with the dual's values, or None if it has these already."""
    data = problem.data
    values = [value for each in data.conditions for value in (each.value, each.slope) if value]
    values += [support.value for support in data.supports]
    if dual.faces is None and "ambient" not in data.material and all(v.is_zero for v in values):
        return None
    conditions, supports = [], []
    for index, given in enumerate(data.conditions):
        held = replace(
            given, value=_uniform(given.value, 0), slope=given.slope and _uniform(given.slope, 0)
        )
        moves = np.zeros((1, 1), np.int8) if dual.faces is None else dual.faces[index]
        for size in (0, 1, -1):
            kept = np.broadcast_to(moves, data.mesh.boundary.shape).flat[held.sides] == size
            if not size or anywhere(data.mesh, kept):
                conditions.append(replace(held.only(kept), value=_uniform(held.value, size)))
    for index, support in enumerate(data.supports):
        moves = np.zeros(support.count, np.int8) if dual.points is None else dual.points[index]
        supports += [_part(support, moves == size, size) for size in np.unique(moves)]
    material = {name: value for name, value in data.material.items() if name != "ambient"}
    return replace(data, material=material, conditions=conditions, supports=supports)


def _uniform(like: Value, size: float) -> Value:
    return Value.constant(size * mixture(like.shape), like.key)


def _part(support: Support, chosen: BoolArray, settlement: float) -> Support:
    pieces = support.pieces[np.flatnonzero(chosen[support.pieces.source])]
    pieces = replace(pieces, source=(np.cumsum(chosen) - 1)[pieces.source])
    value = _uniform(support.value, settlement)
    return replace(support, pieces=pieces, count=int(chosen.sum()), value=value)


def _balanced(problem: Problem, loads: Sequence[Load]) -> Sequence[Load]:
    """A part that floats is solved without its mean motion, so that is not in Q either."""
    if not loads or not problem.null_space.floats:
        return loads
    mesh = problem.mesh
    functional = Functional.zero(mesh, problem.form.basis, problem.form.components)
    for load in loads:
        load.add_to(functional)
    linear = lagrange(mesh.dim, 1)
    return [
        *loads,
        _Inertia(Field(mesh, linear, -problem.null_space.projection(functional, linear.nodes))),
    ]


@dataclass(frozen=True)
class _Inertia:
    density: Field

    def add_to(self, moments: Functional) -> None:
        basis = self.density.basis
        for part in chunks(moments.mesh.n_owned, moments.values[:1].size):
            moments.add_polynomial(part, basis, self.density.evaluate(part, basis.nodes))
