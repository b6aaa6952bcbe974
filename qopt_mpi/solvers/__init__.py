"""Krylov methods with the multigrid that a method hands over, and direct solvers."""

from qopt_mpi.solvers.solver import Outcome, Solver

__all__ = ["Outcome", "Solver"]
