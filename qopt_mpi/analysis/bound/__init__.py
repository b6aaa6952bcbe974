"""A guaranteed upper bound on the error of Poisson's problem, from an equilibrated flux."""

from qopt_mpi.analysis.bound.guarantee import error_bound

__all__ = ["error_bound"]
