"""Derivatives against closed forms and finite differences; the parser against Python's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qopt_mpi.errors import InputError
from qopt_mpi.formula import Scope
from qopt_mpi.formula.operations import UNARY

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 9))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def value(formula, **parameters):
    return Scope(parameters).value(formula, "f")


def assert_derivatives(function):
    for _ in range(2):
        gradient = function.gradient(2)
        exact = gradient(POINTS)
        for axis, step in enumerate(1e-6 * np.eye(2)[:, :, None]):
            difference = (function(POINTS + step) - function(POINTS - step)) / 2e-6
            scale = 1 + abs(exact).max() + abs(function(POINTS)).max()
            np.testing.assert_allclose(exact[..., axis, :], difference, atol=1e-6 * scale)
        function = gradient


@pytest.mark.parametrize("name", UNARY)
def test_every_function(name):
    assert_derivatives(value(f"{name}(x*y + {int(name == 'acosh')})"))


@pytest.mark.parametrize(
    "formula",
    [
        *("x^y", "2^(x*y)", "(-x)^3", "x/y", "atan2(y, x*x)", "hypot(x, y*y, 1)^3", "hypot(x, y)"),
        *("min(x*x, y, 0.4)", "max(x*x, y)", "where(x < y, x^3, y*x)", "(x*x) % y", "(x < y)*x^2"),
        *("sqrt(x + y)^y", "abs(x - y)^3"),
    ],
)
def test_several_arguments(formula):
    assert_derivatives(value(formula))


@pytest.mark.parametrize("radius", ["sqrt(x^2 + y^2)", "hypot(x, y)"])
def test_powers_of_the_radius_at_the_origin(radius):
    origin = np.zeros(2)
    for formula in ("r^1.5", "r^(5/3)*sin(5/3*atan2(y, x))"):
        np.testing.assert_array_equal(value(formula, r=radius).gradient(2)(origin), 0)
    for formula, hessian in (("r^2", 2 * np.eye(2)), ("r*r", 2 * np.eye(2)), ("r^3", 0)):
        np.testing.assert_allclose(
            value(formula, r=radius).gradient(2).gradient(2)(origin), hessian
        )


def test_a_power_of_a_cut_off_is_flat_outside():
    hessian = value("max(0, 1 - x^2)^1.5").gradient(1).gradient(1)
    np.testing.assert_array_equal(hessian(np.array([[2.0, 3.0]])), 0)


def test_an_infinite_slope_is_reported():
    with pytest.raises(InputError, match="derivative of f is not finite"):
        value("sqrt(x)").gradient(1)(np.zeros((1, 1)))


def test_long_series_is_harmonic():
    terms = (f"sin({n}*pi*x)*exp(-{n}*pi*y)/{n}^3" for n in range(1, 201))
    hessian = value(" + ".join(terms)).gradient(2).gradient(2)(POINTS)
    assert abs(hessian[0, 0]).max() > 1
    np.testing.assert_allclose(hessian[0, 0], -hessian[1, 1], atol=1e-12)


def test_degree_falls():
    assert value("x^3*y").gradient(2).gradient(2).degree == 2


def filled(forms, parts):
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


ATOMS = st.sampled_from(["x", "y", "0", "1", "2", "0.37"])
SMOOTH = (
    *("{} + {}", "{} - {}", "{} * {}", "({}) / (2 + cos({}))", "sin({} - {})", "tanh({})^3 * {}"),
    *("(2 + sin({}))^cos({})", "atan2({}, 2 + sin({}))", "hypot(1, {}, {})", "-({}) * ({})"),
)
BARE = ("{} + {}", "{} - {}", "{} * {}", "{} / {}", "{} ** {}", "-{} % {}", "({}) * -({})")
BARE += ("{} < {}", "{} >= {}", "(({} and not {}) != 0)", "(({} or {}) != 0)")


@seeded
@given(st.recursive(ATOMS, lambda parts: filled(SMOOTH, parts), max_leaves=8))
def test_random_smooth_formulas(formula):
    assert_derivatives(value(formula))


@seeded
@given(st.recursive(ATOMS, lambda parts: filled(BARE, parts), max_leaves=6))
def test_precedence_is_that_of_python(formula):
    formula = formula.replace("2", "2.0")
    try:
        expected = float(eval(formula, {"x": 0.31, "y": 1.73}))  # noqa: S307
    except (ArithmeticError, TypeError):
        return
    found = value(formula.replace("**", "^"))(np.array([0.31, 1.73]))
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-12)


PIECES = [*"xy12.,()+-*/^<=&! ", "sin(", "where(", "max(", " not ", " and ", "e"]


@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=8))
def test_any_text_is_a_value_or_an_input_error(text):
    try:
        result = value(text).gradient(2)(POINTS)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(result).all()
