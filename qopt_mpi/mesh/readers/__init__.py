"""Read the mesh files of other tools. Rank-local, and free of MPI and PETSc."""

from qopt_mpi.mesh.readers.formats import FORMATS, input_files, read_mesh, read_stl
from qopt_mpi.mesh.readers.raw import Group, RawMesh

__all__ = ["FORMATS", "Group", "RawMesh", "input_files", "read_mesh", "read_stl"]
