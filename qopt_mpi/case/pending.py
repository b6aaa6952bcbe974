"""Keys that are read and checked, but not yet acted on. A case that uses one is refused."""

from collections.abc import Callable

from qopt_mpi.case.model import Case
from qopt_mpi.errors import InputError


def _boundary(kind: str) -> Callable[[Case], bool]:
    return lambda case: any(entry.type == kind for entry in case.boundaries)


def _load(kind: str) -> Callable[[Case], bool]:
    return lambda case: any(entry.type == kind for entry in case.loads)


PENDING: dict[str, Callable[[Case], object]] = {
    "axisymmetric elasticity": lambda c: c.mesh.axisymmetric and c.problem != "poisson",
    "a roller boundary": _boundary("roller"),
    "a temperature load": _load("temperature"),
    'method.variant = "continuous"': lambda c: (
        (c.problem, c.method.variant) == ("elasticity", "continuous")
    ),
    "degree > 1 in 3D": lambda c: (c.problem, c.dim) == ("elasticity", 3) and c.method.degree > 1,
    "divergence at degree 2": lambda c: (c.method.smoother, c.method.degree) == ("divergence", 2),
    "[adapt]": lambda c: c.adapt,
    "adapt.goal": lambda c: c.adapt and c.adapt.goal != "energy",
    "output.bound": lambda c: c.output.bound,
}


def refuse_pending(case: Case) -> None:
    """Refuse the first such key."""
    for name, is_used in PENDING.items():
        if is_used(case):
            raise InputError(f"{name} is not available yet")
