"""The formula language: parsed, evaluated on arrays and differentiated exactly. Rank-local."""

from qopt_mpi.formula.value import Value

__all__ = ["Value"]
