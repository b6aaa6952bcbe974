"""Cutting segments and triangles at the cells."""

from qopt_mpi.mesh.lines import cut_segments
from qopt_mpi.mesh.surfaces import cut_triangles

__all__ = ["cut_segments", "cut_triangles"]
