"""Case files: from TOML or a mapping to checked, frozen records. Rank-local."""

from qopt_mpi.case.build import make_case, read_case, with_overrides
from qopt_mpi.case.dimension import for_dimension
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

__all__ = [
    "BoundarySpec",
    "Case",
    "ExactSpec",
    "LoadSpec",
    "MaterialSpec",
    "MeshSpec",
    "MethodSpec",
    "OutputSpec",
    "SolverSpec",
    "for_dimension",
    "make_case",
    "read_case",
    "with_overrides",
]
