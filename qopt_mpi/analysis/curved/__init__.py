"""Boundary data for flat faces, such that the true body's solution solves the polygon's problem.

The method is Bramble, Dupont and Thomée's: the data of the true boundary are carried to the faces
by the cell's own polynomial. They depend on U, so the problem is solved again with each change.
"""

from qopt_mpi.analysis.curved.extension import Extended
from qopt_mpi.analysis.curved.forces import Account, Forces, TrueLoads
from qopt_mpi.analysis.curved.interfaces import Lift
from qopt_mpi.analysis.curved.iteration import Corrected, correct

__all__ = ["Account", "Corrected", "Extended", "Forces", "Lift", "TrueLoads", "correct"]
