"""Linear elasticity by Crouzeix-Raviart elements with a penalty on their jumps."""

from qopt_mpi.methods.elasticity.method import Elasticity

__all__ = ["Elasticity"]
