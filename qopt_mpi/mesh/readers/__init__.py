"""Read the mesh files of other tools. Rank-local, and free of MPI and PETSc."""

from qopt_mpi.mesh.readers.formats import FORMATS
from qopt_mpi.mesh.readers.raw import Group, RawMesh
from qopt_mpi.mesh.readers.reading import input_files, read_lines, read_mesh, read_stl

__all__ = ["FORMATS", "Group", "RawMesh", "input_files", "read_lines", "read_mesh", "read_stl"]
