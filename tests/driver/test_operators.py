"""The matrices that `discretise` gives, against the operators that the solver applies."""

import numpy as np
import pytest
from support.cases import COMM, largest, poisson, random_unknowns
from support.elastic_cases import keys

import qopt_mpi
from qopt_mpi.solvers import Solver

pytestmark = pytest.mark.mpi
WALL = {"on": "xmax", "type": "convection", "coefficient": 30}
CASES = {
    "poisson": {
        "method": {"degree": 2},
        "material": {"reaction": 500},
        "boundary": [{"on": "xmin"}, WALL],
    },
    "3D": {"mesh": {"box": [2, 1, 1]}},
    "continuous": {"method": {"degree": 3, "variant": "continuous"}},
    "rubber": keys(2, 1e3),
    "even": keys(2, method={"degree": 2}, boundary=[{"on": "xmin", "components": ["x"]}], load=[]),
    "plate": {
        "problem": "plate",
        "boundary": [{"on": "xmin", "type": "clamped"}],
        "support": [{"points": [[0.7, 0], [0.9, 1]]}],
    },
}


def times(matrix, x, transposed=False):
    if COMM.size == 1:
        return (matrix.T if transposed else matrix) @ x
    given, found = matrix.createVecs()[:: -1 if transposed else 1]
    given.array[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(given, found)
    values = found.array.copy()
    given.destroy(), found.destroy()
    return values


@pytest.mark.parametrize("name", CASES)
def test_the_matrices_are_the_operators(name):
    with qopt_mpi.discretise(poisson(**CASES[name])) as discrete:
        problem = discrete._problem
        x = random_unknowns(problem)
        smoothed = problem.smoother.apply(problem.space.field(x)).coefficients.ravel()
        for found, expected in (
            (times(discrete.smoother, x), smoothed),
            (times(discrete.matrix, x), problem.apply(x)),
            (times(discrete.smoother, discrete.load, True), discrete.right_side),
        ):
            assert largest(found - expected) <= 1e-10 * largest(expected)


def test_solves_keep_their_set_up(monkeypatch):
    case = poisson(parameters={"s": 0.3}, load=[{"type": "point", "at": ["s", 0.4], "value": 1}])
    expected = qopt_mpi.solve(case | {"parameters": {"s": 0.6}}).evaluate([[0.2, 0.2]])
    with qopt_mpi.discretise(case) as discrete:
        first = discrete.solve()
        monkeypatch.delattr(Solver, "__init__")
        assert discrete.solve({"s": np.float64(0.6)}).evaluate([[0.2, 0.2]]) == pytest.approx(
            expected
        )
        assert discrete.solve().report["work"] == pytest.approx(first.report["work"])
        with pytest.raises(qopt_mpi.InputError, match="no parameter `t`"):
            discrete.solve({"t": 1})
    with pytest.raises(qopt_mpi.InputError, match="only inside"):
        discrete.solve()
