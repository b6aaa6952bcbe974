"""Case files: from TOML or a mapping to checked, frozen records. Rank-local."""

from qopt_mpi.case.model import (
    BoundarySpec,
    Case,
    ExactSpec,
    LoadSpec,
    MaterialSpec,
    MeshSpec,
    MethodSpec,
    OutputSpec,
    SolverSpec,
)
