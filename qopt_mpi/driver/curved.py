"""Applying the correction for curved boundaries to a load case. All collective."""

from collections.abc import Sequence

from qopt_mpi.analysis.curved import TrueLoads
from qopt_mpi.case import LoadSpec
from qopt_mpi.fem.slivers import Slivers
from qopt_mpi.loads.functionals import Load, PieceLoad
from qopt_mpi.mesh.numbering import largest
from qopt_mpi.problems.base import Problem

# The entry of the forces that stand for the shape.
SHAPE = LoadSpec("mesh.shape", "shape")


def true_loads(problem: Problem, loads: Sequence[tuple[LoadSpec, Load]]) -> TrueLoads | None:
    """What these loads gain on the true body; None if that is the polygon."""
    if problem.slivers is None:
        return None
    in_cells = [load for _, load in loads if not isinstance(load, PieceLoad)]
    on_faces = [
        (load, spec.pressure is not None)
        for spec, load in loads
        if spec.type == "face" and isinstance(load, PieceLoad)
    ]
    return TrueLoads(problem, problem.slivers, in_cells, on_faces)


def failure_note(slivers: Slivers) -> str:
    """That the correction has failed, and where to refine."""
    mesh = slivers.mesh
    centres = (slivers.points.mean(axis=1, keepdims=True) @ mesh.corners[slivers.cells])[:, 0]
    depth, place, _ = largest(mesh, abs(slivers.depths()), centres)
    return (
        "the correction for curved boundaries does not converge, so the result is that of the flat "
        f"faces, and stresses and fluxes there may be far off. At {place} the curve is {depth:.0%} "
        "of a cell's height from its face: use more faces along the curve, or a lower method.degree"
    )
