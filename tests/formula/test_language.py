"""What formulas mean, and how wrong ones are refused."""

import math
import pickle

import numpy as np
import pytest

from qopt_mpi.errors import InputError
from qopt_mpi.formula import Scope, Value, graph

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (3, 7))
x, y, z = POINTS


def value(item, **parameters):
    return Scope(parameters).value(item, "f")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 + 2*x^2", 1 + 2 * x**2),
        ("-x^2", -(x**2)),
        ("2^3^2", 512),
        ("2**-x*y", 2.0**-x * y),
        ("x - y - z", x - y - z),
        ("x / y / z", x / y / z),
        ("x^-3 + x^7 + (-x)^5 + x^40", x**-3.0 + x**7 - x**5 + x**40),
        ("+.5e1 + 1. + 2E-1 + 1/2", 6.7),
        ("-x % 0.3", -x % 0.3),
        ("0.3 < x < y <= 0.85", (x > 0.3) & (x < y) & (y <= 0.85)),
        ("x < 0.5 & y < 0.5 | z > 0.7", (x < 0.5) & (y < 0.5) | (z > 0.7)),
        ("not x < 0.5 and(y > 0.5)", (x >= 0.5) & (y > 0.5)),
        ("(x < 2) + (y < 2)", 2),
        ("-(x < 2) - (y < 2)", -2),
        ("where(x > 0.5, sqrt(x - 0.5), 0)", np.sqrt(np.maximum(x - 0.5, 0))),
        ("where(x > 2, 1/0, 3)", 3),
        ("min(x, y, z) + max(x, 0.5)", POINTS.min(axis=0) + np.maximum(x, 0.5)),
        ("hypot(x, y, z)", np.linalg.norm(POINTS, axis=0)),
        ("np.arctan2(y, x) + ln(e) + math.pi", np.arctan2(y, x) + 1 + np.pi),
        ("2·π − x\n + erf(1)", 2 * np.pi - x + math.erf(1)),
    ],
)
def test_meaning(formula, expected):
    np.testing.assert_allclose(value(formula)(POINTS), np.broadcast_to(expected, 7), rtol=1e-13)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("2x", r"2\*x"),
        ("2(x + 1)", r"2\*x"),
        ("xy", r"x\*y"),
        ("x(1 - x)", r"x\*\("),
        ("0,5*x", "decimal comma"),
        ("sin(0,5*x)", "decimal comma"),
        ("x, y", "list"),
        ("sinn(x)", "Did you mean `sin`"),
        ("PI", "Did you mean `pi`"),
        ("width", r"\[parameters\]"),
        ("sin", r"sin\(\.\.\.\)"),
        ("x = 1", "=="),
        ("x[0]", "coordinates are x"),
        ("x²", r"x\^2"),
        ("1 if x > 0 else 2", "where"),
        ("(x", "never closed"),
        ("x)", "never opened"),
        ("x +", "at its end"),
        ("min(x)", "2 or more"),
        (" ", "empty"),
        ("__import__('os').getcwd()", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("1e999", "too large"),
        ("x + 9**9**9**9", "overflows"),
        ("1/0", "divides by zero"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested too deeply", id="brackets"),
        pytest.param("-" * 5000 + "x", "nested too deeply", id="signs"),
        pytest.param("x^" * 5000 + "x", "nested too deeply", id="powers"),
        pytest.param("x+" * 60000 + "x", "limit is 100000", id="long"),
        (True, "not true"),
        (math.nan, "finite"),
        pytest.param(10**400, "finite", id="huge"),
        ([[1, 2], [3]], "different lengths"),
    ],
)
def test_refusal(formula, message):
    with pytest.raises(InputError, match=message) as error:
        value(formula)
    assert str(error.value).startswith("f")
    assert len(str(error.value)) < 400


def test_parameters_in_any_order():
    result = value("a", a="2*r", r="hypot(x, b)", b=3)
    np.testing.assert_allclose(result(POINTS), 2 * np.hypot(x, 3))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "b", "b": "1 + a"}, "cycle: a -> b -> a"),
        ({"a": "a"}, "cycle"),
        ({"x": 1}, "another name"),
        ({"a-b": 1}, "a name is"),
        ({"a": [1]}, "number or a formula"),
        ({"a": "lenght", "length": 1}, "parameters.a.*Did you mean `length`"),
    ],
)
def test_wrong_parameters(parameters, message):
    with pytest.raises(InputError, match=message):
        Scope(parameters)


def test_doubling_chain_of_parameters_stays_small():
    chain = {f"a{n + 1}": f"(a{n} + a{n})/2" for n in range(2000)}
    result = pickle.loads(pickle.dumps(value("a2000^2", a0="x", **chain)))
    assert len(result.program.steps) < 4010
    np.testing.assert_allclose(result.gradient(1).gradient(1)(POINTS), 2)


def test_size_limit_covers_derivatives(monkeypatch):
    nested = value("sin(" * 40 + "x" + ")" * 40)
    monkeypatch.setattr(graph, "MAX_STEPS", 100)
    with pytest.raises(InputError, match=r"derivative of f.*100 operations"):
        nested.gradient(1)


@pytest.mark.parametrize(
    ("item", "degree"),
    [
        ("sin(1)", 0),
        ("(x + y)^3 * z / 2", 4),
        (["x", "x*x"], 2),
        ("where(1 < 2, x, sin(x))", 1),
        ("1/x", None),
        ("x^0.5", None),
        ("x < 1", None),
        ("x^1000", None),
        ([1, lambda x: 1], None),
    ],
)
def test_degree(item, degree):
    assert value(item).degree == degree


def test_is_zero():
    assert value([0, "a*sin(x)"], a=0).is_zero
    assert not value([0, 1]).is_zero
    assert not value([0, lambda x: 1]).is_zero


@pytest.mark.parametrize("rest", [(), (0,), (4, 5), (40000,)])
def test_shapes(rest):
    points = np.random.default_rng(1).random((2, *rest))
    result = value([["x", 1, "x < 2"], ["y", lambda x: x[0] * x[1], 0]])(points)
    one = np.ones(rest)
    expected = [[points[0], one, one], [points[1], points[0] * points[1], 0 * one]]
    np.testing.assert_array_equal(result, expected)
    assert Value.constant([1, 2, 3], "c")(points).shape == (3, *rest)


def test_entries_share_subexpressions():
    steps = value(["sin(x + y)", "2*sin(y + x)"]).program.steps
    assert sum(step.operation == "sin" for step in steps) == 1


@pytest.mark.filterwarnings("error")
def test_not_finite_names_the_point():
    with pytest.raises(InputError, match=r"f is not finite .* \(0, 0.25\)"):
        value("1/x")(np.array([[1, 0.0], [1, 0.25]]))


def test_missing_coordinate():
    with pytest.raises(InputError, match="uses z, but the mesh is 2D"):
        value("z")(POINTS[:2])


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize(
    ("function", "same"),
    [
        (lambda x: 2, [2, 2]),
        (lambda x: np.array([1, 2]), [1, 2]),
        (lambda x: (x[1], 3), ["y", 3]),
        (lambda x: np.multiply(x, 2, out=x), ["2*x", "2*y"]),
        (lambda x: x[None], ["x", "y"]),
    ],
)
def test_function_for_a_vector(function, same, count):
    points = POINTS[:2, :count].copy()
    result = value(function).reshaped((1, 2))(points)
    np.testing.assert_array_equal(result, value([same])(points))


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize(
    "function", [lambda x: x[0], lambda x: x.T, lambda x: None, lambda x: 1j * x, lambda x: [1] * 3]
)
def test_function_with_a_wrong_result(function, count):
    with pytest.raises(InputError, match="must return real numbers of shape"):
        value(function).reshaped((2,))(POINTS[:2, :count])


def test_function_that_raises():
    with pytest.raises(InputError, match=r"f: .*KeyError: 'k'") as error:
        value(lambda x: {}["k"])(POINTS)
    assert isinstance(error.value.__cause__, KeyError)


def test_a_formula_of_the_solution_gets_advice_on_that():
    with pytest.raises(InputError, match=r"not on the solution.*convection") as caught:
        Scope({"nu": 0.3}).value("-u/3", "value")
    assert "parameters" not in str(caught.value)
    assert "Did you mean" not in str(caught.value)
