"""Keys that are read and checked, but not yet acted on. A case that uses one is refused."""

from collections.abc import Callable

from qopt_mpi.case.model import Case
from qopt_mpi.errors import InputError

PENDING: dict[str, Callable[[Case], object]] = {
    "output.bound": lambda c: c.output.bound,
}


def refuse_pending(case: Case) -> None:
    """Refuse the first such key."""
    for name, is_used in PENDING.items():
        if is_used(case):
            raise InputError(f"{name} is not available yet")
