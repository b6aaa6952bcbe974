"""An estimate of the error in each cell, which needs only the moments of the loads."""

from qopt_mpi.analysis.estimator.indicators import squared_indicators
from qopt_mpi.analysis.estimator.residual import support_loads

__all__ = ["squared_indicators", "support_loads"]
