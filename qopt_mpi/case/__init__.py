"""Case files: from TOML or a mapping to checked, frozen records. Rank-local."""

from qopt_mpi.case.build import make_case, read_case, touched_keys, with_overrides, with_parameters
from qopt_mpi.case.dimension import for_dimension
from qopt_mpi.case.model import (
    AdaptSpec,
    BoundarySpec,
    Case,
    ExactSpec,
    LineSpec,
    LoadSpec,
    MaterialSpec,
    MeshArrays,
    MeshSpec,
    MethodSpec,
    OutputSpec,
    ShapeSpec,
    SolverSpec,
    SupportSpec,
    SweepSpec,
)

__all__ = [
    "AdaptSpec",
    "BoundarySpec",
    "Case",
    "ExactSpec",
    "LineSpec",
    "LoadSpec",
    "MaterialSpec",
    "MeshArrays",
    "MeshSpec",
    "MethodSpec",
    "OutputSpec",
    "ShapeSpec",
    "SolverSpec",
    "SupportSpec",
    "SweepSpec",
    "for_dimension",
    "make_case",
    "read_case",
    "touched_keys",
    "with_overrides",
    "with_parameters",
]
