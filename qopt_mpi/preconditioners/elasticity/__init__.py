"""The multigrid for elasticity."""

from qopt_mpi.preconditioners.elasticity.multigrid import ElasticPreconditioner

__all__ = ["ElasticPreconditioner"]
