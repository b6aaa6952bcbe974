"""A stiff region gives the rigid one's answer or a refusal, at any contrast."""

from contextlib import suppress

import pytest
from support.cases import COMM, report_on
from support.meshes import distorted

from qopt_mpi import SolverError

pytestmark = pytest.mark.mpi
MATERIALS = {
    "poisson": {"conductivity": 1},
    "elasticity": {"mu": 1, "lambda": 1},
    "rubber": {"mu": 1, "lambda": 1e5},
    "plate": {"rigidity": 1},
}


def work(kind, contrast, held, solver="auto"):
    problem, soft = kind.replace("rubber", "elasticity"), MATERIALS[kind]
    return report_on(
        distorted(COMM, 2, 8),
        problem=problem,
        material=soft | {"regions": {"right": {k: contrast * v for k, v in soft.items()}}},
        boundary=[{"on": held, "type": "clamped" if kind == "plate" else "dirichlet"}],
        load=[{"type": "volume", "value": [1, 1] if problem == "elasticity" else 1}],
        solver={"type": solver},
    )["work"]


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("kind", MATERIALS)
def test_a_region_that_floats_is_never_pinned_by_rounding(kind, solver):
    rigid = pytest.approx(work(kind, 1e6, "xmin", solver), rel=3e-4)
    assert work(kind, 1e7, "xmin", solver) == rigid
    for contrast in (1e12, 1e14):
        with suppress(SolverError):
            assert work(kind, contrast, "xmin", solver) == rigid
    for contrast in (1e17, 1e25, 1e40):
        with pytest.raises(SolverError, match="rounding spoils"):
            work(kind, contrast, "xmin", solver)


@pytest.mark.parametrize("kind", MATERIALS)
def test_a_region_that_is_held_may_be_as_stiff_as_it_likes(kind):
    assert work(kind, 1e20, "xmax") == pytest.approx(work(kind, 1e8, "xmax"), rel=1e-5)
