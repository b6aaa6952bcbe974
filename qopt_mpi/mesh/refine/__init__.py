"""Refinement: of all cells alike, or of chosen ones by bisection."""

from qopt_mpi.mesh.refine.bisection import Refinement, bisect, rebalance, room_to_bisect
from qopt_mpi.mesh.refine.uniform import refine

__all__ = ["Refinement", "bisect", "rebalance", "refine", "room_to_bisect"]
