"""-div κ∇u = f by discontinuous Galerkin methods of any degree."""

from qopt_mpi.methods.poisson.method import Poisson

__all__ = ["Poisson"]
