"""The reference simplex: quadrature and polynomial bases. Arrays only, no MPI.

Conventions, for the whole package:

- A point is given by its barycentric coordinates λ_0 ... λ_d, on the last axis. Reference
  derivatives are taken along λ_1 ... λ_d.
- Face i is opposite vertex i, and lists the other vertices in their order.
- Piece i of the barycentric split is the simplex with the barycentre in place of vertex i.
"""

from qopt_mpi.reference.basis import Basis, lagrange
from qopt_mpi.reference.quadrature import Rule, closed_rule, simplex_rule
from qopt_mpi.reference.simplex import children, face_vertices, lattice, on_face, split_pieces

__all__ = [
    "Basis",
    "Rule",
    "children",
    "closed_rule",
    "face_vertices",
    "lagrange",
    "lattice",
    "on_face",
    "simplex_rule",
    "split_pieces",
]
