"""The formula language: parsed, evaluated on arrays and differentiated exactly. Rank-local."""

from qopt_mpi.formula.scope import Scope
from qopt_mpi.formula.value import Value

__all__ = ["Scope", "Value"]
