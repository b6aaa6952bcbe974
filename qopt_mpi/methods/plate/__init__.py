"""Kirchhoff plates by C⁰ interior penalty methods of any degree."""

from qopt_mpi.methods.plate.method import Plate

__all__ = ["Plate"]
