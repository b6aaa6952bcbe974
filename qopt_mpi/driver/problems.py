"""The table of problems."""

from importlib import import_module

from qopt_mpi.methods.method import Method

_CLASSES = {"poisson": "Poisson", "elasticity": "Elasticity", "plate": "Plate"}


def method_of(problem: str) -> type[Method]:
    """The method for a value of the key `problem`."""
    method: type[Method] = getattr(import_module(f"qopt_mpi.methods.{problem}"), _CLASSES[problem])
    return method
