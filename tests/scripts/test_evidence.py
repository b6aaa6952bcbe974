"""The claims of docs/evidence.md and accuracy.md, on smaller meshes."""

import numpy as np
import pytest

from scripts.evidence import effectivity, experiments

PROBLEMS = list(experiments.SOLUTIONS)


def column(table, name):
    return np.array([row[name] for row in table])


def test_the_ratio_lies_between_one_and_the_bound():
    for row in experiments.ratios(cells=4):
        assert all(1 < row[kind] < row["qopt_upper"] for kind in ("smooth", "kink", "point"))


def test_the_bound_is_flat_under_refinement():
    coarse, fine = experiments.refinement((6, 18))
    assert [fine[p] for p in PROBLEMS] == pytest.approx([coarse[p] for p in PROBLEMS], rel=0.05)


def test_the_bound_tends_to_one_as_the_penalty_grows():
    table = experiments.penalties((1e3, 1e4), cells=3)
    for problem in PROBLEMS:
        excess = column(table, problem) - 1
        assert 0 < excess[1] < 0.003
        assert excess[0] / excess[1] == pytest.approx(10, rel=0.1)


def test_a_small_penalty_costs_its_square_root_on_criss_cross_meshes_only():
    before, after = experiments.small_penalties((1e-3, 1e-5), cells=2)
    assert after["criss-cross"] / before["criss-cross"] == pytest.approx(10, rel=0.01)
    assert after["box"] / before["box"] == pytest.approx(1, rel=0.01)


def test_only_the_divergence_smoother_is_robust_in_lambda():
    before, after = experiments.incompressible((1e4, 1e6), cells=3)
    assert after["full"] / before["full"] == pytest.approx(10, rel=0.01)
    assert after["divergence"] / before["divergence"] == pytest.approx(1, rel=0.01)


def test_hct_is_the_better_plate_smoother_on_irregular_meshes():
    regular, irregular = experiments.irregular((0, 0.45))
    assert regular["full"] == pytest.approx(regular["hct"], rel=0.1)
    assert irregular["full"] > 4 * irregular["hct"]


def test_the_classical_ratio_grows_without_bound_and_ours_does_not():
    table = experiments.rough_loads((1 / 256, 1 / 1024), cells=2)
    classical = column(table, "none")
    assert classical[1] / classical[0] == pytest.approx(2, rel=0.05)
    assert (column(table, "full") < 1.01).all()


def test_for_smooth_loads_the_classical_method_is_slightly_better():
    table = experiments.smooth_loads(cells=8)
    classical = {row["problem"]: row["energy"] for row in table if row["smoother"] == "none"}
    for row in table:
        if row["smoother"] != "none":
            assert 1 < row["energy"] / classical[row["problem"]] < 1.3


@pytest.mark.parametrize("name", [*effectivity.CASES][::3])
def test_the_estimate_is_near_the_error(name):
    case = effectivity.CASES[name] | {"mesh": {"box": [4, 4]}}
    assert 0.5 < effectivity.effectivity(case, 2, 4) < 2
