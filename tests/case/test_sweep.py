"""The cases of a sweep, and what each parameter touches."""

import pytest

from qopt_mpi.case import for_dimension, make_case, touched_keys, with_overrides, with_parameters
from qopt_mpi.errors import InputError

DATA = {
    "problem": "poisson",
    "parameters": {"k": 2, "half": "s/2", "e1": 0},
    "mesh": {"box": [2, 2]},
    "material": {"conductivity": "k"},
    "boundary": {"on": "s", "value": "1e1"},
    "load": [{"type": "volume", "value": 1}, {"type": "point", "at": ["half", 0], "value": 1}],
    "sweep": {"s": {"from": 0.1, "to": 9.9, "count": 99}},
}


def test_steps_are_the_numbers_that_one_would_type():
    case = make_case(DATA)
    assert case.sweep.values["s"] == tuple(n / 10 for n in range(1, 100))
    assert case.loads[1].points.tolist() == [[0.05, 0]]


def test_a_case_equals_its_separate_run_and_shares_what_is_untouched():
    case = for_dimension(make_case(DATA), 2)
    one = with_parameters(case, case.sweep.parameters(36))
    separate = for_dimension(with_overrides(case, ["sweep=false", "parameters.s=3.7"]), 2)
    assert one.resolved() == separate.resolved()
    assert one.loads[1].value.shape == (1,)
    new = [key for key, record in one.records().items() if record is not case.records()[key]]
    assert new == ["load[1]"]


def test_touched_keys():
    case = make_case(DATA)
    assert touched_keys(case, ["s"]) == {"parameters.half", "load.at"}
    assert touched_keys(case, ["k", "e1"]) == {"material.conductivity"}
    assert "load.at" in touched_keys(with_parameters(case, {"s": "k"}), ["k"])


@pytest.mark.parametrize(
    ("values", "message"),
    [({"K": 1}, "Did you mean `k`"), ({"k": -1}, "with k = -1: material.conductivity")],
)
def test_bad_parameters(values, message):
    with pytest.raises(InputError, match=message):
        with_parameters(make_case(DATA), values)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["sweep.k=[1, 2]"], "s has 99, k has 2"),
        (["sweep.s=[]"], "a list of 1 to"),
        (["sweep.s={from=0, to=1, step=0.1}"], "as `count`"),
        (["sweep={s=[1, 2], names=['a', 'a']}"], "differ"),
        (["sweep.s=[1, 2]", "mesh.refine=s", "adapt=true"], "mesh.refine cannot be swept"),
    ],
)
def test_refusal(overrides, message):
    with pytest.raises(InputError, match=message):
        with_overrides(make_case(DATA), overrides)
